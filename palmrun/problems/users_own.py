"""A problem from the user's own module."""

from collections.abc import Mapping

import numpy as np
import pydantic

from palmrun.core.composite import check_gradients
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.core.methods import as_block
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.problems.checks import shaped
from palmrun.problems.task import Figures, Solution, Task
from palmrun.settings import Settings, check_call, imported

MOST_PANELS = 4


class Keys(Settings):
    """Any other key is passed on to the user's function. No file in `conf/` holds these."""

    model_config = pydantic.ConfigDict(extra="allow")

    build: str = ""
    init: str = "given"
    check: bool = False


class UsersOwn(Task[Keys]):
    """Calls `build(data, rng, **keys)`, and solves the (problem, start[, score]) it returns."""

    settings = Keys
    threads_blas = True

    def generate(self, dataset: Dataset) -> Matrix:
        self.about = f"by {self.keys.build}"
        return Matrix(None)

    def accept(self, data: Matrix) -> None:
        build, own = imported(self.keys.build, "problem.build"), self.keys.model_extra or {}
        check_call(build, "(data, rng)", own, "problem")
        made = build(data.values, self.data_rng, **own)
        if (
            not isinstance(made, tuple)
            or len(made) not in (2, 3)
            or not hasattr(made[0], "partial")
        ):
            raise InputError(
                f"{self.keys.build} must return (problem, start) or (problem, start, score)."
            )
        self.problem, start, *self.scorer = made
        if not isinstance(start, Mapping):
            start = {f"x{number}": block for number, block in enumerate(start, 1)}
        self.names, self.blocks = [str(name) for name in start], list(start.values())
        if (given := self.start(["given"], self.names)) != "given":
            pairs = zip(self.names, given, self.blocks, strict=True)
            self.blocks = [shaped(f"The starting {k}", x, np.shape(like)) for k, x, like in pairs]
        if self.keys.check:
            check_gradients(self.problem, self.blocks)

    def prepare(self) -> Iteration:
        blocks = [as_block(index, x) for index, x in enumerate(self.blocks)]
        return self.method(self.problem, blocks)

    def score(self, run: Result) -> Solution:
        arrays = dict(zip(self.names, map(np.asarray, run.blocks), strict=True))
        metrics = {str(k): float(v) for f in self.scorer for k, v in f(*arrays.values()).items()}
        headline = ", ".join(f"{k} {v:.4g}" for k, v in metrics.items())
        return Solution(run, arrays, metrics, headline or f"Blocks {', '.join(self.names)}")

    def figures(self, solution: Solution) -> Figures:
        from palmrun.plots import models

        shown = dict(list(solution.arrays.items())[:MOST_PANELS])
        return {"blocks": lambda: models.matrices(shown, one_scale=False)}
