"""The Python function for `problem=correlation`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from palmrun.core.stop import Stop
from palmrun.data.matrix import Matrix
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def nearest_correlation(
    C: ArrayLike, algo: Algo = None, *, stop: Stop | None = None, seed: int = 0, **settings: Any
) -> Solution:
    """Find the nearest correlation matrix of low rank.

    Minimises the Frobenius norm ‖XXᵀ − C‖ over the matrices X with `rank` columns and unit rows.
    The algorithm alternates between X and an unconstrained copy Y, coupled by (ρ/2)‖X − Y‖².

    Parameters
    ----------
    C : array_like of shape (n, n)
        The matrix to approximate. One triangle may be left as NaN or zero.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "pam".
    stop : Stop, default=None
        The stopping criteria. None means at most 1000 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `rank` (default None): the rank of the result. None means 3.
        - `rho` (default None): ρ. None means a tenth of the spectral norm of the start's residual.
        - `init` (default "pca"): "pca", "random", or the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `X`, `Y` and the `correlation` XXᵀ. `metrics` holds its `distance` from C,
        and for comparison `distance_pca`, the distance that principal components reach.

    References
    ----------
    H. Attouch, J. Bolte, P. Redont and A. Soubeyran, "Alternating minimization and projection
    methods for structured nonconvex problems", Mathematics of Operations Research 35(2), 2010,
    Example 1.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> C = [[1.0, 0.9, 0.7], [0.9, 1.0, 0.3], [0.7, 0.3, 1.0]]
    >>> nearest = palmrun.nearest_correlation(C, rank=2).arrays["correlation"]
    >>> np.diag(nearest)
    array([1., 1., 1.])
    >>> int(np.linalg.matrix_rank(nearest, tol=1e-8))
    2
    """
    if not sparse.issparse(C):
        C = np.asarray(C)
    task = build_task("correlation", algo, stop, seed, **settings)
    return task.run(task.validate(Matrix(C))).solution
