"""The Python function for `problem=dictionary`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.data.matrix import Matrix
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def learn_dictionary(
    signals: ArrayLike,
    algo: Algo = None,
    *,
    stop: Stop | None = None,
    seed: int = 0,
    **settings: Any,
) -> Solution:
    """Learn a dictionary: minimise ½‖Y − DCᵀ‖² + penalty(C), with the atoms under a constraint.

    Parameters
    ----------
    signals : (n, p) array
        Y, with a signal in each column.
    algo : str or callable, optional
        "alg2" by default.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `atoms`, `sparsity` and `lam`.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `D`, with an atom in each column, and `C`, with a row for each signal.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    eq. 14.
    """
    task = build_task("dictionary", algo, stop, seed, **settings)
    return task.run(task.validate(Matrix(np.asarray(signals)))).solution
