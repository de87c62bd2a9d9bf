"""The Python function for `problem=onmf`."""

from typing import Any

from palmrun.core.stop import Stop
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.checks import to_matrix
from palmrun.tasks.results import Solution


def orthogonal_nmf(
    A: Any, algo: Algo = None, *, stop: Stop | None = None, seed: int = 0, **settings: Any
) -> Solution:
    """Factorise a nonnegative matrix with nearly orthonormal weights, which clusters its columns.

    Minimises ½‖A − XY‖² + (λ/2)‖YYᵀ − I‖² over nonnegative X and Y.

    Parameters
    ----------
    A : array_like or sparse matrix of shape (m, n)
        The data, with one sample in each column. NaN and masked entries are missing.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "apg".
    stop : Stop, default=None
        The stopping criteria. None means at most 1000 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `rank` (default None): the number of clusters. None means 5, or n if that is smaller.
        - `lam` (default None): λ. None means 0.1·‖A‖²/rank.
        - `init` (default "clusters"): "clusters", "random", or the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `X`, `Y` and `clusters`, which is each column's largest component, counted
        from 1, or 0 if it has none. `metrics` holds `relative_error`, `lam` and
        `orthogonality_error`, which is ‖YYᵀ − I‖.

    See Also
    --------
    factorise : NMF without the orthogonality penalty.
    bmme : A method for this problem that needs no line search on the objective.

    References
    ----------
    L. T. K. Hien, D. N. Phan, N. Gillis, M. Ahookhosh and P. Patrinos, "Block Bregman majorization
    minimization with extrapolation", SIAM Journal on Mathematics of Data Science 4(1), 2022.

    Examples
    --------
    >>> import palmrun
    >>> A = [[1.0, 0.1, 2.0, 0.0], [0.0, 3.0, 0.2, 1.0]]
    >>> clusters = palmrun.orthogonal_nmf(A, rank=2).arrays["clusters"]
    >>> (clusters == clusters[0]).tolist()
    [True, False, True, False]
    """
    task = build_task("onmf", algo, stop, seed, **settings)
    return task.run(task.validate(to_matrix(A))).solution
