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
    """Separate sparse sources: minimise ½‖AYB − X‖² + λ‖Y‖₁, with A's columns in the unit ball.

    Parameters
    ----------
    mixtures : array
        X, whose shorter side counts the mixtures.
    algo : str or callable, optional
        "apg" by default.
    stop : Stop, optional
        The budgets. By default they are the problem's own.
    seed : int
        Seeds the start and any random method.
    **settings
        The `problem.*` and `algo.*` keys, such as `rank`, `lam` and `basis`.
        `init` may also be the `arrays` of an earlier solution.

    Returns
    -------
    Solution
        `arrays` holds the mixing matrix `A`, the coefficients `Y`, and the `sources` YB.
    """
    task = build_task("bss", algo, stop, seed, **settings)
    return task.run(task.validate(Matrix(np.asarray(mixtures)))).solution
