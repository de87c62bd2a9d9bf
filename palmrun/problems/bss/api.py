"""The Python function for `problem=bss`."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.data.matrix import Matrix
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def separate(
    mixtures: ArrayLike,
    algo: Algo = None,
    *,
    stop: Stop | None = None,
    seed: int = 0,
    **settings: Any,
) -> Solution:
    """Separate sparse sources from their linear mixtures.

    Minimises ½‖AYB − X‖² + λ‖Y‖₁ over the mixing matrix A, whose columns lie in the unit ball, and
    the coefficients Y of the sources in the basis B.

    Parameters
    ----------
    mixtures : array_like of shape (n_mixtures, n_samples)
        The matrix X. It is transposed if it has more rows than columns.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "apg".
    stop : Stop, default=None
        The stopping criteria. None means at most 1000 iterations and a tolerance of 1e-6.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `rank` (default None): the number of sources. None means one for each mixture.
        - `lam` (default None): λ. None means the estimated noise level, or a weight that shrinks
          the sources only slightly.
        - `basis` (default "identity"): "identity", "dct", or a file with an atom in each row.
        - `centre` (default False): whether to subtract each mixture's median first.
        - `init` (default "clusters"): "clusters", "random", or the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds the mixing matrix `A`, the coefficients `Y` and the `sources` YB.
        `metrics` holds `relative_error`, `lam` and the `density` of Y.

    See Also
    --------
    learn_dictionary : Learn a dictionary in which signals have sparse codes.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> rng = np.random.default_rng(0)
    >>> sources = rng.standard_normal((2, 200)) * (rng.random((2, 200)) < 0.1)
    >>> mixtures = np.array([[1.0, 0.4], [-0.3, 1.0]]) @ sources
    >>> solution = palmrun.separate(mixtures)
    >>> solution.arrays["sources"].shape
    (2, 200)
    >>> bool(solution.metrics["relative_error"] < 0.1)
    True
    """
    task = build_task("bss", algo, stop, seed, **settings)
    return task.run(task.validate(Matrix(np.asarray(mixtures)))).solution
