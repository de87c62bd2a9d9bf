"""`problem=sensing`: its keys, its data, its start and its scores."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field

from palmrun.core.arrays import squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.data.datasets import generators
from palmrun.data.files import read_bytes
from palmrun.data.labels import Labels
from palmrun.data.matrices import holds_variables, read_variables
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import as_tables
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.problems.sensing.model import Reweighting, Solutions
from palmrun.settings import Settings
from palmrun.tasks.checks import real_matrix, shaped
from palmrun.tasks.task import Figures, Solution, Task

EPSILON = 0.1  # for nonzeros of size 1
RECOVERED = 1e-3  # the largest error, on that scale, of a signal that counts as found


class Keys(Settings):
    sparsity: int = Field(ge=1)
    epsilon: float | None = Field(gt=0, le=1e60)
    trials: int | None = Field(ge=1)
    init: str


class Sensing(Task[Keys]):
    """The data is A, b and perhaps the true x, by name."""

    settings = Keys
    datasets = "generated", "file"
    is_generated = False

    def run(self, dataset: Dataset) -> Solution:
        if self.keys.trials and (dataset.path or self.keys.init != "l1"):
            raise InputError("problem.trials draws new signals, so it takes no file and no start.")
        if dataset.noise:
            raise InputError("problem=sensing solves Ax = b exactly, so it takes no dataset.noise.")
        solution = self.repeated(self.keys.trials or 1, lambda task: Task.run(task, dataset))
        if (count := solution.metrics.get("trials", 1)) == 1:
            return solution
        found = solution.metrics["recovered"] = round(count * solution.metrics["recovered"])
        headline = f"Recovered {found} of {count} signals with {self.keys.sparsity} nonzeros"
        return dataclasses.replace(solution, headline=headline)

    def generate(self, dataset: Dataset) -> dict[str, Any]:
        A, self.is_generated = self.data_rng.standard_normal(dataset.shape), True
        if self.keys.sparsity > A.shape[1]:
            raise InputError(
                f"problem.sparsity={self.keys.sparsity} is above the length, {A.shape[1]}."
            )
        x = generators.sparse_rows(self.data_rng, 1, A.shape[1], self.keys.sparsity)[0]
        return {"A": A, "b": A @ x, "x": x}

    def read(self, dataset: Dataset) -> dict[str, Any]:
        if not holds_variables(read_bytes(path := user_path(str(dataset.path)))):
            matrix = super().read(dataset)
            table, self.sha256 = real_matrix("The table [A b]", matrix.values), matrix.sha256
            return {
                "A": real_matrix("A, all but the last column,", table[:, :-1]),
                "b": table[:, -1],
            }
        arrays, self.sha256 = read_variables(path)
        if not {"A", "b"} <= arrays.keys():
            raise InputError(
                f"'{path}' needs arrays named A and b, but it holds: {', '.join(arrays)}."
            )
        return arrays

    def accept(self, data: Mapping[str, Any]) -> None:
        self.A = real_matrix("A", data["A"])
        self.b = shaped("b", data["b"], self.A.shape[:1])
        self.true = shaped("x", data["x"], self.A.shape[1:]) if "x" in data else None
        self.about = "{} equations, {} unknowns".format(*self.A.shape)
        if not self.b.any():
            raise InputError("b is zero, so the sparsest solution is x = 0.")

    def prepare(self) -> Iteration:
        solutions, length = Solutions(self.A, self.b), self.A.shape[1]
        start = self.start(["l1"], ["x"])
        parts = solutions.minimise(np.ones((2, length)), 0.0)
        self.typical = 1.0 if self.is_generated else float(squared_norm(parts) / parts.sum())
        if start != "l1" and self.method.name != "l1":
            x = shaped("The starting x", start[0], (length,))
            x -= solutions.A.T @ (solutions.A @ x - solutions.b)
            parts = np.maximum([x, -x], 0)
        self.used["epsilon"] = self.keys.epsilon or EPSILON * self.typical
        problem = Reweighting(solutions, self.used["epsilon"], self.typical)
        return self.method(problem, [np.full(length, -np.log(self.typical)), parts])

    def score(self, run: Result) -> Solution:
        y, (above, below) = map(np.asarray, run.blocks)
        arrays = {"x": (x := above - below), "weights": np.exp(y)}
        metrics = {"nonzeros": int(np.sum(np.abs(x) > 1e-6 * self.typical))} | self.used
        headline = f"{metrics['nonzeros']} nonzeros"
        if self.true is not None:
            arrays["x_true"], error = self.true, float(np.abs(x - self.true).max())
            metrics |= {"max_error": error, "recovered": int(error < RECOVERED * self.typical)}
            headline += (
                f", largest error {error:.2g}: {'' if metrics['recovered'] else 'not '}recovered"
            )
        return Solution(run, arrays, metrics, headline)

    def answers(self, solution: Solution) -> dict[str, bytes]:
        return {} if self.is_generated else as_tables(x=(solution.arrays["x"], Labels()))

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        return {"signal": lambda: models.spikes(solution.arrays["x"], self.true)}
