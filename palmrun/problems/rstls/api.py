"""The Python function for a linear system under `problem=rstls`."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from palmrun import defaults
from palmrun.core.arrays import Array
from palmrun.core.stop import Stop
from palmrun.data.systems import System
from palmrun.errors import InputError
from palmrun.problems.rstls.operators import Operator
from palmrun.problems.rstls.pipeline import Restored
from palmrun.problems.rstls.settings import Rstls
from palmrun.problems.rstls.task import SystemTask
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Loaded
from palmrun.tasks.task import Task

ALGO, STOP = defaults.algorithm_of("rstls"), Stop(**defaults.read("problem/rstls")["stop"])

RstlsTask = TypeVar("RstlsTask", bound=Task[Rstls, Any, Any])


def rstls(
    A: Operator,
    b: ArrayLike,
    structure: Sequence[Operator] | None = None,
    algo: Algo = ALGO,
    *,
    init: Sequence[ArrayLike] | None = None,
    stop: Stop = STOP,
    **settings: Any,
) -> Restored:
    """Solve a system whose matrix has structured errors.

    It minimises ‖(A + Σ uᵢAᵢ)z − b‖² + λσ²‖z‖² + (σ/σₑ)²‖u‖² over z and u.

    Parameters
    ----------
    A : array, SciPy sparse matrix or LinearOperator
    b : array
    structure : sequence of matrices, optional
        The Aᵢ. By default, equal entries of A share one relative error.
    algo : str or callable
    init : pair of arrays, optional
        (z, u). By default z = b and u = 0.
    stop : Stop
        The budgets. Inner steps count as iterations.
    **settings
        The other `problem.*` and `algo.*` keys, such as `lam`, `sigma` and `sigma_e`.

    Returns
    -------
    Restored

    References
    ----------
    E. Gur, S. Sabach and S. Shtern, "Convergent nested alternating minimization algorithms for
    non-convex optimization problems", 2021,
    eq. 27.
    """
    task = build_rstls_task(SystemTask, algo, init, stop, settings)
    solved = task.run(Loaded(System(A, b, None if structure is None else list(structure), ""), ""))
    return dataclasses.replace(solved.instance, run=solved.solution.run)


def build_rstls_task(
    kind: type[RstlsTask],
    algo: Algo,
    init: Sequence[ArrayLike] | None,
    stop: Stop,
    settings: dict[str, Any],
) -> RstlsTask:
    """Return the task of this class that a Python function's arguments describe."""
    if "trials" in settings or "horizon" in settings:
        raise InputError("The Monte Carlo study runs from the command line, with problem.trials.")
    if init is not None:
        if len(init) != 2:
            raise InputError("The start must be the pair (z, u).")
        settings = settings | {
            "init": {"z": unmasked("start", init[0]), "u": unmasked("start", init[1])}
        }
    return kind(**vars(build_task("rstls", algo, stop, **settings)))


def unmasked(name: str, values: ArrayLike) -> Array:
    """Refuse a mask, since the blur would spread the hidden values over their neighbours."""
    array: Array = np.ma.asanyarray(values)
    if hidden := np.count_nonzero(np.ma.getmask(array)):
        raise InputError(
            f"The {name} has {hidden} masked value(s), and deblurring cannot leave any out. "
            "Crop them off, or fill them in."
        )
    return np.asarray(array)
