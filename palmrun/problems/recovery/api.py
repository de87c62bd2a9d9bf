"""The Python function for `problem=recovery`."""

from typing import Any

from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def recover_low_rank(
    A: ArrayLike,
    b: ArrayLike,
    algo: Algo = None,
    *,
    stop: Stop | None = None,
    seed: int = 0,
    **settings: Any,
) -> Solution:
    """Recover a matrix from linear measurements: minimise ‖𝒜(XY) − b‖² + λ‖X‖² + λ‖Y‖².

    Parameters
    ----------
    A : (p, m, n) array
        The operator: measurement k of a matrix M is ⟨A[k], M⟩.
    b : (p,) array
    algo : str or callable, optional
        "apg" by default.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `rank` and `lam`.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `X`, `Y` and their product `M`.

    References
    ----------
    B. Recht, M. Fazel and P. Parrilo, "Guaranteed minimum-rank solutions of linear matrix equations
    via nuclear norm minimization", SIAM Review 52(3), 2010.
    """
    task = build_task("recovery", algo, stop, seed, **settings)
    return task.run(task.validate({"A": A, "b": b})).solution
