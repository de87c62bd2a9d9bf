"""Building a task from a job's config or from the arguments of a Python function."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from palmrun import defaults
from palmrun.core.iteration import Iteration
from palmrun.core.stop import Stop
from palmrun.settings import import_callable, parse_settings, unknown_name_error
from palmrun.tasks.method import Method
from palmrun.tasks.registry import CUSTOM_PROBLEM, PROBLEMS
from palmrun.tasks.seeds import seed_streams
from palmrun.tasks.task import Task

Algo: TypeAlias = str | Callable[..., Iteration] | None
"""A built-in algorithm's name, a user's function, or None for the problem's default."""


def task_class(problem: str) -> type[Task[Any, Any, Any]]:
    """Return a problem's subclass of `Task`."""
    return import_callable(
        f"palmrun.problems.{PROBLEMS.get(problem, CUSTOM_PROBLEM).task}", "problem"
    )


def build_task(
    problem: str, algo: Algo = None, stop: Stop | None = None, seed: int = 0, /, **settings: Any
) -> Any:
    """Return the task that the arguments of a problem's Python function describe.

    `settings` holds the `problem.*` keys, the `algo.*` keys and `fused`, without their prefixes.
    `init` may be a mapping of arrays. Any other key takes its default from `conf/`.
    """
    kind = task_class(problem)
    algo = algo or defaults.default_algorithm(problem)
    config = defaults.compose_config(problem, algo if isinstance(algo, str) else "")
    problem_keys = {k: v for k, v in settings.items() if k in kind.settings.model_fields}
    algo_keys = {k: v for k, v in settings.items() if k not in problem_keys}
    method = _build_method(problem, algo, seed, algo_keys, config)

    init = None
    if isinstance(problem_keys.get("init"), Mapping):
        init = problem_keys.pop("init")
    if init:
        problem_keys["init"] = "arrays"
    del config["problem"]["name"]
    keys = parse_settings(kind.settings, config["problem"] | problem_keys)
    return kind(keys, method, stop or Stop(**config["stop"]), seed_streams(seed), init=init)


def _build_method(
    problem: str,
    algo: str | Callable[..., Iteration],
    seed: int,
    keys: dict[str, Any],
    config: Mapping[str, Any],
) -> Method:
    if callable(algo):
        # A user's function may have a parameter of its own that is named `fused`.
        fused = "fused" in inspect.signature(algo).parameters or keys.pop("fused", True)
        name = getattr(algo, "__name__", "own")
        method = Method.for_problem(problem, keys | {"name": name, "build": algo}, seed, fused)
        method.check()
        return method
    fused = keys.pop("fused", True)
    Method.for_problem(
        problem, {"name": algo}, seed, fused
    )  # a wrong algorithm explains any wrong key
    unknown_keys = keys.keys() - config["algo"].keys()
    if unknown_keys:
        known = [key for key in [*config["problem"], *config["algo"]] if key != "name"]
        raise unknown_name_error("key", min(unknown_keys), known)
    return Method.for_problem(problem, keys | {"name": algo}, seed, fused)
