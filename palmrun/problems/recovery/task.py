"""`problem=recovery`: its data, its start, its metrics and its output files."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Block, Blocks, relative_norm, squared_norm
from palmrun.core.driver import Result
from palmrun.data.datasets import generators
from palmrun.data.files import read_bytes
from palmrun.data.labels import Labels
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import format_tables
from palmrun.errors import InputError
from palmrun.limits import require_memory_for_floats
from palmrun.paths import user_path
from palmrun.problems.recovery.model import RecoveryModel
from palmrun.problems.recovery.settings import RecoveryKeys
from palmrun.tasks.checks import check_shape
from palmrun.tasks.loading import require_dataset
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

RELATIVE_LAM = 1e-6  # the default λ, relative to ‖𝒜*(b)‖₂, the λ above which the fit is zero


@dataclass(frozen=True)
class RecoveryData:
    """The operator as an array of shape (count, rows, columns), b, and the true M if known."""

    A: Array
    b: Array
    true_matrix: Array | None


@dataclass(frozen=True)
class RecoveryInstance:
    """The data, and the λ that was used."""

    data: RecoveryData
    lam: float


class RecoveryTask(SingleSolveTask[RecoveryKeys, RecoveryData, RecoveryInstance]):
    """A file holds arrays named A, b and, optionally, the true M."""

    settings = RecoveryKeys

    def load(self, dataset: Dataset) -> Loaded[RecoveryData]:
        require_dataset(dataset, "generated", "file")
        if dataset.name == "generated":
            return self.validate(self._generate(dataset))
        path = user_path(str(dataset.path))
        if holds_variables(read_bytes(path)):
            arrays, sha256 = read_variables(path)
            if "A" in arrays and "b" in arrays:
                return self.validate(arrays, sha256)
        raise InputError(f"'{path}' must be an .npz or .mat file with arrays named A and b.")

    def _generate(self, dataset: Dataset) -> dict[str, Array]:
        rng = self.rng.data
        size = math.prod(dataset.shape)
        count = math.ceil((dataset.observed or 1) * size)
        require_memory_for_floats(8 * count * size, "The generated operator", "its size")
        M = generators.gaussian_low_rank(rng, dataset.shape, self.keys.rank, dataset.condition)
        A = rng.standard_normal((count, *dataset.shape)) / math.sqrt(count)
        b = generators.add_gaussian_noise(np.tensordot(A, M), dataset.noise or 0, rng)
        return {"A": A, "b": b, "M": M}

    def validate(
        self, arrays: Mapping[str, Any], sha256: str | None = None
    ) -> Loaded[RecoveryData]:
        """Check the arrays' shapes against each other and against the rank."""
        b = check_shape("b", arrays["b"], (None,))
        A = check_shape("A, with a matrix for each entry of b,", arrays["A"], (len(b), None, None))
        true_matrix = check_shape("M", arrays["M"], A.shape[1:]) if "M" in arrays else None
        count, rows, columns = A.shape
        rank = self.keys.rank
        if rank > min(rows, columns):
            raise InputError(
                f"problem.rank={rank} is above the shorter side, {min(rows, columns)}."
            )
        gram_size = (rank * max(rows, columns)) ** 2
        require_memory_for_floats(4 * gram_size, "A factor's Gram matrix", "problem.rank")
        warnings = []
        unknowns = rank * (rows + columns - rank)
        if count <= unknowns:
            message = f"{count} measurements cannot determine this rank's {unknowns} unknowns"
            warnings.append(CodedWarning(Code.UNDERDETERMINED, message))
        description = f"{count} measurements of a {rows}x{columns} matrix"
        return Loaded(RecoveryData(A, b, true_matrix), description, sha256, warnings)

    def prepare(self, data: RecoveryData) -> Setup[RecoveryInstance]:
        rank = self.keys.rank
        rows, columns = data.A.shape[1:]
        back_projection = np.tensordot(data.b, data.A, 1)  # 𝒜*(b)
        left, values, right = np.linalg.svd(back_projection, full_matrices=False)
        norm = float(values[0])
        if not norm:
            raise InputError("No matrix fits b better than the zero matrix does.")
        init = self.read_init(["svd", "random"], ["X", "Y"])
        if init == "svd":
            root = np.sqrt(values[:rank])
            start = _rescale(data, left[:, :rank] * root, right.T[:, :rank] * root)
        elif init == "random":
            X = self.rng.start.normal(size=(rows, rank))
            Yt = self.rng.start.normal(size=(columns, rank))
            start = _rescale(data, X, Yt)
        else:
            X = check_shape("The starting X", init[0], (rows, rank))
            Y = check_shape("The starting Y", init[1], (rank, columns))
            start = X, Y.T.copy()
        lam = self.keys.lam or RELATIVE_LAM * norm
        problem = RecoveryModel(data.A, data.b, lam, unit=norm)
        return Setup(self.method(problem, start), RecoveryInstance(data, lam))

    def to_arrays(self, instance: RecoveryInstance, blocks: tuple[Block, ...]) -> dict[str, Array]:
        X, Yt = map(np.asarray, blocks)
        return {"X": X, "Y": Yt.T, "M": X @ Yt.T}

    def score(self, instance: RecoveryInstance, run: Result) -> Solution:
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

    def present(self, instance: RecoveryInstance, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.plots import models

            true_matrix = instance.data.true_matrix
            panels = {} if true_matrix is None else {"M": true_matrix}
            panels["XY"] = solution.arrays["M"]
            return {"recovered": lambda: models.plot_matrices(panels)}

        return Presentation(format_tables(M=(solution.arrays["M"], Labels())), figures)


def _rescale(data: RecoveryData, X: Array, Yt: Array) -> Blocks:
    """Scale the factors so that their measurements have the norm of b."""
    scale = (squared_norm(data.b) / squared_norm(np.tensordot(data.A, X @ Yt.T))) ** 0.25
    return scale * X, scale * Yt
