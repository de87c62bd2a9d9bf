"""`problem=recovery`: its data, its start, its metrics and its output files."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from palmrun.core.arrays import Array, Block, Blocks, relative_norm, squared_norm
from palmrun.core.driver import Result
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
from palmrun.tasks.checks import shaped
from palmrun.tasks.keys import ProblemKeys
from palmrun.tasks.loading import require_dataset
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

FAINT = 1e-6  # the default λ, as a share of ‖𝒜*(b)‖₂, above which the fit is zero


class Keys(ProblemKeys):
    rank: int = Field(ge=1)
    lam: float | None = Field(gt=0)


@dataclass(frozen=True)
class Measurements:
    """The operator as an array of shape (count, rows, columns), b, and the true M if known."""

    A: Array
    b: Array
    true_matrix: Array | None


@dataclass(frozen=True)
class Instance:
    data: Measurements
    lam: float


class RecoveryTask(SingleSolveTask[Keys, Measurements, Instance]):
    """A file holds arrays named A, b and, optionally, the true M."""

    settings = Keys

    def load(self, dataset: Dataset) -> Loaded[Measurements]:
        require_dataset(dataset, "generated", "file")
        if dataset.name == "generated":
            return self.validate(self._generate(dataset))
        path = user_path(str(dataset.path))
        arrays, sha256 = read_variables(path) if holds_variables(read_bytes(path)) else ({}, None)
        if not {"A", "b"} <= arrays.keys():
            raise InputError(f"'{path}' must be an .npz or .mat file with arrays named A and b.")
        return self.validate(arrays, sha256)

    def _generate(self, dataset: Dataset) -> dict[str, Array]:
        rng = self.rng.data
        size = math.prod(dataset.shape)
        count = math.ceil((dataset.observed or 1) * size)
        require_numbers(8 * count * size, "The generated operator", "its size")
        left, right = (rng.standard_normal((side, self.keys.rank)) for side in dataset.shape)
        M = left @ right.T
        A = rng.standard_normal((count, *dataset.shape)) / math.sqrt(count)
        b = generators.with_noise(np.tensordot(A, M), dataset.noise or 0, rng)
        return {"A": A, "b": b, "M": M}

    def validate(
        self, arrays: Mapping[str, Any], sha256: str | None = None
    ) -> Loaded[Measurements]:
        """Check the arrays' shapes against each other and against the rank."""
        b = shaped("b", arrays["b"], (None,))
        A = shaped("A, with a matrix for each entry of b,", arrays["A"], (len(b), None, None))
        true_matrix = shaped("M", arrays["M"], A.shape[1:]) if "M" in arrays else None
        count, rows, columns = A.shape
        rank = self.keys.rank
        if rank > min(rows, columns):
            raise InputError(
                f"problem.rank={rank} is above the shorter side, {min(rows, columns)}."
            )
        gram_size = (rank * max(rows, columns)) ** 2
        require_numbers(4 * gram_size, "A factor's Gram matrix", "problem.rank")
        warnings = []
        unknowns = rank * (rows + columns - rank)
        if count <= unknowns:
            message = f"{count} measurements cannot determine this rank's {unknowns} unknowns"
            warnings.append(CodedWarning(Code.UNDERDETERMINED, message))
        description = f"{count} measurements of a {rows}x{columns} matrix"
        return Loaded(Measurements(A, b, true_matrix), description, sha256, warnings)

    def prepare(self, data: Measurements) -> Setup[Instance]:
        rank = self.keys.rank
        sides = data.A.shape[1:]
        left, values, right = np.linalg.svd(np.tensordot(data.b, data.A, 1), full_matrices=False)
        norm = float(values[0])
        if not norm:
            raise InputError("No matrix fits b better than the zero matrix does.")
        init = self.read_init(["svd", "random"], ["X", "Y"])
        if init == "svd":
            start = _rescale(data, *(x[:, :rank] * np.sqrt(values[:rank]) for x in (left, right.T)))
        elif init == "random":
            start = _rescale(data, *(self.rng.start.normal(size=(side, rank)) for side in sides))
        else:
            X = shaped("The starting X", init[0], (sides[0], rank))
            Y = shaped("The starting Y", init[1], (rank, sides[1]))
            start = X, Y.T.copy()
        lam = self.keys.lam or FAINT * norm
        return Setup(self.method(Measured(data.A, data.b, lam, norm), start), Instance(data, lam))

    def to_arrays(self, instance: Instance, blocks: tuple[Block, ...]) -> dict[str, Array]:
        X, Yt = map(np.asarray, blocks)
        return {"X": X, "Y": Yt.T, "M": X @ Yt.T}

    def score(self, instance: Instance, run: Result) -> Solution:
        data = instance.data
        arrays = self.to_arrays(instance, run.blocks)
        error = relative_norm(np.tensordot(data.A, arrays["M"]) - data.b, data.b)
        metrics = {"relative_error": error, "lam": instance.lam}
        headline = f"Rank {self.keys.rank}, lam {instance.lam:.3g}, relative error {error:.3g}"
        if data.true_matrix is not None:
            difference = arrays["M"] - data.true_matrix
            metrics["recovery_error"] = relative_norm(difference, data.true_matrix)
            headline += f", on the true matrix {metrics['recovery_error']:.3g}"
        return Solution(run, arrays, metrics, headline, settings={"lam": instance.lam})

    def present(self, instance: Instance, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.plots import models

            true_matrix = instance.data.true_matrix
            panels = {} if true_matrix is None else {"M": true_matrix}
            panels["XY"] = solution.arrays["M"]
            return {"recovered": lambda: models.matrices(panels)}

        return Presentation(as_tables(M=(solution.arrays["M"], Labels())), figures)


def _rescale(data: Measurements, X: Array, Yt: Array) -> Blocks:
    """Scale the factors so that their measurements have the norm of b."""
    scale = (squared_norm(data.b) / squared_norm(np.tensordot(data.A, X @ Yt.T))) ** 0.25
    return scale * X, scale * Yt
