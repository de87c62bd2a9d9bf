"""The Python function for `nmf`, `sparse_nmf` and `ntf`."""

import dataclasses
import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from palmrun import defaults
from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.core.stop import Stop
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.errors import InputError
from palmrun.problems.factorisation.settings import INIT_RULES
from palmrun.settings import unknown
from palmrun.tasks.building import Algo, build_task

MODELS = "nmf", "sparse_nmf", "ntf"


@dataclass(frozen=True)
class Factorised:
    """What `factorise` returns.

    Attributes
    ----------
    factors : dict of arrays
        X and Y with A ≈ XY; for "ntf", A1 … AN, each with one column for each component. From a
        drawn start the heaviest component is first, and all but the last factor's sum to 1.
    metrics : dict
        `relative_error` and `missing`, and where they apply `holdout_error`, `nnz_x`, `nnz_y`,
        the chosen `rank`, and the least `stability` of a component.
    filled : array, sparse array or None
        The data with the model's values in place of NaN. None if nothing was missing.
    run : Result
        The iterations. Each of its blocks has one column for each component.
    """

    factors: dict[str, Array]
    metrics: dict[str, float]
    filled: Array | sparse.csr_array | None
    run: Result


def factorise(
    data: Any,
    problem: str = "nmf",
    algo: Algo = None,
    *,
    init: str | Sequence[ArrayLike] = defaults.read("problem/nmf")["problem"]["init"],
    stop: Stop = Stop(),
    seed: int = 0,
    **settings: Any,
) -> Factorised:
    """Factor a matrix or a tensor: minimise a loss between A and XY over nonnegative factors.

    The loss is ½‖A − XY‖², or with `loss="kl"` Σ a·log(a/m) − a + m over the entries a of A and m
    of XY, or with `loss="is"` Σ a/m − log(a/m) − 1.

    Parameters
    ----------
    data : array, masked array, pandas frame or SciPy sparse array
        A. NaN and masked entries are missing.
    problem : {"nmf", "sparse_nmf", "ntf"}
        Plain NMF, NMF with budgets or penalties on the nonzeros, or a tensor of any order.
    algo : str or callable, optional
        By default "hals", or "ipalm" for "sparse_nmf".
    init : str or sequence of arrays
        "random", "nndsvd", or the factors in order.
    stop : Stop
        The budgets.
    seed : int
        Seeds the start, the held-out entries and any random method.
    **settings
        The other `problem.*` and `algo.*` keys, such as `rank`, `loss` and `starts`. `basis` may
        be an array or a frame; two frames are matched by their index.

    Returns
    -------
    Factorised
    """
    if problem not in MODELS:
        raise unknown("factorisation", problem, MODELS)
    matrix, basis = _as_matrix(data), settings.get("basis")
    if basis is not None:
        settings["basis"] = os.fspath(basis) if isinstance(basis, str | os.PathLike) else ""
    if isinstance(init, str) and init not in INIT_RULES:
        raise unknown("start", init, INIT_RULES)
    task = build_task(
        problem, algo, stop, seed, init=init if isinstance(init, str) else "", **settings
    )
    names = task.factor_names(matrix.values.shape)
    if not isinstance(init, str):
        if len(init) != len(names):
            raise InputError(f"The start must hold {len(names)} factors: {', '.join(names)}.")
        task = dataclasses.replace(task, init=dict(zip(names, init, strict=True)))
    known = _as_matrix(basis) if settings.get("basis") == "" else None
    solved = task.run(task.validate(matrix, known))
    solution = solved.solution
    factors = {name: solution.arrays[name] for name in names}
    return Factorised(factors, solution.metrics, solved.instance.filled, solution.run)


def _as_matrix(values: Any) -> Matrix:
    """A pandas frame keeps its names."""
    if np.ma.isMaskedArray(values):
        return Matrix(np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values)))
    if not hasattr(values, "columns"):
        return Matrix(values if sparse.issparse(values) else np.asarray(values))
    labels = Labels([*map(str, values.index)], [*map(str, values.columns)])
    return Matrix(np.asarray(values), labels=labels)
