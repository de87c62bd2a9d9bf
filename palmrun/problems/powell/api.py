"""The Python function for `problem=powell`."""

from typing import Any

from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.data.matrix import Matrix
from palmrun.problems.powell.model import slides_start
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def powell(
    start: ArrayLike | None = None,
    algo: Algo = None,
    *,
    stop: Stop | None = None,
    seed: int = 0,
    **settings: Any,
) -> Solution:
    """Minimise Powell's function, −x₁x₂ − x₂x₃ − x₃x₁ + Σ (|xᵢ| − 1)₊², one coordinate at a time.

    Parameters
    ----------
    start : three numbers, optional
        By default, a point from which exact steps cycle.
    algo : str or callable, optional
        "pam" by default. "bcd" shows the cycle.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `bound`.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `x`, and as `path` the point after each coordinate's step.
    """
    task = build_task("powell", algo, stop, seed, **settings)
    data = Matrix(slides_start(task.keys.epsilon) if start is None else start)
    return task.run(task.validate(data)).solution
