"""The Python function for `problem=feasibility`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.stop import Stop
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Solution


def intersect(
    arrays: Mapping[str, ArrayLike],
    algo: Algo = None,
    *,
    stop: Stop | None = None,
    seed: int = 0,
    **settings: Any,
) -> Solution:
    """Find a point in the intersection of two sets, by alternating projections.

    Minimises ½‖x − y‖² with x in the first set and y in the second. The sets need not be convex.

    Parameters
    ----------
    arrays : dict of array_like
        The starting point `x0`, and the sets' parameters: `A` and `b` for the affine set Ax = b,
        `lower` and `upper` for a box, and `centre` and `radius` for a ball or a sphere. A name such
        as `A1` or `centre2` applies only to that set.
    algo : str or callable, default=None
        The name of an algorithm, or a function that builds an iteration. None means "pam". "bcd" is
        von Neumann's method of alternating projections.
    stop : Stop, default=None
        The stopping criteria. None means at most 1000 iterations and a tolerance of 1e-10.
    seed : int, default=0
        The seed of the starting point and of any randomised algorithm.
    **settings
        The `problem.*` and `algo.*` keys, without their prefixes. The main ones are:

        - `first` (default "affine") and `second` (default "sphere"): the kinds of set, from
          "affine", "box", "ball", "sphere", "sparse", "rank" and "psd".
        - `radius` (default 1): the radius of a ball or a sphere.
        - `lower` (default 0) and `upper` (default 1): the bounds of a box.
        - `sparsity` (default 3): the maximum number of nonzeros in the set "sparse".
        - `rank` (default 2): the maximum rank in the set "rank".
        - `init` (default "given"): "given" starts from the projections of `x0`. The `arrays` of an
          earlier solution continue from that solution.

    Returns
    -------
    Solution
        `arrays` holds `x` and `y`, and `metrics` holds the `gap` ‖x − y‖.

    References
    ----------
    H. Attouch, J. Bolte, P. Redont and A. Soubeyran, "Alternating minimization and projection
    methods for structured nonconvex problems", Mathematics of Operations Research 35(2), 2010,
    eq. 28.

    Examples
    --------
    Intersect the line x₂ = 0.6 with the unit circle:

    >>> import palmrun
    >>> solution = palmrun.intersect({"A": [[0, 1]], "b": [0.6], "x0": [1, 0]})
    >>> solution.arrays["x"].round(3)
    array([0.8, 0.6])
    """
    named = {name: np.asarray(values) for name, values in arrays.items()}
    task = build_task("feasibility", algo, stop, seed, **settings)
    return task.run(task.validate(named)).solution
