"""`problem=completion`: its data, its start, its metrics and its output files."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Block, Blocks, relative_norm, squared_norm
from palmrun.core.driver import Result
from palmrun.data.datasets import generators, named_matrices
from palmrun.data.labels import Labels, make_numbered_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import format_labelled_tables
from palmrun.errors import InputError
from palmrun.limits import require_memory_for_floats
from palmrun.problems.completion import starts
from palmrun.problems.completion.model import CompletionModel, MatrixEntries
from palmrun.problems.completion.settings import CompletionKeys
from palmrun.tasks.checks import check_real_array, check_real_matrix, check_shape
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

DEFAULT_RANK = 5
STARTS_FROM_FIT = CodedWarning(
    Code.START_MODIFIED,
    "the run starts from the fit that selected lam; to compare algorithms, set problem.lam",
)
MEANS_PREDICT_BETTER = CodedWarning(
    Code.OFFSETS,
    "each column's mean predicts held-out entries better than the model; if the columns differ "
    "in offset or units, set problem.standardise=true",
)


@dataclass(frozen=True)
class CompletionData:
    """The known entries of a matrix, and their split into those fitted and those held out."""

    matrix: Matrix

    known: MatrixEntries
    """In the data's units. The other two are standardised if `problem.standardise` is set."""

    training: MatrixEntries
    held_out: MatrixEntries
    offset: Array
    scale: Array
    true_matrix: Array | None
    is_users_file: bool


@dataclass(frozen=True)
class CompletionInstance:
    """The data, and the λ that was used."""

    data: CompletionData
    lam: float


class CompletionTask(SingleSolveTask[CompletionKeys, CompletionData, CompletionInstance]):
    """Fits the observed entries, and fills in the others."""

    settings = CompletionKeys
    reading_keys = MEASUREMENT_KEYS

    def load(self, dataset: Dataset) -> Loaded[CompletionData]:
        if dataset.name == "generated":
            return self.validate(*self._generate(dataset))
        matrix = load_matrix(self, dataset, unfold=True)
        return self.validate(matrix, is_users_file=bool(dataset.path))

    def _generate(self, dataset: Dataset) -> tuple[Matrix, Array]:
        rng = self.rng.data
        rank = self.keys.rank or DEFAULT_RANK
        true_matrix = generators.gaussian_low_rank(rng, dataset.shape, rank, dataset.condition)
        noisy = generators.add_gaussian_noise(true_matrix, dataset.noise or 0, rng)
        is_observed = rng.random(dataset.shape) < (dataset.observed or 1)
        return Matrix(np.where(is_observed, noisy, np.nan)), true_matrix

    def validate(
        self, matrix: Matrix, true_matrix: Array | None = None, *, is_users_file: bool = False
    ) -> Loaded[CompletionData]:
        """List the known entries, hold some out, and standardise the columns if asked to."""
        matrix = named_matrices.unfold_to_matrix(matrix)
        known = _known_entries(matrix.values)
        training, held_out = known.split(self.keys.holdout, self.rng.data)
        offset = np.zeros(1)
        scale = np.ones(1)
        if self.keys.standardise:
            offset, scale = training.column_moments()
            training = training.standardise(offset, scale)
            held_out = held_out.standardise(offset, scale)
        data = CompletionData(
            matrix, known, training, held_out, offset, scale, true_matrix, is_users_file
        )
        return Loaded(data, str(matrix), matrix.sha256)

    def prepare(self, data: CompletionData) -> Setup[CompletionInstance]:
        training = data.training
        start = self._choose_start(data)
        rank = start[0].shape[1]
        warnings = list(_underdetermined_warnings(training, rank))
        lam = self.keys.lam
        if not isinstance(lam, float):
            lam, fitted, error = starts.select_lam(training, rank, self.rng.solver)
            if self.keys.init == "svd":
                start = fitted
                if not data.is_users_file:
                    warnings.append(STARTS_FROM_FIT)
            if error > 1 and not self.keys.standardise:
                warnings.append(MEANS_PREDICT_BETTER)
        energy = squared_norm(training.values) * len(training.values) / math.prod(training.shape)
        unit = math.sqrt(energy / rank) or 1
        problem = CompletionModel(training, lam, units=[unit, unit])
        return Setup(self.method(problem, start), CompletionInstance(data, lam), warnings)

    def _choose_start(self, data: CompletionData) -> Blocks:
        rows, columns = data.training.shape
        shorter = min(rows, columns)
        init = self.read_init(["svd", "random"], ["X", "Y"])
        if isinstance(init, str):
            rank = self.keys.rank or min(data.matrix.rank or DEFAULT_RANK, max(shorter // 2, 1))
        else:
            X = check_shape("The starting X", init[0], (rows, self.keys.rank))
            rank = X.shape[1]
            Y = check_shape("The starting Y", init[1], (rank, columns))
        if rank > shorter:
            raise InputError(f"problem.rank={rank} is above the data's shorter side, {shorter}.")
        numbers = 10 * (rank * (rows + columns) + len(data.training.values))
        require_memory_for_floats(numbers, "Completion", "problem.rank")
        if init == "svd":
            return starts.spectral_start(data.training, rank)
        if init == "random":
            return starts.random_start(data.training, rank, self.rng.start)
        return X, Y.T.copy()

    def to_arrays(
        self, instance: CompletionInstance, blocks: tuple[Block, ...]
    ) -> dict[str, Array]:
        data = instance.data
        X, Yt = map(np.asarray, blocks)
        arrays = {"X": X, "Y": Yt.T}
        if self.keys.standardise:
            arrays |= {"offset": data.offset, "scale": data.scale}
        if not sparse.issparse(data.matrix.values):
            filled = _predict(data, X, Yt)
            filled[data.known.rows, data.known.columns] = data.known.values
            arrays["filled"] = filled
        return arrays

    def score(self, instance: CompletionInstance, run: Result) -> Solution:
        data = instance.data
        factors = tuple(map(np.asarray, run.blocks))
        rank = factors[0].shape[1]
        error = data.training.relative_error(factors)
        missing = math.prod(data.known.shape) - len(data.known.values)
        metrics = {"relative_error": error, "lam": instance.lam, "missing": missing}
        headline = f"Rank {rank}, lam {instance.lam:.3g}, relative error {error:.3g}"
        if len(data.held_out.values):
            metrics["holdout_error"] = data.held_out.relative_error(factors)
            headline += f", on held-out entries {metrics['holdout_error']:.3g}"
        if data.true_matrix is not None:
            difference = _predict(data, *factors) - data.true_matrix
            metrics["recovery_error"] = relative_norm(difference, data.true_matrix)
            headline += f", on the whole true matrix {metrics['recovery_error']:.3g}"
        arrays = self.to_arrays(instance, factors)
        return Solution(
            run, arrays, metrics, headline, settings={"rank": rank, "lam": instance.lam}
        )

    def present(self, instance: CompletionInstance, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.problems.completion.figures import completion_figures

            arrays = solution.arrays
            return completion_figures(instance.data.training, arrays["X"], arrays["Y"])

        labels = instance.data.matrix.labels
        if not labels:
            return Presentation(figures=figures)
        names = make_numbered_names("component", solution.settings["rank"], labels)
        layouts = {
            "X": Labels(labels.rows, names),
            "Y": Labels(names, labels.columns),
            "filled": labels,
        }
        return Presentation(format_labelled_tables(solution.arrays, layouts), figures)


def _predict(data: CompletionData, X: Array, Yt: Array) -> Array:
    """Return the model's matrix in the data's units."""
    return X @ Yt.T * data.scale + data.offset


def _underdetermined_warnings(entries: MatrixEntries, rank: int) -> Iterator[str]:
    for axis, name in zip(entries.by_axis, ("row", "column"), strict=True):
        count = int(np.sum(np.diff(axis.indptr) < rank))
        if count:
            yield CodedWarning(
                Code.UNDERDETERMINED,
                f"{count} {name}(s) have fewer entries than the rank, "
                "so their filled-in values are biased towards zero",
            )


def _known_entries(values: Any) -> MatrixEntries:
    """Return the entries that are not NaN. In a sparse matrix, only stored entries count."""
    if sparse.issparse(values) and values.nnz:
        stored = sparse.coo_array(values, copy=True)
        stored.sum_duplicates()
        rows, columns = stored.coords
        data = check_real_array("A stored entry", stored.data, missing=True)
    else:
        dense = check_real_matrix("The data", values, missing=True)
        rows, columns = np.indices(dense.shape).reshape(2, -1)
        data = dense.ravel()
    is_known = ~np.isnan(data)
    if not is_known.any():
        raise InputError("Every entry of the data is missing.")
    rows = rows[is_known].astype(np.int64)
    columns = columns[is_known].astype(np.int64)
    return MatrixEntries(rows, columns, data[is_known], values.shape)
