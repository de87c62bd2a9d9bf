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
    """Find a point that two sets share, by minimising ½‖x − y‖² with x in one and y in the other.

    Parameters
    ----------
    arrays : dict of arrays
        The start `x0`, and what describes the sets: `A` and `b`, `lower` and `upper`, or `centre`
        and `radius`. A name such as `A1` or `centre2` serves one set alone.
    algo : str or callable, optional
        "pam" by default. "bcd" is von Neumann's method of alternating projections.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `first` and `second`, the kinds of set.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds `x` and `y`, and `metrics` their `gap`.

    References
    ----------
    H. Attouch, J. Bolte, P. Redont and A. Soubeyran, "Alternating minimization and projection
    methods for structured nonconvex problems", Mathematics of Operations Research 35(2), 2010,
    eq. 28.
    """
    named = {name: np.asarray(values) for name, values in arrays.items()}
    task = build_task("feasibility", algo, stop, seed, **settings)
    return task.run(task.validate(named)).solution
