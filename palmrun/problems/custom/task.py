"""The task of a problem that `problem.build` names in a user's module."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Block
from palmrun.core.driver import Result
from palmrun.core.iteration import State
from palmrun.core.methods import as_block
from palmrun.core.trace import validate_trace_columns
from palmrun.core.verification import check_gradients
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.problems.custom.settings import CustomKeys
from palmrun.settings import check_call, import_callable, unknown_name_error
from palmrun.tasks.checks import check_shape
from palmrun.tasks.loading import load_matrix
from palmrun.tasks.results import Figures, Loaded, Presentation, Solution
from palmrun.tasks.task import Setup, SingleSolveTask

HOOKS = ("score", "trace", "figure")


@dataclass(frozen=True)
class CustomProblem:
    """What the user's function returned."""

    problem: Any
    start: dict[str, Any]
    hooks: dict[str, Callable[..., Any]]

    last_traced: dict[str, float] = dataclasses.field(default_factory=dict)
    """The latest values of the `trace` hook, which also become metrics."""


class CustomTask(SingleSolveTask[CustomKeys, CustomProblem, CustomProblem]):
    """Calls `build(data, rng, **keys)`, and solves the (problem, start[, hooks]) that it returns.

    The hooks are functions of the blocks, by the names in `HOOKS`. A single function is `score`.
    """

    settings = CustomKeys
    uses_threaded_blas = True

    def load(self, dataset: Dataset) -> Loaded[CustomProblem]:
        if dataset.name == "generated":
            return Loaded(self._build(None), f"by {self.keys.build}")
        matrix = load_matrix(self, dataset)
        return Loaded(self._build(matrix.values), str(matrix), matrix.sha256)

    def _build(self, values: Any) -> CustomProblem:
        build = import_callable(self.keys.build, "problem.build")
        arguments = self._keyword_arguments(build)
        check_call(build, "(data, rng)", arguments, "problem")
        built = build(values, self.rng.data, **arguments)
        has_valid_length = isinstance(built, tuple) and len(built) in (2, 3)
        if not (has_valid_length and hasattr(built[0], "partial")):
            raise InputError(
                f"{self.keys.build} must return (problem, start) or (problem, start, score)."
            )
        hooks = _validate_hooks(built[2] if len(built) == 3 else {})
        problem = built[0]
        start = self._choose_start(built[1])
        if self.keys.check:
            check_gradients(problem, list(start.values()))
        return CustomProblem(problem, start, hooks)

    def _keyword_arguments(self, build: Callable[..., Any]) -> dict[str, Any]:
        """Return the keyword arguments for the user's function."""
        parameters = list(inspect.signature(build).parameters)
        arguments: dict[str, Any] = {}
        if "start_rng" in parameters[2:]:
            arguments["start_rng"] = self.rng.start
        arguments |= self.keys.model_extra or {}
        if "depends_on" not in parameters:  # this key is for the fingerprint of a sweep's job
            arguments.pop("depends_on", None)
        return arguments

    def _choose_start(self, start: Any) -> dict[str, Any]:
        """Return the user's start by block name, or the one in `problem.init` if it is given."""
        if isinstance(start, Mapping):
            blocks = {str(name): block for name, block in start.items()}
        else:
            blocks = {f"x{number}": block for number, block in enumerate(start, 1)}
        given = self.read_init(["given"], list(blocks))
        if given == "given":
            return blocks
        return {
            name: check_shape(f"The starting {name}", saved, np.shape(block))
            for (name, block), saved in zip(blocks.items(), given, strict=True)
        }

    def prepare(self, data: CustomProblem) -> Setup[CustomProblem]:
        def trace(k: int, state: State) -> dict[str, float]:
            copies = map(np.array, state.blocks)  # the hook may modify them
            columns = validate_trace_columns(
                data.hooks["trace"](*copies), "The problem's trace function"
            )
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
        values = {**instance.last_traced, **scores}
        metrics = {str(name): float(value) for name, value in values.items()}
        headline = ", ".join(f"{name} {value:.4g}" for name, value in metrics.items())
        return Solution(run, arrays, metrics, headline or f"Blocks {', '.join(arrays)}")

    def present(self, instance: CustomProblem, solution: Solution) -> Presentation:
        def figures() -> Figures:
            from palmrun.problems.custom.figures import custom_figures

            return custom_figures(solution.arrays, instance.hooks.get("figure"))

        return Presentation(figures=figures)


def _validate_hooks(hooks: Any) -> dict[str, Callable[..., Any]]:
    hooks = dict(hooks) if isinstance(hooks, Mapping) else {"score": hooks}
    for name, hook in hooks.items():
        if name not in HOOKS:
            raise unknown_name_error("hook", str(name), HOOKS)
        if not callable(hook):
            raise InputError(f"The problem's {name} must be a function of the blocks.")
    return hooks
