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
    """Learn a dictionary in which the signals have sparse codes.

    Minimises ½‖Y − DCᵀ‖² + penalty(C) over the dictionary D and the codes C, with a constraint on
    the norms of the atoms. By default the penalty limits the number of nonzeros in each code.

    Parameters
    ----------
    signals : array_like of shape (n, p)
        The matrix Y, with one signal in each column.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "alg2". Others
        include "alg3", "palm", "pam" and "ksvd".
    stop : Stop, default=None
        The stopping criteria. None means at most 200 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `atoms` (default None): the number of atoms. None means 2n, but at most half of p.
        - `sparsity` (default None): the maximum number of nonzeros in a code. With no penalty,
          None means n/16, but at least 3.
        - `penalty` (default None): "l0" or "l1". None means "l0" if `lam` is given.
        - `lam` (default None): the weight of the penalty. None derives it from the signals' norms.
        - `constraint` (default None): "sphere" or "ball" for each atom, or "frobenius" for all of
          D. None means "ball" with the L1 penalty, and otherwise "sphere".
        - `mu` (default 0): the weight of a penalty on the atoms' inner products.
        - `init` (default "ksvd"): "ksvd", "random", or the `arrays` of an earlier solution.
        - `learn` (default True): False keeps the dictionary in `init` and only codes the signals.

    Returns
    -------
    Solution
        `arrays` holds `D`, with an atom in each column, and `C`, with a row for each signal.
        `metrics` holds `relative_error`, `coherence` and the mean number of `nonzeros` in a code.

    See Also
    --------
    classify : Learn a dictionary together with a linear classifier.
    denoise : Denoise an image with a dictionary learned from its patches.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    eq. 14.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> signals = np.random.default_rng(0).standard_normal((8, 100))
    >>> solution = palmrun.learn_dictionary(signals, atoms=12, sparsity=2, stop=palmrun.Stop(10))
    >>> solution.arrays["D"].shape, solution.arrays["C"].shape
    ((8, 12), (100, 12))
    >>> int(np.count_nonzero(solution.arrays["C"], axis=1).max())
    2
    """
    task = build_task("dictionary", algo, stop, seed, **settings)
    return task.run(task.validate(Matrix(np.asarray(signals)))).solution
