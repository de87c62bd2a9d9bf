"""The Python function for `problem=correlation`."""

from typing import Any

from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.data.matrix import Matrix
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def nearest_correlation(
    C: ArrayLike, algo: Algo = None, *, stop: Stop | None = None, seed: int = 0, **settings: Any
) -> Solution:
    """Find the nearest correlation matrix of low rank: minimise ‖XXᵀ − C‖ over X with unit rows.

    Parameters
    ----------
    C : (n, n) array
        Whole, or as one triangle.
    algo : str or callable, optional
        "pam" by default.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `rank`.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `X` and the `correlation` XXᵀ, and `metrics` its `distance` from C.

    References
    ----------
    H. Attouch, J. Bolte, P. Redont and A. Soubeyran, "Alternating minimization and projection
    methods for structured nonconvex problems", Mathematics of Operations Research 35(2), 2010,
    Example 1.
    """
    task = build_task("correlation", algo, stop, seed, **settings)
    return task.run(task.validate(Matrix(C))).solution
