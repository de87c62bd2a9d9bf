"""The Python function for `problem=completion`."""

from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.stop import Stop
from palmrun.data.matrix import Matrix
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def complete(
    M: Any, algo: Algo = None, *, stop: Stop | None = None, seed: int = 0, **settings: Any
) -> Solution:
    """Fill in the missing entries of a low-rank matrix.

    Minimises ‖P(XY − M)‖² + λ‖X‖² + λ‖Y‖² over the factors X and Y, where P keeps the observed
    entries and sets the others to zero.

    Parameters
    ----------
    M : array_like or sparse matrix of shape (m, n)
        NaN and masked entries are missing. In a sparse matrix, only stored entries are observed.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "apg".
    stop : Stop, default=None
        The stopping criteria. None means at most 1000 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `rank` (default None): the rank of the fit. None means 5, but at most half of min(m, n).
        - `lam` (default "auto"): λ. "auto" selects it on a held-out tenth of the entries.
        - `holdout` (default 0): the fraction of the entries to leave out of the fit and score.
        - `standardise` (default False): whether to give each column zero mean and unit variance.
        - `init` (default "svd"): "svd", "random", or the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `X`, `Y` and, for dense data, `filled`, which is M with its missing entries
        estimated. `metrics` holds `relative_error`, `lam` and the number of `missing` entries.

    See Also
    --------
    recover_low_rank : Recover a low-rank matrix from general linear measurements.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> M = np.outer([1.0, 2, 3, 4], [1.0, 2, 3, 4])
    >>> M[1, 2] = np.nan
    >>> solution = palmrun.complete(M, rank=1, lam=1e-6)
    >>> print(f"{solution.arrays['filled'][1, 2]:.1f}")
    6.0
    """
    if not sparse.issparse(M):
        M = np.where(np.ma.getmaskarray(M), np.nan, np.ma.getdata(M))
    task = build_task("completion", algo, stop, seed, **settings)
    return task.run(task.validate(Matrix(M))).solution
