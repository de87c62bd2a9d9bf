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
    """Recover a low-rank matrix from linear measurements.

    Minimises ‖𝒜(XY) − b‖² + λ‖X‖² + λ‖Y‖² over the factors X and Y, where 𝒜 is the measurement
    operator.

    Parameters
    ----------
    A : array_like of shape (p, m, n)
        The operator: measurement k of a matrix M is the inner product ⟨A[k], M⟩.
    b : array_like of shape (p,)
        The measurements.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "apg".
    stop : Stop, default=None
        The stopping criteria. None means at most 1000 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `rank` (default 2): the rank of the factors.
        - `lam` (default None): λ, which should be larger if b is noisy. None means 1e-6 times the
          spectral norm of Σ b[k]·A[k].
        - `init` (default "svd"): "svd", "random", or the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `X`, `Y` and their product `M`. `metrics` holds `lam` and the
        `relative_error` of the measurements.

    See Also
    --------
    complete : The special case in which each measurement is one entry.
    recover_sparse : Recover a sparse vector from linear measurements.

    References
    ----------
    B. Recht, M. Fazel and P. Parrilo, "Guaranteed minimum-rank solutions of linear matrix equations
    via nuclear norm minimization", SIAM Review 52(3), 2010.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> rng = np.random.default_rng(0)
    >>> M = np.outer(rng.standard_normal(8), rng.standard_normal(8))
    >>> A = rng.standard_normal((50, 8, 8))
    >>> solution = palmrun.recover_low_rank(A, np.tensordot(A, M), rank=1)
    >>> np.allclose(solution.arrays["M"], M, atol=1e-3)
    True
    """
    task = build_task("recovery", algo, stop, seed, **settings)
    return task.run(task.validate({"A": A, "b": b})).solution
