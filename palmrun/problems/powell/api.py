"""The Python function for `problem=powell`."""

from typing import Any

from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.data.matrix import Matrix
from palmrun.problems.powell.model import cycling_start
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
    """Minimise Powell's function, one coordinate at a time.

    The function is −x₁x₂ − x₂x₃ − x₃x₁ + Σ max(abs(xᵢ) − 1, 0)². Exact coordinate descent can cycle
    on it without approaching a stationary point. A proximal term prevents that.

    Parameters
    ----------
    start : array_like of shape (3,), default=None
        The starting point. None means a point from which exact steps cycle.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "pam". "bcd"
        takes exact steps, and shows the cycle.
    stop : Stop, default=None
        The stopping criteria. None means a tolerance of 1e-6 and at most 1000 sweeps, or 12 for
        "bcd".
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `epsilon` (default 0.5): the distance of the default start from the cycle.
        - `bound` (default 2, or None for "bcd"): the bound on each coordinate's magnitude. With
          None, the function is unbounded below.
        - `init` (default "slides"): "slides" uses `start`. The `arrays` of an earlier solution
          continue from that solution.

    Returns
    -------
    Solution
        `arrays` holds the final point `x`, and in `path` the point after each coordinate's step.

    See Also
    --------
    bcd : Exact block coordinate descent, for any problem.
    pam : Proximal alternating minimisation, for any problem.

    References
    ----------
    M. J. D. Powell, "On search directions for minimization algorithms", Mathematical Programming 4,
    1973, pp. 193-201.

    Examples
    --------
    >>> import palmrun
    >>> print(palmrun.powell().run.status)
    converged
    >>> print(palmrun.powell(algo="bcd").run.status)
    max_iter
    """
    task = build_task("powell", algo, stop, seed, **settings)
    if start is None:
        start = cycling_start(task.keys.epsilon)
    loaded = task.validate(Matrix(start))
    return task.run(loaded).solution
