"""Low-rank recovery under any linear operator: ‖𝒜(XY) − b‖² + λ‖X‖² + λ‖Y‖².

Measurement k of a matrix M is ⟨Aₖ, M⟩. The blocks are X and Yᵀ, as in `completion`, which is the
case where each Aₖ picks one entry.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field

from palmrun.core.arrays import Array, Blocks, relative_norm, squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.data.datasets import generators
from palmrun.data.files import read_bytes
from palmrun.data.labels import Labels
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import as_tables
from palmrun.errors import InputError
from palmrun.limits import require_numbers
from palmrun.paths import user_path
from palmrun.problems.recovery.model import Measured
from palmrun.settings import Settings
from palmrun.tasks.checks import shaped
from palmrun.tasks.task import Figures, Solution, Task

FAINT = 1e-6  # the default λ, as a share of ‖𝒜*(b)‖₂, above which the fit is zero


class Keys(Settings):
    rank: int = Field(ge=1)
    lam: float | None = Field(gt=0)
    init: str


class Recovery(Task[Keys]):
    """The data is A, b and perhaps the true M, by name."""

    settings = Keys
    datasets = "generated", "file"

    def generate(self, dataset: Dataset) -> dict[str, Any]:
        rng, size = self.data_rng, math.prod(dataset.shape)
        count = math.ceil((dataset.observed or 1) * size)
        require_numbers(8 * count * size, "The generated operator", "its size")
        left, right = (rng.standard_normal((side, self.keys.rank)) for side in dataset.shape)
        A, M = rng.standard_normal((count, *dataset.shape)) / math.sqrt(count), left @ right.T
        b = generators.with_noise(np.tensordot(A, M), dataset.noise or 0, rng)
        return {"A": A, "b": b, "M": M}

    def read(self, dataset: Dataset) -> dict[str, Any]:
        path, arrays = user_path(str(dataset.path)), dict[str, Any]()
        if holds_variables(read_bytes(path)):
            arrays, self.sha256 = read_variables(path)
        if not {"A", "b"} <= arrays.keys():
            raise InputError(f"'{path}' must be an .npz or .mat file with arrays named A and b.")
        return arrays

    def accept(self, data: Mapping[str, Any]) -> None:
        self.b = shaped("b", data["b"], (None,))
        self.A = shaped(
            "A, with a matrix for each entry of b,", data["A"], (len(self.b), None, None)
        )
        self.true = shaped("M", data["M"], self.A.shape[1:]) if "M" in data else None
        (count, *sides), rank = self.A.shape, self.keys.rank
        self.about = "{} measurements of a {}x{} matrix".format(*self.A.shape)
        if rank > min(sides):
            raise InputError(f"problem.rank={rank} is above the shorter side, {min(sides)}.")
        require_numbers(4 * (rank * max(sides)) ** 2, "A factor's Gram matrix", "problem.rank")
        if count <= (unknowns := rank * (sum(sides) - rank)):
            self.notes.append(f"{count} measurements cannot settle this rank's {unknowns} unknowns")

    def prepare(self) -> Iteration:
        rank, (_, rows, columns) = self.keys.rank, self.A.shape
        left, values, right = np.linalg.svd(np.tensordot(self.b, self.A, 1), full_matrices=False)
        if not values[0]:
            raise InputError("No matrix fits b better than the zero matrix does.")
        if (given := self.start(["svd", "random"], ["X", "Y"])) == "svd":
            start = self._scaled(*(x[:, :rank] * np.sqrt(values[:rank]) for x in (left, right.T)))
        elif given == "random":
            start = self._scaled(*(self.start_rng.normal(size=(n, rank)) for n in (rows, columns)))
        else:
            X = shaped("The starting X", given[0], (rows, rank))
            start = X, shaped("The starting Y", given[1], (rank, columns)).T.copy()
        self.used["lam"] = lam = self.keys.lam or FAINT * float(values[0])
        return self.method(Measured(self.A, self.b, lam, float(values[0])), start)

    def _scaled(self, X: Array, Yt: Array) -> Blocks:
        """Return the factors at the size whose measurements are as large as b."""
        scale = (squared_norm(self.b) / squared_norm(np.tensordot(self.A, X @ Yt.T))) ** 0.25
        return scale * X, scale * Yt

    def score(self, run: Result) -> Solution:
        X, Yt = map(np.asarray, run.blocks)
        M, lam = X @ Yt.T, self.used["lam"]
        error = relative_norm(np.tensordot(self.A, M) - self.b, self.b)
        metrics = {"relative_error": error, "lam": lam}
        headline = f"Rank {X.shape[1]}, lam {lam:.3g}, relative error {error:.3g}"
        if self.true is not None:
            metrics["recovery_error"] = relative_norm(M - self.true, self.true)
            headline += f", on the true matrix {metrics['recovery_error']:.3g}"
        return Solution(run, {"X": X, "Y": Yt.T, "M": M}, metrics, headline)

    def answers(self, solution: Solution) -> dict[str, bytes]:
        return as_tables(M=(solution.arrays["M"], Labels()))

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        panels = ({} if self.true is None else {"M": self.true}) | {"XY": solution.arrays["M"]}
        return {"recovered": lambda: models.matrices(panels)}
