"""`problem=feasibility`: its data, its start, its metrics and its output files."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Block, squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import State
from palmrun.core.stop import Status
from palmrun.data.files import read_bytes
from palmrun.data.labels import Labels
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import as_labelled_tables
from palmrun.paths import user_path
from palmrun.problems.feasibility.model import Keys, TwoSets, crossing_pair, described, tangent_pair
from palmrun.tasks.checks import shaped
from palmrun.tasks.loading import load_matrix, require_dataset
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask


@dataclass(frozen=True)
class Instance:
    """The two sets, the point that is projected onto them to start, and its labels if any."""

    problem: TwoSets
    x0: Array
    labels: Labels | None


class FeasibilityTask(SingleSolveTask[Keys, Instance, Instance]):
    """A file holds x0 and the arrays that describe the sets, by name, or x0 alone."""

    settings = Keys
    uses_threaded_blas = True

    def load(self, dataset: Dataset) -> Loaded[Instance]:
        require_dataset(dataset, "generated", "tangent", "file")
        if dataset.name == "generated":
            arrays = crossing_pair(self.keys, dataset.rows, dataset.columns, self.rng.data)
            return self.validate(arrays)
        if not dataset.path:
            return self.validate(tangent_pair(self.keys))
        path = user_path(dataset.path)
        if holds_variables(read_bytes(path)):
            return self.validate(*read_variables(path))
        matrix = load_matrix(self, dataset)
        return self.validate({"x0": matrix.values}, matrix.sha256, matrix.labels)

    def validate(
        self, arrays: Mapping[str, Any], sha256: str | None = None, labels: Labels | None = None
    ) -> Loaded[Instance]:
        """Build the two sets from the keys and the arrays."""
        problem, x0 = described(self.keys, arrays)
        shape = "x".join(map(str, x0.shape))
        description = f"{self.keys.first} and {self.keys.second}, {shape} unknowns"
        return Loaded(Instance(problem, x0, labels), description, sha256)

    def prepare(self, data: Instance) -> Setup[Instance]:
        init = self.read_init(["given"], ["x", "y"])
        if init == "given":
            start = [each.project(data.x0) for each in data.problem.penalties]
        else:
            named = zip("xy", init, strict=True)
            start = [shaped(f"The starting {name}", x, data.x0.shape) for name, x in named]
        return Setup(self.method(data.problem, start), data, observe=_trace_gap)

    def to_arrays(self, instance: Instance, blocks: tuple[Block, ...]) -> dict[str, Array]:
        return dict(zip("xy", map(np.asarray, blocks), strict=True))

    def score(self, instance: Instance, run: Result) -> Solution:
        arrays = self.to_arrays(instance, run.blocks)
        gap = float(run.trace["gap"][-1])
        headline = f"Gap {gap:.3g}"
        has_stalled = gap > 0.9 * run.trace["gap"][(run.iterations + 1) // 2]
        size = math.sqrt(squared_norm(arrays["x"]) + squared_norm(instance.x0))
        if run.status == Status.CONVERGED and has_stalled and gap > 1e-12 * size:
            headline += ": the sets do not meet"
            if not all(each.convex for each in instance.problem.penalties):
                headline += " near here"
        return Solution(run, arrays, {"gap": gap}, headline)

    def present(self, instance: Instance, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.plots import models

            return {"gap": lambda: models.gaps(solution.run.trace["gap"])}

        if not instance.labels:
            return Presentation(figures=figures)
        labels = instance.labels if instance.x0.ndim == 2 else Labels()
        return Presentation(
            as_labelled_tables(solution.arrays, {"x": labels, "y": labels}), figures
        )


def _trace_gap(k: int, state: State) -> dict[str, float]:
    return {"gap": math.sqrt(squared_norm(state.blocks[0] - state.blocks[1]))}
