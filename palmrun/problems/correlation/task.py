"""`problem=correlation`: its keys, its data, its start and its scores."""

import numpy as np
from pydantic import Field

from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, without_theorem
from palmrun.data.datasets import generators
from palmrun.data.labels import Labels, numbered
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.problems.correlation import model
from palmrun.problems.correlation.model import UNIT_ROWS
from palmrun.settings import Settings
from palmrun.tasks.checks import shaped
from palmrun.tasks.task import Figures, Solution, Task

DEFAULT_RANK = 3


class Keys(Settings):
    rank: int | None = Field(ge=1)
    rho: float | None = Field(gt=0, le=1e12)
    init: str


class Correlation(Task[Keys]):
    """The data is the matrix C, whole or as one triangle."""

    settings = Keys

    def generate(self, dataset: Dataset) -> Matrix:
        return Matrix(generators.decaying_correlations(dataset.shape[0]))

    def accept(self, data: Matrix) -> None:
        self.C, self.notes = model.checked(data.values)
        self.rank = self.keys.rank or min(data.rank or DEFAULT_RANK, len(self.C))
        if self.rank > len(self.C):
            raise InputError(f"problem.rank={self.rank} is above the matrix's size, {len(self.C)}.")

    def prepare(self) -> Iteration:
        C, rng = self.C, self.start_rng
        if (start := self.start(["pca", "random"], ["X"], ["Y"])) == "pca":
            Y = X = self.principal = model.principal_start(C, self.rank, rng)
        else:
            if start == "random":
                start = [UNIT_ROWS.project(rng.standard_normal((len(C), self.rank)))]
            X = UNIT_ROWS.project(shaped("The starting X", start[0], (len(C), self.keys.rank)))
            Y = shaped("The starting Y", start[-1], X.shape)
            self.principal = model.principal_start(C, X.shape[1], rng)
        self.used = {"rank": X.shape[1], "rho": self.keys.rho or model.stiffness(C, self.principal)}
        # The step on Y is inexact, and G has no Lipschitz bound.
        return without_theorem(self.method(model.Relaxation(C, self.used["rho"]), [Y, X]))

    def score(self, run: Result) -> Solution:
        Y, X = map(np.asarray, run.blocks)
        nearest = np.clip(X @ X.T, -1, 1)
        np.fill_diagonal(nearest, 1)
        own, pca = (model.distance(self.C, each) for each in (X, self.principal))
        metrics = {"distance": own, "distance_pca": pca, "rho": self.used["rho"]}
        headline = f"Rank {X.shape[1]}, distance {own:.6g} (by principal components: {pca:.6g})"
        return Solution(run, {"X": X, "Y": Y, "correlation": nearest}, metrics, headline)

    def layouts(self, labels: Labels) -> dict[str, Labels]:
        factors = numbered("factor", self.used["rank"], labels)
        return {"correlation": labels, "X": Labels(labels.rows or labels.columns, factors)}

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        C, nearest = self.C, solution.arrays["correlation"]
        panels = {"given": C, f"rank {self.used['rank']}": nearest, "difference": nearest - C}
        return {"correlation": lambda: models.matrices(panels)}
