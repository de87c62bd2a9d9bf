"""The Python function for `problem=sensing`."""

from typing import Any

from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def recover_sparse(
    A: ArrayLike,
    b: ArrayLike,
    algo: Algo = None,
    *,
    stop: Stop | None = None,
    seed: int = 0,
    **settings: Any,
) -> Solution:
    """Find a sparse solution of Ax = b, by minimising Σ((|xᵢ| + ε)·e^yᵢ − yᵢ) over x and y.

    Parameters
    ----------
    A : (m, n) array
    b : (m,) array
        The equations are met exactly, so it should hold no noise.
    algo : str or callable, optional
        "pam" by default. "reweighted" takes exact steps, and "l1" only minimises ‖x‖₁.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `epsilon`.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `x` and the `weights` e^y.

    References
    ----------
    H. Attouch, J. Bolte, P. Redont and A. Soubeyran, "Alternating minimization and projection
    methods for structured nonconvex problems", Mathematics of Operations Research 35(2), 2010,
    Example 2.
    """
    task = build_task("sensing", algo, stop, seed, **settings)
    return task.run(task.validate({"A": A, "b": b})).solution
