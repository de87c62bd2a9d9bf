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
from palmrun.data.tables.csv_writer import format_labelled_tables
from palmrun.paths import user_path
from palmrun.problems.feasibility.datasets import generate_intersecting_sets, generate_tangent_sets
from palmrun.problems.feasibility.model import TwoSets, build_problem
from palmrun.problems.feasibility.settings import FeasibilityKeys
from palmrun.tasks.checks import check_shape
from palmrun.tasks.loading import load_matrix, require_dataset
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask


@dataclass(frozen=True)
class FeasibilityInstance:
    """The two sets, the point that is projected onto them to start, and its labels if any."""

    problem: TwoSets
    x0: Array
    labels: Labels | None


class FeasibilityTask(SingleSolveTask[FeasibilityKeys, FeasibilityInstance, FeasibilityInstance]):
    """A file holds x0 and the arrays that describe the sets, by name, or x0 alone."""

    settings = FeasibilityKeys
    uses_threaded_blas = True

    def load(self, dataset: Dataset) -> Loaded[FeasibilityInstance]:
        require_dataset(dataset, "generated", "tangent", "file")
        if dataset.name == "generated":
            arrays = generate_intersecting_sets(
                self.keys, dataset.rows, dataset.columns, self.rng.data
            )
            return self.validate(arrays)
        if not dataset.path:
            return self.validate(generate_tangent_sets(self.keys))
        path = user_path(dataset.path)
        if holds_variables(read_bytes(path)):
            return self.validate(*read_variables(path))
        matrix = load_matrix(self, dataset)
        return self.validate({"x0": matrix.values}, matrix.sha256, matrix.labels)

    def validate(
        self, arrays: Mapping[str, Any], sha256: str | None = None, labels: Labels | None = None
    ) -> Loaded[FeasibilityInstance]:
        """Build the two sets from the keys and the arrays."""
        problem, x0 = build_problem(self.keys, arrays)
        shape = "x".join(map(str, x0.shape))
        description = f"{self.keys.first} and {self.keys.second}, {shape} unknowns"
        return Loaded(FeasibilityInstance(problem, x0, labels), description, sha256)

    def prepare(self, data: FeasibilityInstance) -> Setup[FeasibilityInstance]:
        init = self.read_init(["given"], ["x", "y"])
        if init == "given":
            start = [constraint.project(data.x0) for constraint in data.problem.penalties]
        else:
            x = check_shape("The starting x", init[0], data.x0.shape)
            y = check_shape("The starting y", init[1], data.x0.shape)
            start = [x, y]
        return Setup(self.method(data.problem, start), data, observe=_trace_gap)

    def to_arrays(
        self, instance: FeasibilityInstance, blocks: tuple[Block, ...]
    ) -> dict[str, Array]:
        x, y = map(np.asarray, blocks)
        return {"x": x, "y": y}

    def score(self, instance: FeasibilityInstance, run: Result) -> Solution:
        arrays = self.to_arrays(instance, run.blocks)
        gap = float(run.trace["gap"][-1])
        headline = f"Gap {gap:.3g}"
        halfway_gap = run.trace["gap"][(run.iterations + 1) // 2]
        has_stalled = gap > 0.9 * halfway_gap
        size = math.sqrt(squared_norm(arrays["x"]) + squared_norm(instance.x0))
        if run.status == Status.CONVERGED and has_stalled and gap > 1e-12 * size:
            headline += ": the sets do not meet"
            if not all(constraint.convex for constraint in instance.problem.penalties):
                headline += " near here"
        return Solution(run, arrays, {"gap": gap}, headline)

    def present(self, instance: FeasibilityInstance, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.plots import models

            return {"gap": lambda: models.plot_gaps(solution.run.trace["gap"])}

        if not instance.labels:
            return Presentation(figures=figures)
        labels = instance.labels if instance.x0.ndim == 2 else Labels()
        files = format_labelled_tables(solution.arrays, {"x": labels, "y": labels})
        return Presentation(files, figures)


def _trace_gap(k: int, state: State) -> dict[str, float]:
    return {"gap": math.sqrt(squared_norm(state.blocks[0] - state.blocks[1]))}
