"""A problem from the user's own module."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pydantic

from palmrun.core.arrays import Array, Block
from palmrun.core.composite import check_gradients
from palmrun.core.driver import Result
from palmrun.core.iteration import State
from palmrun.core.methods import as_block
from palmrun.core.trace import checked_columns
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.settings import check_call, imported, unknown
from palmrun.tasks.checks import shaped
from palmrun.tasks.keys import ProblemKeys
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask

MOST_PANELS = 4
HOOKS = ("score", "trace", "figure")


class Keys(ProblemKeys):
    """Any other key is passed on to the user's function. No file in `conf/` holds these."""

    model_config = pydantic.ConfigDict(extra="allow")

    build: str = ""
    init: str = "given"
    check: bool = False


@dataclass(frozen=True)
class CustomProblem:
    """What the user's function returned."""

    problem: Any
    start: dict[str, Any]
    hooks: dict[str, Callable[..., Any]]

    last_traced: dict[str, float] = dataclasses.field(default_factory=dict)
    """The latest values of the `trace` hook, which also become metrics."""


class CustomTask(SingleSolveTask[Keys, CustomProblem, CustomProblem]):
    """Calls `build(data, rng, **keys)`, and solves the (problem, start[, hooks]) that it returns.

    The hooks are functions of the blocks, by the names in `HOOKS`. A single function is `score`.
    """

    settings = Keys
    uses_threaded_blas = True

    def load(self, dataset: Dataset) -> Loaded[CustomProblem]:
        if dataset.name == "generated":
            return Loaded(self._build(None), f"by {self.keys.build}")
        matrix = load_matrix(self, dataset)
        return Loaded(self._build(matrix.values), str(matrix), matrix.sha256)

    def _build(self, values: Any) -> CustomProblem:
        build = imported(self.keys.build, "problem.build")
        arguments = self._arguments(build)
        check_call(build, "(data, rng)", arguments, "problem")
        built = build(values, self.rng.data, **arguments)
        is_valid = isinstance(built, tuple) and len(built) in (2, 3)
        if not (is_valid and hasattr(built[0], "partial")):
            raise InputError(
                f"{self.keys.build} must return (problem, start) or (problem, start, score)."
            )
        hooks = _checked_hooks(built[2] if len(built) == 3 else {})
        start = self._named_start(built[1])
        if self.keys.check:
            check_gradients(built[0], list(start.values()))
        return CustomProblem(built[0], start, hooks)

    def _arguments(self, build: Callable[..., Any]) -> dict[str, Any]:
        """Return the keyword arguments. `depends_on` is for the fingerprint of a sweep's job."""
        wanted = inspect.signature(build).parameters
        keys = self.keys.model_extra or {}
        offered = {"start_rng": self.rng.start} if "start_rng" in list(wanted)[2:] else {}
        return offered | {k: v for k, v in keys.items() if k != "depends_on" or k in wanted}

    def _named_start(self, start: Any) -> dict[str, Any]:
        """Return the user's start by block name, or the one in `problem.init` if it is given."""
        if isinstance(start, Mapping):
            blocks = {str(name): block for name, block in start.items()}
        else:
            blocks = {f"x{number}": block for number, block in enumerate(start, 1)}
        given = self.read_init(["given"], list(blocks))
        if given == "given":
            return blocks
        return {
            name: shaped(f"The starting {name}", saved, np.shape(block))
            for (name, block), saved in zip(blocks.items(), given, strict=True)
        }

    def prepare(self, data: CustomProblem) -> Setup[CustomProblem]:
        def trace(k: int, state: State) -> dict[str, float]:
            copies = map(np.array, state.blocks)  # the hook may modify them
            columns = checked_columns(data.hooks["trace"](*copies), "The problem's trace function")
            data.last_traced.clear()
            data.last_traced.update(columns)
            return columns

        start = [as_block(index, x) for index, x in enumerate(data.start.values())]
        iteration = self.method(data.problem, start)
        return Setup(iteration, data, observe=trace if "trace" in data.hooks else None)

    def to_arrays(self, instance: CustomProblem, blocks: tuple[Block, ...]) -> dict[str, Array]:
        return dict(zip(instance.start, map(np.asarray, blocks), strict=True))

    def score(self, instance: CustomProblem, run: Result) -> Solution:
        arrays = self.to_arrays(instance, run.blocks)
        scores = instance.hooks["score"](*arrays.values()) if "score" in instance.hooks else {}
        metrics = {str(k): float(v) for k, v in {**instance.last_traced, **scores}.items()}
        headline = ", ".join(f"{name} {value:.4g}" for name, value in metrics.items())
        return Solution(run, arrays, metrics, headline or f"Blocks {', '.join(arrays)}")

    def present(self, instance: CustomProblem, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.plots import models

            drawings: Figures = {}
            if "figure" in instance.hooks:
                drawings["figure"] = lambda: _call_figure_hook(instance.hooks["figure"], solution)
            shown = dict(list(solution.arrays.items())[:MOST_PANELS])
            return drawings | {"blocks": lambda: models.matrices(shown, one_scale=False)}

        return Presentation(figures=figures)


def _call_figure_hook(hook: Callable[..., Any], solution: Solution) -> Any:
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    figure = hook(*solution.arrays.values())
    if not isinstance(figure, Figure):
        raise InputError("the problem's figure function must return a Matplotlib Figure")
    plt.close(figure)  # pyplot would keep one for each job of a sweep
    return figure


def _checked_hooks(hooks: Any) -> dict[str, Callable[..., Any]]:
    hooks = dict(hooks) if isinstance(hooks, Mapping) else {"score": hooks}
    for name, hook in hooks.items():
        if name not in HOOKS:
            raise unknown("hook", str(name), HOOKS)
        if not callable(hook):
            raise InputError(f"The problem's {name} must be a function of the blocks.")
    return hooks
