"""`problem=powell`: its data, its start, its metrics and its output files."""

import numpy as np
from pydantic import Field

from palmrun.core.arrays import Array, Block
from palmrun.core.driver import Result
from palmrun.core.iteration import State, without_theorem
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import as_tables
from palmrun.problems.powell.model import PowellFunction, block_path, slides_start
from palmrun.tasks.checks import shaped
from palmrun.tasks.keys import ProblemKeys
from palmrun.tasks.loading import load_matrix, require_dataset
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

COORDINATES = ["x1", "x2", "x3"]


class Keys(ProblemKeys):
    epsilon: float = Field(ge=0, le=1e6)
    bound: float | None = Field(gt=0, le=1e60)


class PowellTask(SingleSolveTask[Keys, Array, None]):
    """The data is the start: the point in the slides, or three numbers in a file."""

    settings = Keys

    def load(self, dataset: Dataset) -> Loaded[Array]:
        require_dataset(dataset, "generated", "file")
        if dataset.name == "generated":
            return self.validate(Matrix(slides_start(self.keys.epsilon)))
        return self.validate(load_matrix(self, dataset))

    def validate(self, data: Matrix) -> Loaded[Array]:
        """Return the start, which `problem.init` overrides."""
        given = self.read_init(["slides"], ["x"])
        x = shaped("The start", data.values if given == "slides" else given[0], (3,))
        return Loaded(x, f"from {', '.join(f'{each:g}' for each in x)}", data.sha256)

    def prepare(self, data: Array) -> Setup[None]:
        problem = PowellFunction(self.keys.bound)
        iteration = self.method(problem, list(problem.box.prox(data, 1).reshape(3, 1)))
        if not self.keys.bound:
            message = "with no problem.bound, the function is unbounded below"
            iteration = without_theorem(iteration, CodedWarning(Code.UNBOUNDED, message))
        return Setup(iteration, None, observe=_trace_coordinates)

    def to_arrays(self, instance: None, blocks: tuple[Block, ...]) -> dict[str, Array]:
        return {"x": np.concatenate(blocks)}

    def score(self, instance: None, run: Result) -> Solution:
        sweeps = np.column_stack([run.trace[name] for name in COORDINATES])
        arrays = self.to_arrays(instance, run.blocks) | {"path": block_path(sweeps)}
        headline = f"x = ({', '.join(f'{each:.6g}' for each in arrays['x'])})"
        if _is_cycling(sweeps):
            headline += "; it cycles, and is back where it was two sweeps ago"
        return Solution(run, arrays, {"last_step": float(run.trace["step_norm"][-1])}, headline)

    def present(self, instance: None, solution: Solution) -> Presentation:
        path = solution.arrays["path"]

        def figures() -> Figures:
            from palmrun.plots import models

            return {"path": lambda: models.coordinates(path)}

        files = as_tables(path=(path, Labels(None, COORDINATES)))
        return Presentation(files, figures, main_files=["solution.npz"])


def _trace_coordinates(k: int, state: State) -> dict[str, float]:
    return dict(zip(COORDINATES, np.concatenate(state.blocks), strict=True))


def _is_cycling(sweeps: Array) -> bool:
    """Whether the last iterate is far closer to the one two sweeps ago than to the previous one."""
    if len(sweeps) < 3:
        return False
    two_sweeps, one_sweep = np.linalg.norm(sweeps[-3:-1] - sweeps[-1], axis=1)
    return bool(two_sweeps < 0.01 * one_sweep)
