"""`problem=correlation`: its data, its start, its metrics and its output files."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from palmrun.core.arrays import Array, Block
from palmrun.core.driver import Result
from palmrun.core.iteration import without_theorem
from palmrun.data.datasets import generators
from palmrun.data.labels import Labels, numbered
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import as_labelled_tables
from palmrun.errors import InputError
from palmrun.problems.correlation import model
from palmrun.problems.correlation.model import UNIT_ROWS
from palmrun.tasks.checks import shaped
from palmrun.tasks.keys import ProblemKeys
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask

DEFAULT_RANK = 3


class Keys(ProblemKeys):
    rank: int | None = Field(ge=1)
    rho: float | None = Field(gt=0, le=1e12)


@dataclass(frozen=True)
class Correlations:
    """The symmetric matrix C, the rank of the fit, and C's labels if it has any."""

    C: Array
    rank: int
    labels: Labels | None


@dataclass(frozen=True)
class Instance:
    data: Correlations
    rho: float

    principal: Array
    """The factor from principal components, which is the baseline."""


class CorrelationTask(SingleSolveTask[Keys, Correlations, Instance]):
    """The data is the matrix C, whole or as one triangle."""

    settings = Keys

    def load(self, dataset: Dataset) -> Loaded[Correlations]:
        if dataset.name == "generated":
            return self.validate(Matrix(generators.decaying_correlations(dataset.shape[0])))
        return self.validate(load_matrix(self, dataset))

    def validate(self, matrix: Matrix) -> Loaded[Correlations]:
        """Make the matrix symmetric, and check the rank."""
        C, warnings = model.checked(matrix.values)
        rank = self.keys.rank or min(matrix.rank or DEFAULT_RANK, len(C))
        if rank > len(C):
            raise InputError(f"problem.rank={rank} is above the matrix's size, {len(C)}.")
        return Loaded(Correlations(C, rank, matrix.labels), str(matrix), matrix.sha256, warnings)

    def prepare(self, data: Correlations) -> Setup[Instance]:
        C = data.C
        init = self.read_init(["pca", "random"], ["X"], ["Y"])
        if init == "pca":
            Y = X = principal = model.principal_start(C, data.rank, self.rng.start)
        else:
            if init == "random":
                init = [UNIT_ROWS.project(self.rng.start.standard_normal((len(C), data.rank)))]
            X = UNIT_ROWS.project(shaped("The starting X", init[0], (len(C), self.keys.rank)))
            Y = shaped("The starting Y", init[-1], X.shape)
            principal = model.principal_start(C, X.shape[1], self.rng.start)
        rho = self.keys.rho or model.stiffness(C, principal)
        # The step on Y is inexact, and G has no Lipschitz bound.
        iteration = without_theorem(self.method(model.Relaxation(C, rho), [Y, X]))
        return Setup(iteration, Instance(data, rho, principal))

    def to_arrays(self, instance: Instance, blocks: tuple[Block, ...]) -> dict[str, Array]:
        Y, X = map(np.asarray, blocks)
        nearest = np.clip(X @ X.T, -1, 1)
        np.fill_diagonal(nearest, 1)
        return {"X": X, "Y": Y, "correlation": nearest}

    def score(self, instance: Instance, run: Result) -> Solution:
        arrays = self.to_arrays(instance, run.blocks)
        rank = arrays["X"].shape[1]
        distance = model.distance(instance.data.C, arrays["X"])
        baseline = model.distance(instance.data.C, instance.principal)
        metrics = {"distance": distance, "distance_pca": baseline, "rho": instance.rho}
        headline = f"Rank {rank}, distance {distance:.6g} (by principal components: {baseline:.6g})"
        return Solution(
            run, arrays, metrics, headline, settings={"rank": rank, "rho": instance.rho}
        )

    def present(self, instance: Instance, solution: Solution) -> Presentation:
        rank = solution.settings["rank"]

        def figures() -> Figures:
            from palmrun.plots import models

            C = instance.data.C
            nearest = solution.arrays["correlation"]
            panels = {"given": C, f"rank {rank}": nearest, "difference": nearest - C}
            return {"correlation": lambda: models.matrices(panels)}

        labels = instance.data.labels
        if not labels:
            return Presentation(figures=figures)
        factor_labels = Labels(labels.rows or labels.columns, numbered("factor", rank, labels))
        files = as_labelled_tables(solution.arrays, {"correlation": labels, "X": factor_labels})
        return Presentation(files, figures)
