"""The Python function for `nmf`, `sparse_nmf` and `ntf`."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike
from scipy import sparse

from palmrun import defaults
from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.core.stop import Stop
from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.matrix import Matrix
from palmrun.data.objects import read_object
from palmrun.errors import InputError
from palmrun.problems.factorisation.settings import INIT_RULES
from palmrun.settings import unknown_name_error
from palmrun.tasks.building import Algo, build_task
from palmrun.tasks.checks import to_matrix

MODELS = "nmf", "sparse_nmf", "ntf"


@dataclass(frozen=True)
class Factorised:
    """The result of `factorise`.

    Attributes
    ----------
    factors : dict of str to ndarray
        "X" and "Y", with A ≈ XY. For "ntf" they are "A1" to "AN", each with one column for each
        component. Unless a start or a basis was given, the components are sorted by decreasing
        weight, and the columns of every factor but the last sum to 1. An L1 penalty sets its own
        scale, which is kept.
    metrics : dict of str to float
        `relative_error` and the number of `missing` entries. Where they apply, also
        `holdout_error`, `nnz_x`, `nnz_y`, the selected `rank`, the number of `starts` and the
        lowest `stability` of a component.
    filled : ndarray, sparse array or None
        The data with the model's values in place of NaN. None if no entry was missing, or if the
        data was read in chunks.
    run : Result
        The solver's status, trace and warnings. Each block has one column for each component.

    See Also
    --------
    factorise : Compute the factorisation.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> A = np.array([[1.0, 2.0], [2.0, 4.0], [3.0, np.nan]])
    >>> result = palmrun.factorise(A, rank=1)
    >>> result.metrics["missing"]
    1
    >>> round(float(result.filled[2, 1]), 1)
    6.0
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
    init: str | Sequence[ArrayLike | None] = defaults.read("problem/nmf")["problem"]["init"],
    stop: Stop = Stop(),
    seed: int = 0,
    dask_scheduler: Any = None,
    **settings: Any,
) -> Factorised:
    """Factorise a matrix or a tensor into nonnegative factors.

    For a matrix A, it minimises a loss between A and XY over X ≥ 0 and Y ≥ 0. A tensor is modelled
    as a sum of nonnegative outer products (the CP model). With a for an observed entry of A and m
    for the model's value there, the losses are:

    - "frobenius": ½ Σ (a − m)², which is least squares.
    - "kl": Σ a·log(a/m) − a + m, the Kullback-Leibler divergence, for counts.
    - "is": Σ a/m − log(a/m) − 1, the Itakura-Saito divergence, for power spectra.

    Parameters
    ----------
    data : array_like, masked array, DataFrame, sparse array, Dask array or AnnData
        The matrix or tensor A. NaN and masked entries are treated as missing. A Dask array is read
        in chunks, and so is an AnnData object that is backed by a file or by Dask. As for an
        .h5ad file, A is the transpose of its X, with a row for each gene.
    problem : {"nmf", "sparse_nmf", "ntf"}, default="nmf"
        NMF, NMF with limits or penalties on the nonzeros, or the factorisation of a tensor of any
        order.
    algo : str or callable, default=None
        The algorithm, such as "hals", "palm" or "mu", or your own method. None selects "hals", or
        "ipalm" for "sparse_nmf".
    init : {"random", "nndsvd"} or sequence of array_like, default="random"
        The initialisation method, or the initial factors in order. "nndsvd" needs a matrix.
    stop : Stop, default=Stop()
        The stopping criteria.
    seed : int, default=0
        The seed of the initial factors, the held-out entries and any randomised algorithm.
    dask_scheduler : str or dask.distributed.Client, default=None
        The cluster whose workers hold the data of "nmf" or "sparse_nmf". None uses this machine's
        threads, unless `data` has been persisted on a cluster.
    **settings
        Any other `problem.*` or `algo.*` key, without its prefix. The main ones are:

        - ``rank=None``: the number of components, or "auto" to select it on held-out entries.
          None takes the rank of `init`, or else 10 if the data is large enough.
        - ``loss="frobenius"``: the loss, as above.
        - ``starts=1``: the number of starts, of which the best is kept.
        - ``holdout=0.0``: the fraction of the observed entries that is held out and scored.
        - ``normalise=None``: "rows" or "columns" scales those to the same mean for the fit.
        - ``basis=None``: a fixed X, as an array, a DataFrame or a path. If both it and `data`
          have labels, they are matched by label along either axis. For "ntf" it is an earlier
          result's `factors` or folder, and only the samples' factor is fitted.
        - ``sample_axis=None``: for "ntf" with a basis, the axis of the samples, counted from 1.

        "sparse_nmf" also takes these. With no limit or penalty, `density_x` is 0.25.

        - ``density_x=None``, ``density_y=None``: the largest fraction of nonzeros in X and in Y.
        - ``sparsity_x=None``, ``sparsity=None``: the most nonzeros in a column of X and of Y.
        - ``penalty="l0"``, ``lam=0.0``: a penalty on both factors, "l0" or "l1", and its weight.

    Returns
    -------
    Factorised
        The factors, the metrics of the fit, the imputed data and the solver's result.

    See Also
    --------
    palmrun.estimators.NMF : NMF with scikit-learn's interface.

    References
    ----------
    N. Gillis and F. Glineur, "Accelerated multiplicative updates and hierarchical ALS algorithms
    for nonnegative matrix factorization", Neural Computation 24(4), 2012.

    A. M. S. Ang and N. Gillis, "Accelerating nonnegative matrix factorization algorithms using
    extrapolation", Neural Computation 31(2), 2019.

    J. Bolte, S. Sabach and M. Teboulle, "Proximal alternating linearized minimization for nonconvex
    and nonsmooth problems", Mathematical Programming 146, 2014.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> rng = np.random.default_rng(0)
    >>> A = rng.random((20, 2)) @ rng.random((2, 15))
    >>> result = palmrun.factorise(A, rank=2)
    >>> result.factors["X"].shape, result.factors["Y"].shape
    ((20, 2), (2, 15))
    >>> result.metrics["relative_error"] < 1e-3
    True
    """
    if problem not in MODELS:
        raise unknown_name_error("factorisation", problem, MODELS)
    if problem == "ntf" and dask_scheduler:
        raise InputError("dask_scheduler applies to nmf and sparse_nmf, not to ntf.")
    matrix = read_object(data) or to_matrix(data)
    if problem == "ntf" and isinstance(matrix.values, ChunkedArray):
        matrix = dataclasses.replace(matrix, values=matrix.values.load())
    basis = settings.get("basis")
    if isinstance(basis, str | os.PathLike):
        settings["basis"] = os.fspath(basis)
    elif basis is not None:
        settings["basis"] = ""  # the key holds only a path, so the array is passed separately
    if isinstance(init, str) and init not in INIT_RULES:
        raise unknown_name_error("start", init, INIT_RULES)
    rule = init if isinstance(init, str) else ""
    task = build_task(problem, algo, stop, seed, init=rule, **settings)
    task = dataclasses.replace(task, scheduler=dask_scheduler)
    names = task.factor_names(matrix.values.shape)
    if not isinstance(init, str):
        if len(init) != len(names):
            raise InputError(f"The start must hold {len(names)} factors: {', '.join(names)}.")
        if all(factor is None for factor in init):
            raise InputError("The start must hold at least one factor that is not None.")
        given = {name: x for name, x in zip(names, init, strict=True) if x is not None}
        task = dataclasses.replace(task, init=given)
    given_basis: list[Matrix | None] = []
    if basis is not None and settings["basis"] == "":
        if isinstance(basis, Mapping):
            basis = [basis.get(name) for name in names]
        elif problem != "ntf":
            basis = [basis]
        given_basis = [None if factor is None else to_matrix(factor) for factor in basis]
    solved = task.run(task.validate(matrix, given_basis))
    solution = solved.solution
    factors = {name: solution.arrays[name] for name in names}
    return Factorised(factors, solution.metrics, solved.instance.filled, solution.run)
