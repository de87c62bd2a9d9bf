"""Conversions between a `Restored` and the arrays, metrics and settings of a job."""

from typing import Any

from palmrun.core.arrays import Array
from palmrun.problems.rstls.pipeline import Restored, result_arrays
from palmrun.problems.rstls.settings import INIT_RULES, RstlsKeys
from palmrun.tasks.results import Solution
from palmrun.tasks.task import Task


def read_start(task: Task[RstlsKeys, Any, Any]) -> list[Array] | None:
    """Return the given (z, u), or None for the default start."""
    init = task.read_init(INIT_RULES, ["z", "u"])
    return None if isinstance(init, str) else init


def to_solution(result: Restored, keys: RstlsKeys) -> Solution:
    """Return what every RSTLS task reports. `keys` has its defaults filled in."""
    parameters = {"lam": result.lam, "sigma": result.sigma, "form": result.form}
    trace = result.run.trace
    outer_iterations = int(trace.get("outer", trace["iteration"])[-1])
    headline = f"sigma {result.sigma:.4g}"
    if keys.sigma is None:
        headline += " (estimated)"
    if keys.prior != "patches":  # under that prior, lam only affects the start
        origin = " (chosen)" if keys.lam == "auto" else ""
        headline = f"lam {result.lam:.4g}{origin}, {headline}"
    metrics = parameters | {"outer": outer_iterations}
    return Solution(
        result.run,
        result_arrays(result),
        metrics,
        headline,
        result.seconds,
        dict(keys) | parameters,
    )
