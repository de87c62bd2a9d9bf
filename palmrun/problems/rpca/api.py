"""The Python function for `problem=rpca`."""

from typing import Any

from palmrun.core.stop import Stop
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.checks import to_matrix
from palmrun.tasks.results import Solution


def robust_pca(
    A: Any, algo: Algo = None, *, stop: Stop | None = None, seed: int = 0, **settings: Any
) -> Solution:
    """Split a matrix into a low-rank part and sparse outliers.

    Minimises ½‖XY + S − A‖² + (μ/2)(‖X‖² + ‖Y‖²) + g(S), where g is a sparsity penalty with the
    weight λ. With the L1 penalty and a rank that is high enough, the minimum is that of stable
    principal component pursuit, which penalises the nuclear norm of XY.

    Parameters
    ----------
    A : array_like of shape (m, n)
        The data. NaN and masked entries are missing.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "apg".
    stop : Stop, default=None
        The stopping criteria. None means at most 1000 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `rank` (default None): an upper bound on the rank. None means 5, but at most a quarter of
          min(m, n).
        - `penalty` (default "l1"): g, which is "l1", "mcp", "lhalf" or "l0".
        - `lam` (default None): λ. None treats a residual above 3σ as an outlier, where σ is the
          estimated noise level.
        - `ridge` (default None): μ. None means σ(√m + √n).
        - `init` (default "robust"): "robust", "random", or the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `X`, `Y`, their product `L`, and `S`. `metrics` holds `outlier_fraction`,
        `lam`, `ridge` and the `relative_error` of L + S.

    See Also
    --------
    complete : Fit a low-rank matrix to data without outliers.

    References
    ----------
    E. J. Candès, X. Li, Y. Ma and J. Wright, "Robust principal component analysis?", Journal of the
    ACM 58(3), 2011.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> A = np.outer(np.linspace(1, 2, 10), np.linspace(1, 3, 12))
    >>> A[2, 5] += 50
    >>> S = palmrun.robust_pca(A, rank=1).arrays["S"]
    >>> np.argwhere(np.abs(S) > 0.1).tolist(), round(float(S[2, 5]))
    ([[2, 5]], 50)
    """
    task = build_task("rpca", algo, stop, seed, **settings)
    return task.run(task.validate(to_matrix(A))).solution
