"""Powell's function, on which exact block descent cycles.

F = −x₁x₂ − x₂x₃ − x₃x₁ + Σ (|xᵢ| − 1)₊². It is unbounded below along (1, 1, 1).
"""

import numpy as np
from pydantic import Field

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, State, without_theorem
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import as_tables
from palmrun.problems.powell.model import PowellFunction, block_path, slides_start
from palmrun.settings import Settings
from palmrun.tasks.checks import shaped
from palmrun.tasks.task import Account, Figures, Solution, Task


class Keys(Settings):
    epsilon: float = Field(ge=0, le=1e6)
    bound: float | None = Field(gt=0, le=1e60)
    init: str


class Powell(Task[Keys]):
    """The data is the start: the slides' point, or three numbers in a file."""

    settings = Keys
    datasets = "generated", "file"

    def generate(self, dataset: Dataset) -> Matrix:
        return Matrix(slides_start(self.keys.epsilon))

    def accept(self, data: Matrix) -> None:
        given = self.start(["slides"], ["x"])
        self.x = shaped("The start", data.values if given == "slides" else given[0], (3,))
        self.about, self.sweeps = f"from {', '.join(f'{x:g}' for x in self.x)}", list[Array]()
        if not self.keys.bound:
            self.notes.append("with no problem.bound, the function is unbounded below")

    def prepare(self) -> Iteration:
        problem = PowellFunction(self.keys.bound)
        iteration = self.method(problem, list(problem.box.prox(self.x, 1).reshape(3, 1)))
        return iteration if self.keys.bound else without_theorem(iteration)

    def observe(self, state: State) -> dict[str, float]:
        self.sweeps.append(np.concatenate(state.blocks))
        return dict(zip(("x1", "x2", "x3"), self.sweeps[-1], strict=True))

    def score(self, run: Result) -> Solution:
        x, sweeps = np.concatenate(run.blocks), np.array(self.sweeps)
        headline = f"x = ({', '.join(f'{each:.6g}' for each in x)})"
        if len(sweeps) > 2 and np.linalg.norm(x - sweeps[-3]) < 0.01 * np.linalg.norm(
            x - sweeps[-2]
        ):
            headline += "; it cycles, and is back where it was two sweeps ago"
        metrics = {"last_step": float(run.trace["step_norm"][-1])}
        return Solution(run, {"x": x, "path": block_path(sweeps)}, metrics, headline)

    def answers(self, solution: Solution) -> dict[str, bytes]:
        return as_tables(path=(solution.arrays["path"], Labels(None, ["x1", "x2", "x3"])))

    def account(self, solution: Solution) -> Account:
        return Account(answers=["solution.npz"])

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        return {"path": lambda: models.coordinates(solution.arrays["path"])}
