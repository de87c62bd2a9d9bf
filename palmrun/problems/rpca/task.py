"""`problem=rpca`: its data, its start, its metrics and its output files."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, Block, Blocks, relative_norm
from palmrun.core.driver import Result
from palmrun.data.datasets import generators, named_matrices
from palmrun.data.matrix import Matrix
from palmrun.data.reading import MEASUREMENT_KEYS, Dataset
from palmrun.data.tables.csv_writer import format_labelled_tables
from palmrun.errors import InputError
from palmrun.limits import require_memory_for_floats
from palmrun.problems.rpca.model import OUTLIER_PENALTIES, RobustPca
from palmrun.problems.rpca.settings import RobustPcaKeys
from palmrun.problems.rpca.starts import PilotFit, fit_pilot
from palmrun.tasks.checks import check_real_matrix, check_shape
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, add_warnings, mark_failed
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

DEFAULT_RANK = 5
OUTLIER_THRESHOLD = 3.0  # the default, in standard deviations of the noise
GENERATED_OUTLIERS = 0.05  # the fraction of a generated matrix's entries that is corrupted
GENERATED_OUTLIER_SIZE = 10.0  # the largest corruption, relative to the root mean square
MAX_OUTLIER_FRACTION = 0.5
MIN_EXPLAINED_NORM = 1e-3  # of A's typical entries; a smaller XY counts as zero

DENSE_OUTLIERS = CodedWarning(
    Code.DENSE_OUTLIERS,
    "over half of the entries are treated as outliers, so S is not sparse; raise problem.lam or "
    "problem.rank",
)
EMPTY_FIT = CodedWarning(
    Code.EMPTY_FIT,
    "The low-rank part is zero. Lower problem.ridge, or the data may have no such part.",
)


@dataclass(frozen=True)
class RobustPcaData:
    """The matrix with zeros at its missing entries, and its true low-rank part if that is known."""

    matrix: Matrix
    A: Array
    observed: Array
    true_low_rank: Array | None


@dataclass(frozen=True)
class RobustPcaInstance:
    """The data, and the values of the keys that were derived from it."""

    data: RobustPcaData
    settings: dict[str, float]


class RobustPcaTask(SingleSolveTask[RobustPcaKeys, RobustPcaData, RobustPcaInstance]):
    """Splits a matrix into a low-rank part L = XY, outliers S and small noise."""

    settings = RobustPcaKeys
    reading_keys = MEASUREMENT_KEYS
    uses_threaded_blas = True

    def load(self, dataset: Dataset) -> Loaded[RobustPcaData]:
        if dataset.name == "generated":
            return self.validate(*self._generate(dataset))
        return self.validate(load_matrix(self, dataset, unfold=True))

    def _generate(self, dataset: Dataset) -> tuple[Matrix, Array]:
        rng = self.rng.data
        shape = dataset.shape
        clean = generators.gaussian_low_rank(
            rng, shape, self.keys.rank or DEFAULT_RANK, dataset.condition
        )
        size = GENERATED_OUTLIER_SIZE * np.sqrt(np.mean(clean**2))
        outliers = (rng.random(shape) < GENERATED_OUTLIERS) * rng.uniform(-size, size, shape)
        noisy = generators.add_gaussian_noise(clean, dataset.noise or 0, rng) + outliers
        is_observed = rng.random(shape) < (dataset.observed or 1)
        return Matrix(np.where(is_observed, noisy, np.nan)), clean

    def validate(self, matrix: Matrix, true_low_rank: Array | None = None) -> Loaded[RobustPcaData]:
        """Check that the data is a nonzero matrix, and find its missing entries."""
        matrix = named_matrices.unfold_to_matrix(matrix)
        require_memory_for_floats(12 * math.prod(matrix.values.shape), "Robust PCA")
        values = check_real_matrix("The data", matrix.values, missing=True)
        A = np.nan_to_num(values)
        if not A.any():
            raise InputError("Every entry of the data is zero or missing.")
        data = RobustPcaData(matrix, A, ~np.isnan(values), true_low_rank)
        return Loaded(data, str(matrix), matrix.sha256)

    def prepare(self, data: RobustPcaData) -> Setup[RobustPcaInstance]:
        keys = self.keys
        init = self.read_init(["robust", "random"], ["X", "Y"])
        rank = self._choose_rank(data, init)
        pilot = functools.cache(lambda: fit_pilot(data.A, data.observed, rank))
        kind = OUTLIER_PENALTIES[keys.penalty]
        lam = keys.lam or kind.weight_for(OUTLIER_THRESHOLD * pilot().noise)
        penalty = kind.build(lam)
        ridge = keys.ridge or _default_ridge(pilot(), data.observed, is_convex=penalty.convex)
        problem = RobustPca(data.A, data.observed, rank, penalty, ridge)
        X, Yt = self._choose_factors(data, init, rank, pilot)
        # Against random factors, nearly every entry would be an outlier.
        S = (
            np.zeros(data.A.shape)
            if init == "random"
            else problem.penalties[2].prox(data.A - X @ Yt.T, 1.0)
        )
        instance = RobustPcaInstance(data, {"rank": rank, "lam": lam, "ridge": ridge})
        return Setup(self.method(problem, (X, Yt, S)), instance)

    def _choose_rank(self, data: RobustPcaData, init: str | list[Array]) -> int:
        shorter = min(data.A.shape)
        if isinstance(init, str):
            rank = self.keys.rank or min(DEFAULT_RANK, max(shorter // 4, 1))
        else:
            rank = check_shape("The starting X", init[0], (len(data.A), self.keys.rank)).shape[1]
        if rank > shorter:
            raise InputError(f"problem.rank={rank} is above the data's shorter side, {shorter}.")
        return rank

    def _choose_factors(
        self, data: RobustPcaData, init: str | list[Array], rank: int, pilot: Callable[[], PilotFit]
    ) -> Blocks:
        rows, columns = data.A.shape
        if init == "robust":
            return pilot().X, pilot().Yt
        if init == "random":
            scale = (float(np.mean(data.A**2)) / rank) ** 0.25
            return tuple(
                scale * self.rng.start.standard_normal((side, rank)) for side in (rows, columns)
            )
        X = check_shape("The starting X", init[0], (rows, rank))
        Y = check_shape("The starting Y", init[1], (rank, columns))
        return X, Y.T.copy()

    def to_arrays(self, instance: RobustPcaInstance, blocks: tuple[Block, ...]) -> dict[str, Array]:
        X, Yt, S = map(np.asarray, blocks)
        return {"X": X, "Y": Yt.T, "L": X @ Yt.T, "S": np.where(instance.data.observed, S, 0)}

    def score(self, instance: RobustPcaInstance, run: Result) -> Solution:
        data = instance.data
        settings = instance.settings
        arrays = self.to_arrays(instance, run.blocks)
        L = arrays["L"]
        S = arrays["S"]
        outliers = float(np.count_nonzero(S) / np.count_nonzero(data.observed))
        error = relative_norm((L + S - data.A) * data.observed, data.A)
        metrics = {"relative_error": error, "outlier_fraction": outliers}
        metrics |= {"lam": settings["lam"], "ridge": settings["ridge"]}
        headline = (
            f"Rank {settings['rank']}, lam {settings['lam']:.3g}, {outliers:.1%} outliers, "
            f"relative error {error:.3g}"
        )
        if data.true_low_rank is not None:
            metrics["recovery_error"] = relative_norm(L - data.true_low_rank, data.true_low_rank)
            headline += f", on the true low-rank part {metrics['recovery_error']:.3g}"
        if outliers > MAX_OUTLIER_FRACTION:
            run = add_warnings(run, after=[DENSE_OUTLIERS])
        is_empty = np.abs(L).max() <= MIN_EXPLAINED_NORM * np.median(np.abs(data.A[data.A != 0]))
        if is_empty and run.status != "interrupted":
            run = mark_failed(run, EMPTY_FIT)
        return Solution(run, arrays, metrics, headline, settings=settings)

    def present(self, instance: RobustPcaInstance, solution: Solution) -> Presentation:
        data = instance.data
        arrays = solution.arrays

        def figures() -> Figures:
            from palmrun.plots import models

            A = np.where(data.observed, data.A, np.nan)
            panels = {"A": A, "low-rank part L": arrays["L"], "outliers S": arrays["S"]}
            return {"decomposition": lambda: models.plot_matrices(panels, one_scale=False)}

        labels = data.matrix.labels
        files = format_labelled_tables(arrays, {"L": labels, "S": labels}) if labels else {}
        return Presentation(files, figures)


def _default_ridge(pilot: PilotFit, observed: Array, *, is_convex: bool) -> float:
    """Return the spectral norm of the noise, so that a component that fits only noise becomes zero.

    A nonconvex penalty does not pull back an entry of L once it is an outlier. The weight is then
    limited so that the shrinkage moves no entry by more than the noise level.
    """
    ridge = pilot.noise * sum(map(math.sqrt, observed.shape))
    if is_convex:
        return ridge
    values = np.sum(pilot.X**2, axis=0)  # the singular values, since the factors are balanced
    directions = pilot.X / np.where(values > 0, values, 1) @ pilot.Yt.T
    shrinkage = float(np.abs(directions).max() / observed.mean())
    return min(ridge, pilot.noise / shrinkage) if shrinkage else ridge
