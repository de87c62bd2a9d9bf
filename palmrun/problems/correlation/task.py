"""`problem=correlation`: its data, its start, its metrics and its output files."""

from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, Block
from palmrun.core.driver import Result
from palmrun.core.iteration import without_theorem
from palmrun.data.datasets import generators
from palmrun.data.labels import Labels, make_numbered_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import format_labelled_tables
from palmrun.errors import InputError
from palmrun.problems.correlation import model
from palmrun.problems.correlation.model import UNIT_ROWS
from palmrun.problems.correlation.settings import CorrelationKeys
from palmrun.tasks.checks import check_real_matrix, check_shape
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

DEFAULT_RANK = 3
MAX_ENTRY = 1.5  # a matrix with larger entries is taken for covariances or percentages
TOLERANCE = 1e-6  # on the symmetry and the unit diagonal


@dataclass(frozen=True)
class CorrelationData:
    """The symmetric matrix C, the rank of the fit, and C's labels if it has any."""

    C: Array
    rank: int
    labels: Labels | None


@dataclass(frozen=True)
class CorrelationInstance:
    """The data, the ρ that was used, and a baseline."""

    data: CorrelationData
    rho: float

    principal: Array
    """The factor X that principal components give."""


class CorrelationTask(SingleSolveTask[CorrelationKeys, CorrelationData, CorrelationInstance]):
    """Fits a correlation matrix of low rank to C, which is given in full or as one triangle."""

    settings = CorrelationKeys

    def load(self, dataset: Dataset) -> Loaded[CorrelationData]:
        if dataset.name == "generated":
            return self.validate(Matrix(generators.decaying_correlations(dataset.shape[0])))
        return self.validate(load_matrix(self, dataset))

    def validate(self, matrix: Matrix) -> Loaded[CorrelationData]:
        """Make the matrix symmetric, and check the rank."""
        C, warnings = _symmetrise(matrix.values)
        rank = self.keys.rank or min(matrix.rank or DEFAULT_RANK, len(C))
        if rank > len(C):
            raise InputError(f"problem.rank={rank} is above the matrix's size, {len(C)}.")
        return Loaded(CorrelationData(C, rank, matrix.labels), str(matrix), matrix.sha256, warnings)

    def prepare(self, data: CorrelationData) -> Setup[CorrelationInstance]:
        C = data.C
        init = self.read_init(["pca", "random"], ["X"], ["Y"])
        if init == "pca":
            principal = model.principal_start(C, data.rank, self.rng.start)
            X = principal
            Y = principal
        else:
            if init == "random":
                init = [UNIT_ROWS.project(self.rng.start.standard_normal((len(C), data.rank)))]
            X = UNIT_ROWS.project(check_shape("The starting X", init[0], (len(C), self.keys.rank)))
            Y = check_shape("The starting Y", init[-1], X.shape)
            principal = model.principal_start(C, X.shape[1], self.rng.start)
        rho = self.keys.rho or model.default_rho(C, principal)
        # The step on Y is inexact, and G has no Lipschitz bound.
        iteration = without_theorem(self.method(model.CorrelationModel(C, rho), [Y, X]))
        return Setup(iteration, CorrelationInstance(data, rho, principal))

    def to_arrays(
        self, instance: CorrelationInstance, blocks: tuple[Block, ...]
    ) -> dict[str, Array]:
        Y, X = map(np.asarray, blocks)
        nearest = np.clip(X @ X.T, -1, 1)
        np.fill_diagonal(nearest, 1)
        return {"X": X, "Y": Y, "correlation": nearest}

    def score(self, instance: CorrelationInstance, run: Result) -> Solution:
        arrays = self.to_arrays(instance, run.blocks)
        rank = arrays["X"].shape[1]
        distance = model.distance(instance.data.C, arrays["X"])
        baseline = model.distance(instance.data.C, instance.principal)
        metrics = {"distance": distance, "distance_pca": baseline, "rho": instance.rho}
        headline = f"Rank {rank}, distance {distance:.6g} (by principal components: {baseline:.6g})"
        return Solution(
            run, arrays, metrics, headline, settings={"rank": rank, "rho": instance.rho}
        )

    def present(self, instance: CorrelationInstance, solution: Solution) -> Presentation:
        rank = solution.settings["rank"]

        def figures() -> Figures:
            from palmrun.plots import models

            C = instance.data.C
            nearest = solution.arrays["correlation"]
            panels = {"given": C, f"rank {rank}": nearest, "difference": nearest - C}
            return {"correlation": lambda: models.plot_matrices(panels)}

        labels = instance.data.labels
        if not labels:
            return Presentation(figures=figures)
        factor_labels = Labels(
            labels.rows or labels.columns, make_numbered_names("factor", rank, labels)
        )
        files = format_labelled_tables(solution.arrays, {"correlation": labels, "X": factor_labels})
        return Presentation(files, figures)


def _symmetrise(values: Array) -> tuple[Array, list[str]]:
    """Return a symmetric matrix from a full one or from one triangle, and any warnings."""
    C = check_real_matrix("The correlation matrix", values, missing=True)
    rows, columns = C.shape
    if rows != columns:
        raise InputError(f"A correlation matrix must be square, but this one is {rows}x{columns}.")
    C = np.where(np.isnan(C), C.T, C)
    np.fill_diagonal(C, np.nan_to_num(C.diagonal(), nan=1))
    C = check_real_matrix("The correlation matrix", C)
    peak = np.abs(C).max()
    if peak > MAX_ENTRY:
        raise InputError(
            f"The matrix has an entry of magnitude {peak:g}, so it is not a correlation matrix. "
            "Divide a covariance matrix by its standard deviations, and percentages by 100."
        )
    warnings: list[str] = []
    has_both_triangles = np.triu(C, 1).any() and np.tril(C, -1).any()
    if not has_both_triangles and (C != C.T).any():
        C = C + C.T - np.diag(C.diagonal())
        message = "one triangle is zero, so the other was mirrored"
        warnings.append(CodedWarning(Code.SYMMETRISED, message))
    asymmetry = np.abs(C - C.T).max()
    if asymmetry > TOLERANCE:
        message = (
            f"the matrix differs from its transpose by up to {asymmetry:.2g}, "
            "so their mean was fitted"
        )
        warnings.append(CodedWarning(Code.SYMMETRISED, message))
    if np.abs(C.diagonal() - 1).max() > TOLERANCE:
        message = "the matrix's diagonal is not 1, which adds a constant to the distance"
        warnings.append(CodedWarning(Code.DIAGONAL_NOT_ONE, message))
    return (C + C.T) / 2, warnings
