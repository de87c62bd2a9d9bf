"""`problem=feasibility`: its data, its start and its scores."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from palmrun.core.arrays import squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, State
from palmrun.data.files import read_bytes
from palmrun.data.labels import Labels
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.data.reading import Dataset
from palmrun.paths import user_path
from palmrun.problems.feasibility.model import Keys, crossing_pair, described, tangent_pair
from palmrun.tasks.checks import shaped
from palmrun.tasks.task import Figures, Solution, Task


class Feasibility(Task[Keys]):
    """The data is the arrays that describe the sets, and the point x0, by name."""

    settings = Keys
    datasets = "generated", "tangent", "file"
    threads_blas = True

    def generate(self, dataset: Dataset) -> dict[str, Any]:
        return crossing_pair(self.keys, dataset.rows, dataset.columns, self.data_rng)

    def read(self, dataset: Dataset) -> dict[str, Any]:
        if not dataset.path:
            return tangent_pair(self.keys)
        if holds_variables(read_bytes(path := user_path(dataset.path))):
            arrays, self.sha256 = read_variables(path)
            return arrays
        matrix = super().read(dataset)
        self.sha256, self.labels = matrix.sha256, matrix.labels
        return {"x0": matrix.values}

    def accept(self, data: Mapping[str, Any]) -> None:
        self.problem, self.x0 = described(self.keys, data)
        shape = "x".join(map(str, self.x0.shape))
        self.about = f"{self.keys.first} and {self.keys.second}, {shape} unknowns"

    def prepare(self) -> Iteration:
        if (given := self.start(["given"], ["x", "y"])) == "given":
            return self.method(self.problem, [f.project(self.x0) for f in self.problem.penalties])
        pairs = zip("xy", given, strict=True)
        return self.method(
            self.problem, [shaped(f"The starting {k}", v, self.x0.shape) for k, v in pairs]
        )

    def observe(self, state: State) -> dict[str, float]:
        return {"gap": math.sqrt(squared_norm(state.blocks[0] - state.blocks[1]))}

    def score(self, run: Result) -> Solution:
        x, y = map(np.asarray, run.blocks)
        last = float(run.trace["gap"][-1])
        headline = f"Gap {last:.3g}"
        has_stalled = last > 0.9 * run.trace["gap"][(run.iterations + 1) // 2]
        is_rounding = last < 1e-12 * math.sqrt(squared_norm(x) + squared_norm(self.x0))
        if run.status == "converged" and has_stalled and last and not is_rounding:
            is_convex = all(each.convex for each in self.problem.penalties)
            headline += (
                ": the sets do not meet" if is_convex else ": the sets do not meet near here"
            )
        return Solution(run, {"x": x, "y": y}, {"gap": last}, headline)

    def layouts(self, labels: Labels) -> dict[str, Labels]:
        return dict.fromkeys("xy", labels if self.x0.ndim == 2 else Labels())

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        return {"gap": lambda: models.gaps(solution.run.trace["gap"])}
