"""A problem from the user's own module."""

import functools
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pydantic

from palmrun.core.composite import check_gradients
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, State
from palmrun.core.methods import as_block
from palmrun.core.trace import checked_columns
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.settings import Settings, check_call, imported, unknown
from palmrun.tasks.checks import shaped
from palmrun.tasks.task import Figures, Solution, Task

MOST_PANELS = 4
HOOKS = ("score", "trace", "figure")


class Keys(Settings):
    """Any other key is passed on to the user's function. No file in `conf/` holds these."""

    model_config = pydantic.ConfigDict(extra="allow")

    build: str = ""
    init: str = "given"
    check: bool = False


class UsersOwn(Task[Keys]):
    """Calls `build(data, rng, **keys)`, and solves the (problem, start[, hooks]) it returns.

    The hooks are functions of the blocks, by the names in `HOOKS`. One function alone is `score`.
    """

    settings = Keys
    threads_blas = True

    def generate(self, dataset: Dataset) -> Matrix:
        self.about = f"by {self.keys.build}"
        return Matrix(None)

    def accept(self, data: Matrix) -> None:
        build = imported(self.keys.build, "problem.build")
        arguments = self._arguments(build)
        check_call(build, "(data, rng)", arguments, "problem")
        made = build(data.values, self.data_rng, **arguments)
        if (
            not isinstance(made, tuple)
            or len(made) not in (2, 3)
            or not hasattr(made[0], "partial")
        ):
            raise InputError(
                f"{self.keys.build} must return (problem, start) or (problem, start, score)."
            )
        self.problem, start = made[:2]
        self.hooks = _checked_hooks(made[2] if len(made) == 3 else {})
        self.last_traced: dict[str, float] = {}
        if not isinstance(start, Mapping):
            start = {f"x{number}": block for number, block in enumerate(start, 1)}
        self.names, self.blocks = [str(name) for name in start], list(start.values())
        if (given := self.start(["given"], self.names)) != "given":
            pairs = zip(self.names, given, self.blocks, strict=True)
            self.blocks = [shaped(f"The starting {k}", x, np.shape(like)) for k, x, like in pairs]
        if self.keys.check:
            check_gradients(self.problem, self.blocks)

    def _arguments(self, build: Callable[..., Any]) -> dict[str, Any]:
        """Return the keyword arguments. `depends_on` is for the fingerprint of a sweep's job."""
        wanted = inspect.signature(build).parameters
        keys = self.keys.model_extra or {}
        offered = {"start_rng": self.start_rng} if "start_rng" in list(wanted)[2:] else {}
        return offered | {k: v for k, v in keys.items() if k != "depends_on" or k in wanted}

    def prepare(self) -> Iteration:
        blocks = [as_block(index, x) for index, x in enumerate(self.blocks)]
        return self.method(self.problem, blocks)

    def observe(self, state: State) -> dict[str, float] | None:
        if "trace" not in self.hooks:
            return None
        columns = self.hooks["trace"](*map(np.array, state.blocks))  # copies, which it may change
        self.last_traced = checked_columns(columns, "The problem's trace function")
        return self.last_traced

    def score(self, run: Result) -> Solution:
        arrays = dict(zip(self.names, map(np.asarray, run.blocks), strict=True))
        scores = self.hooks["score"](*arrays.values()) if "score" in self.hooks else {}
        metrics = {str(k): float(v) for k, v in {**self.last_traced, **scores}.items()}
        headline = ", ".join(f"{k} {v:.4g}" for k, v in metrics.items())
        return Solution(run, arrays, metrics, headline or f"Blocks {', '.join(self.names)}")

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        drawings: Figures = {}
        if "figure" in self.hooks:
            drawings["figure"] = functools.partial(self._own_figure, solution)
        shown = dict(list(solution.arrays.items())[:MOST_PANELS])
        return drawings | {"blocks": lambda: models.matrices(shown, one_scale=False)}

    def _own_figure(self, solution: Solution) -> Any:
        import matplotlib.pyplot as plt
        from matplotlib.figure import Figure

        figure = self.hooks["figure"](*solution.arrays.values())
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
