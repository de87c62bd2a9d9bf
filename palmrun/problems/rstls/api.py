"""The Python function for a linear system under `problem=rstls`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun import defaults
from palmrun.core.arrays import Array
from palmrun.core.stop import Stop
from palmrun.errors import InputError
from palmrun.problems.rstls.operators import Operator
from palmrun.problems.rstls.pipeline import Restored, run_case
from palmrun.problems.rstls.settings import Rstls
from palmrun.problems.rstls.system import system_case
from palmrun.tasks.method import Method
from palmrun.tasks.task import Algo, configured

ALGO, STOP = defaults.algorithm_of("rstls"), Stop(**defaults.read("problem/rstls")["stop"])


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
    keys, method = keys_and_method(algo, settings)
    return run_case(lambda: system_case(A, b, structure, keys, start_of(init)), method, stop)


def keys_and_method(algo: Algo, settings: dict[str, Any]) -> tuple[Rstls, Method]:
    """Return what a Python function's arguments describe."""
    if "trials" in settings or "horizon" in settings:
        raise InputError("The Monte Carlo study runs from the command line, with problem.trials.")
    task = configured("rstls", algo, **settings)
    return task.keys, task.method


def start_of(init: Sequence[ArrayLike] | None) -> list[Array] | None:
    """Return a given (z, u) as arrays."""
    if init is not None and len(init) != 2:
        raise InputError("The start must be the pair (z, u).")
    return None if init is None else [unmasked("start", each) for each in init]


def unmasked(name: str, values: ArrayLike) -> Array:
    """Refuse a mask, since the blur would spread the hidden values over their neighbours."""
    array: Array = np.ma.asanyarray(values)
    if hidden := np.count_nonzero(np.ma.getmask(array)):
        raise InputError(
            f"The {name} has {hidden} masked value(s), and deblurring cannot leave any out. "
            "Crop them off, or fill them in."
        )
    return np.asarray(array)
