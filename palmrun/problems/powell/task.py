"""`problem=powell`: its data, its start, its metrics and its output files."""

import numpy as np

from palmrun.core.arrays import Array, Block
from palmrun.core.driver import Result
from palmrun.core.iteration import State, without_theorem
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Dataset
from palmrun.data.tables.csv_writer import format_tables
from palmrun.problems.powell.model import DIMENSION, PowellFunction, coordinate_path, cycling_start
from palmrun.problems.powell.settings import PowellKeys
from palmrun.tasks.checks import check_shape
from palmrun.tasks.loading import load_matrix, require_dataset
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask
from palmrun.warning_codes import Code, CodedWarning

COORDINATES = ["x1", "x2", "x3"]  # the column names in trace.csv and path.csv

MAX_CYCLE_RATIO = 0.01
"""A run cycles if the net step of its last two sweeps is below this fraction of the last step."""


class PowellTask(SingleSolveTask[PowellKeys, Array, None]):
    """Minimises Powell's function from a starting point.

    A job calls `load` and `prepare`, runs the iteration, and then calls `score` and `present`.
    The Python function calls `validate` in place of `load`, and does not call `present`.

    The three type parameters are the keys, the data and the instance. The data is what `load`
    passes to `prepare`, here the starting point. The instance is what `prepare` passes to the later
    steps, and this problem needs none.
    """

    settings = PowellKeys

    def load(self, dataset: Dataset) -> Loaded[Array]:
        """Generate the start from which exact steps cycle, or read three numbers from a file."""
        require_dataset(dataset, "generated", "file")
        if dataset.name == "generated":
            return self.validate(Matrix(cycling_start(self.keys.epsilon)))
        return self.validate(load_matrix(self, dataset))

    def validate(self, matrix: Matrix) -> Loaded[Array]:
        """Check the starting point. A saved solution in `problem.init` takes precedence."""
        init = self.read_init(rules=["slides"], names=["x"])
        values = matrix.values if init == "slides" else init[0]
        start = check_shape("The start", values, (DIMENSION,))
        return Loaded(start, description=f"from {_format_point(start)}", sha256=matrix.sha256)

    def prepare(self, data: Array) -> Setup[None]:
        """Build the model and a feasible start, and apply the chosen method to them."""
        problem = PowellFunction(self.keys.bound)
        start = problem.box.prox(data, 1)
        blocks = list(start.reshape(DIMENSION, 1))
        iteration = self.method(problem, blocks)
        if self.keys.bound is None:
            # The convergence theorems assume that the objective is bounded below.
            message = "with no problem.bound, the function is unbounded below"
            iteration = without_theorem(iteration, CodedWarning(Code.UNBOUNDED, message))
        return Setup(iteration, instance=None, observe=_trace_coordinates)

    def to_arrays(self, instance: None, blocks: tuple[Block, ...]) -> dict[str, Array]:
        """Name the blocks for solution.npz and checkpoints, as `validate` reads them back."""
        return {"x": np.concatenate(blocks)}

    def score(self, instance: None, run: Result) -> Solution:
        """Return the final point and the path to it, the metrics and a one-line summary."""
        iterates = np.column_stack([run.trace[name] for name in COORDINATES])
        arrays = self.to_arrays(instance, run.blocks)
        arrays["path"] = coordinate_path(iterates)
        metrics = {"last_step": float(run.trace["step_norm"][-1])}
        headline = f"x = ({_format_point(arrays['x'])})"
        if _is_cycling(iterates):
            headline += "; it cycles, and is back where it was two sweeps ago"
        return Solution(run, arrays, metrics, headline)

    def present(self, instance: None, solution: Solution) -> Presentation:
        """Return the path as a table and as a figure."""
        path = solution.arrays["path"]

        def figures() -> Figures:
            from palmrun.plots import models  # imports Matplotlib, which is slow

            return {"path": lambda: models.plot_coordinates(path)}

        files = format_tables(path=(path, Labels(rows=None, columns=COORDINATES)))
        return Presentation(files, figures, main_files=["solution.npz"])


def _trace_coordinates(k: int, state: State) -> dict[str, float]:
    """Return the extra trace columns for iteration `k`."""
    return dict(zip(COORDINATES, np.concatenate(state.blocks), strict=True))


def _is_cycling(iterates: Array) -> bool:
    """Whether the last iterate is far closer to the one two sweeps ago than to the previous one."""
    if len(iterates) < 3:
        return False
    two_sweeps_ago, one_sweep_ago = np.linalg.norm(iterates[-3:-1] - iterates[-1], axis=1)
    return bool(two_sweeps_ago < MAX_CYCLE_RATIO * one_sweep_ago)


def _format_point(point: Array) -> str:
    return ", ".join(f"{coordinate:g}" for coordinate in point)
