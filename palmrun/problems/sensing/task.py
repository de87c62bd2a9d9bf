"""`problem=sensing`: its data, its start, its metrics and its output files."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Block, squared_norm
from palmrun.core.driver import Result
from palmrun.data.datasets import generators
from palmrun.data.files import read_bytes
from palmrun.data.labels import Labels
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import format_tables
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.sensing.model import FeasibleSet, SensingModel
from palmrun.problems.sensing.settings import SensingKeys
from palmrun.tasks.checks import check_real_matrix, check_shape
from palmrun.tasks.loading import load_matrix, require_dataset
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution, Solved
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.tasks.trials import run_trials, trial_tasks

# These are relative to the typical size of a nonzero.
RELATIVE_EPSILON = 0.1
RECOVERY_TOLERANCE = 1e-3  # the largest error of a signal that counts as recovered
ZERO_TOLERANCE = 1e-6  # the largest entry that counts as zero


@dataclass(frozen=True)
class SensingData:
    """Ax = b, and the true x if it is known."""

    A: Array
    b: Array
    true_signal: Array | None
    is_generated: bool


@dataclass(frozen=True)
class SensingInstance:
    """The data, and the parameters that were derived from it."""

    data: SensingData
    epsilon: float

    scale: float
    """The typical size of a nonzero."""


class SensingTask(SingleSolveTask[SensingKeys, SensingData, SensingInstance]):
    """A file holds arrays named A, b and, optionally, the true x, or else the table [A b]."""

    settings = SensingKeys

    def load(self, dataset: Dataset) -> Loaded[SensingData]:
        if self.keys.trials and (dataset.path or self.keys.init != "l1"):
            raise InputError("problem.trials draws new signals, so it takes no file and no start.")
        if dataset.noise:
            raise InputError("problem=sensing solves Ax = b exactly, so it takes no dataset.noise.")
        require_dataset(dataset, "generated", "file")
        if dataset.name == "generated":
            first = next(trial_tasks(self))._generate(dataset.shape)
            return Loaded(first, _describe(first))
        path = user_path(str(dataset.path))
        if not holds_variables(read_bytes(path)):
            matrix = load_matrix(self, dataset)
            table = check_real_matrix("The table [A b]", matrix.values)
            A = check_real_matrix("A, all but the last column,", table[:, :-1])
            return self.validate({"A": A, "b": table[:, -1]}, matrix.sha256)
        arrays, sha256 = read_variables(path)
        if not {"A", "b"} <= arrays.keys():
            raise InputError(
                f"'{path}' needs arrays named A and b, but it holds: {', '.join(arrays)}."
            )
        return self.validate(arrays, sha256)

    def _generate(self, shape: tuple[int, ...]) -> SensingData:
        sparsity = self.keys.sparsity
        if sparsity > shape[1]:
            raise InputError(f"problem.sparsity={sparsity} is above the length, {shape[1]}.")
        A = self.rng.data.standard_normal(shape)
        x = generators.sparse_rows(self.rng.data, 1, shape[1], sparsity)[0]
        return SensingData(A, A @ x, x, is_generated=True)

    def validate(self, arrays: Mapping[str, Any], sha256: str | None = None) -> Loaded[SensingData]:
        """Check the arrays' shapes against each other."""
        A = check_real_matrix("A", arrays["A"])
        b = check_shape("b", arrays["b"], A.shape[:1])
        true_signal = check_shape("x", arrays["x"], A.shape[1:]) if "x" in arrays else None
        if not b.any():
            raise InputError("b is zero, so the sparsest solution is x = 0.")
        equations = SensingData(A, b, true_signal, is_generated=False)
        return Loaded(equations, _describe(equations), sha256)

    def solve(self, data: SensingData, stages: Stages) -> Solved[SensingInstance]:
        if not data.is_generated:
            return super().solve(data, stages)

        def solve_trial(task: SensingTask, stages: Stages) -> Solved[SensingInstance]:
            return SingleSolveTask.solve(task, task._generate(data.A.shape), stages)

        solved = run_trials(self, self.keys.trials or 1, stages, solve_trial)
        count = solved.solution.metrics.get("trials", 1)
        if count == 1:
            return solved
        recovered = round(count * solved.solution.metrics["recovered"])
        solution = dataclasses.replace(
            solved.solution,
            metrics=solved.solution.metrics | {"recovered": recovered},
            headline=f"Recovered {recovered} of {count} signals with {self.keys.sparsity} nonzeros",
        )
        return Solved(solution, solved.instance)

    def prepare(self, data: SensingData) -> Setup[SensingInstance]:
        feasible_set = FeasibleSet(data.A, data.b)
        length = data.A.shape[1]
        init = self.read_init(["l1"], ["x"])
        parts = feasible_set.minimise(np.ones((2, length)), 0.0)  # x's positive and negative parts
        scale = 1.0 if data.is_generated else float(squared_norm(parts) / parts.sum())
        # algo=l1 returns its start, so it must start from the L1 solution.
        if init != "l1" and not self.method.options.uses("fixed"):
            x = check_shape("The starting x", init[0], (length,))
            x -= feasible_set.A.T @ (feasible_set.A @ x - feasible_set.b)
            parts = np.maximum([x, -x], 0)
        epsilon = self.keys.epsilon or RELATIVE_EPSILON * scale
        start = [np.full(length, -np.log(scale)), parts]
        iteration = self.method(SensingModel(feasible_set, epsilon, scale), start)
        return Setup(iteration, SensingInstance(data, epsilon, scale))

    def to_arrays(self, instance: SensingInstance, blocks: tuple[Block, ...]) -> dict[str, Array]:
        log_weights, parts = map(np.asarray, blocks)
        arrays = {"x": parts[0] - parts[1], "weights": np.exp(log_weights)}
        if instance.data.true_signal is not None:
            arrays["x_true"] = instance.data.true_signal
        return arrays

    def score(self, instance: SensingInstance, run: Result) -> Solution:
        arrays = self.to_arrays(instance, run.blocks)
        nonzeros = int(np.sum(np.abs(arrays["x"]) > ZERO_TOLERANCE * instance.scale))
        metrics = {"nonzeros": nonzeros, "epsilon": instance.epsilon}
        headline = f"{nonzeros} nonzeros"
        if "x_true" in arrays:
            error = float(np.abs(arrays["x"] - arrays["x_true"]).max())
            is_recovered = error < RECOVERY_TOLERANCE * instance.scale
            metrics |= {"max_error": error, "recovered": int(is_recovered)}
            verdict = "recovered" if is_recovered else "not recovered"
            headline += f", largest error {error:.2g}: {verdict}"
        return Solution(run, arrays, metrics, headline, settings={"epsilon": instance.epsilon})

    def present(self, instance: SensingInstance, solution: Solution) -> Presentation:
        x = solution.arrays["x"]

        def figures() -> Figures:
            from palmrun.plots import models

            return {"signal": lambda: models.plot_sparse_signal(x, instance.data.true_signal)}

        files = {} if instance.data.is_generated else format_tables(x=(x, Labels()))
        return Presentation(files, figures)


def _describe(equations: SensingData) -> str:
    rows, columns = equations.A.shape
    return f"{rows} equations, {columns} unknowns"
