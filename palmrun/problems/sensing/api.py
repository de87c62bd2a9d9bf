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
    """Find a sparse solution of Ax = b, by reweighted L1 minimisation.

    Minimises Σ ((abs(xᵢ) + ε)·exp(yᵢ) − yᵢ) over x and y, subject to Ax = b. The step on x is a
    weighted L1 problem, and the step on y updates its weights.

    Parameters
    ----------
    A : array_like of shape (m, n)
        The measurement matrix.
    b : array_like of shape (m,)
        The measurements. The equations are satisfied exactly, so b should be free of noise.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "pam".
        "reweighted" takes exact steps, and "l1" only minimises ‖x‖₁.
    stop : Stop, default=None
        The stopping criteria. None means at most 50 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `epsilon` (default None): ε. None means a tenth of the typical size of a nonzero.
        - `init` (default "l1"): "l1" starts from the solution with the smallest L1 norm. The
          `arrays` of an earlier solution continue from that solution.

    Returns
    -------
    Solution
        `arrays` holds `x` and the `weights` exp(y). `metrics` holds `epsilon` and the number of
        `nonzeros` in x.

    See Also
    --------
    recover_low_rank : Recover a low-rank matrix from linear measurements.

    References
    ----------
    H. Attouch, J. Bolte, P. Redont and A. Soubeyran, "Alternating minimization and projection
    methods for structured nonconvex problems", Mathematics of Operations Research 35(2), 2010,
    Example 2.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> A = np.random.default_rng(0).standard_normal((15, 30))
    >>> x = np.zeros(30)
    >>> x[[3, 17]] = 1.0, -2.0
    >>> solution = palmrun.recover_sparse(A, A @ x)
    >>> np.allclose(solution.arrays["x"], x, atol=1e-5)
    True
    """
    task = build_task("sensing", algo, stop, seed, **settings)
    return task.run(task.validate({"A": A, "b": b})).solution
