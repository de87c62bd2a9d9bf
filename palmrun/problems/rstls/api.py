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
from palmrun.problems.rstls.settings import RstlsKeys
from palmrun.problems.rstls.task import SystemTask
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.results import Loaded
from palmrun.tasks.task import Task

DEFAULT_ALGO = defaults.default_algorithm("rstls")
DEFAULT_STOP = Stop(**defaults.read("problem/rstls")["stop"])

RstlsTask = TypeVar("RstlsTask", bound=Task[RstlsKeys, Any, Any])


def rstls(
    A: Operator,
    b: ArrayLike,
    structure: Sequence[Operator] | None = None,
    algo: Algo = DEFAULT_ALGO,
    *,
    init: Sequence[ArrayLike] | None = None,
    stop: Stop = DEFAULT_STOP,
    **settings: Any,
) -> Restored:
    """Solve a linear system whose matrix has structured errors.

    Regularised structured total least squares (RSTLS) minimises

        ‖(A + Σ uᵢAᵢ)z − b‖² + λσ²‖z‖² + (σ/σₑ)²‖u‖²

    over the solution z and the coefficients u of the error in A.

    Parameters
    ----------
    A : array, SciPy sparse matrix or LinearOperator of shape (m, n)
        The observed matrix. A LinearOperator needs ``rmatvec``.
    b : array of shape (m,) or (m, k)
        The right-hand side, or one in each column.
    structure : sequence of matrices of shape (m, n), default=None
        The structure matrices Aᵢ. With None, equal entries of A share one relative error.
    algo : str or callable, default="nam_ag"
        The algorithm, such as "nam_ag", "spa", "palm" or "pam", or your own method.
    init : pair of arrays, default=None
        The start (z, u). With None, z is the ridge regression solution and u = 0.
    stop : Stop, default=Stop(max_iter=25000, tol=1e-10)
        The stopping criteria. Each inner step counts as an iteration.
    **settings : dict
        The other ``problem.*`` and ``algo.*`` keys. The main ones are:

        - ``lam``, default "auto": the weight λ. "auto" chooses it by generalised
          cross-validation, or by the unbiased risk estimate if ``sigma`` is given.
        - ``sigma``, default None: the noise level σ of b. With None it is estimated.
        - ``sigma_e``, default 0.001: the expected size σₑ of the entries of u.
        - ``refine``, default True: whether to estimate u. If not, u stays zero.
        - ``bins``, default 16: the maximum number of structure matrices to derive from A.

    Returns
    -------
    Restored
        The solution ``z``, the coefficients ``u``, the parameters that were used and the ``run``.

    See Also
    --------
    deblur : The same model for a blurred image.

    References
    ----------
    E. Gur, S. Sabach and S. Shtern, "Convergent nested alternating minimization algorithms for
    non-convex optimization problems", 2021, eq. 27.

    Examples
    --------
    The true matrix differs from the observed one by 0.05 times a known matrix.

    >>> import numpy as np
    >>> import palmrun
    >>> rng = np.random.default_rng(0)
    >>> A, A1 = rng.standard_normal((2, 30, 3))
    >>> b = (A + 0.05 * A1) @ [1.0, 2.0, 3.0]
    >>> result = palmrun.rstls(A, b, [A1], lam=0.1, sigma=1e-3, sigma_e=0.05, s=10)
    >>> result.z.round(3)
    array([1., 2., 3.])
    >>> result.u.round(3)
    array([0.05])
    """
    task = build_rstls_task(SystemTask, algo, init, stop, settings)
    system = System(A, b, None if structure is None else list(structure), "")
    solved = task.run(Loaded(system, ""))
    return dataclasses.replace(solved.instance, run=solved.solution.run)


def build_rstls_task(
    task_class: type[RstlsTask],
    algo: Algo,
    init: Sequence[ArrayLike] | None,
    stop: Stop,
    settings: dict[str, Any],
) -> RstlsTask:
    """Build a task of this class from the arguments of `rstls` or `deblur`."""
    if "trials" in settings or "horizon" in settings:
        raise InputError(
            "The Monte Carlo study runs only from the command line, with problem.trials."
        )
    if init is not None:
        if len(init) != 2:
            raise InputError("The start must be the pair (z, u).")
        start = {"z": require_unmasked("start", init[0]), "u": require_unmasked("start", init[1])}
        settings = settings | {"init": start}
    return task_class(**vars(build_task("rstls", algo, stop, **settings)))


def require_unmasked(name: str, values: ArrayLike) -> Array:
    """Return a plain array. Refuse masked values, which the blur would spread to other pixels."""
    array: Array = np.ma.asanyarray(values)
    masked_count = np.count_nonzero(np.ma.getmask(array))
    if masked_count:
        raise InputError(
            f"The {name} has {masked_count} masked value(s), and deblurring cannot leave any out. "
            "Crop them off, or fill them in."
        )
    return np.asarray(array)
