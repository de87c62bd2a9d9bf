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
    """Complete a matrix: minimise ‖P(XY − M)‖² + λ‖X‖² + λ‖Y‖², where P keeps the seen entries.

    Parameters
    ----------
    M : array or SciPy sparse matrix
        NaN and masked entries are missing. In a sparse matrix, only the stored ones are seen.
    algo : str or callable, optional
        "apg" by default.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `rank`, `lam` and `holdout`.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `X`, `Y` and, for dense data, `filled`.
    """
    M = M if sparse.issparse(M) else np.where(np.ma.getmaskarray(M), np.nan, np.ma.getdata(M))
    task = build_task("completion", algo, stop, seed, **settings)
    return task.run(task.validate(Matrix(M))).solution
