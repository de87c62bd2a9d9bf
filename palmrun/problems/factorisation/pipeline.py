"""A factorisation from end to end: check the data, choose the start, solve, score."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from palmrun.core.arrays import Array, Blocks
from palmrun.core.driver import Observer, Result, solve
from palmrun.core.iteration import Iteration, State
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stationarity import stationarity
from palmrun.core.stop import Stop
from palmrun.core.updates import ProxLinear
from palmrun.errors import InputError
from palmrun.limits import require_numbers
from palmrun.problems import generic
from palmrun.problems.compiled import serial_blas
from palmrun.problems.factorisation import alternating, fused, starts
from palmrun.problems.factorisation.budgets import sparse_penalties
from palmrun.problems.factorisation.entries import model_at
from palmrun.problems.factorisation.hals import hals
from palmrun.problems.factorisation.model import Factorisation
from palmrun.problems.factorisation.observations import Observations, observe, relative_error
from palmrun.problems.factorisation.settings import (
    DEFAULT_RANK,
    INIT_RULES,
    MODELS,
    STOP,
    Nmf,
    SparseNmf,
)
from palmrun.problems.seeds import seed_streams
from palmrun.settings import Settings, split, unknown


@dataclass(frozen=True)
class Factorised:
    """What `factorise` returns."""

    factors: dict[str, Array]
    """X and Y with A ≈ XY; for `ntf`, A1 … AN, each with one column per component."""

    metrics: dict[str, float]
    """`relative_error` and `missing`, and where they apply `holdout_error`, `nnz_x` and `nnz_y`."""

    filled: Array | sparse.csr_array | None
    """The data with the model's values in place of NaN. None if nothing was missing."""

    run: Result


def factor_names(problem: str, order: int) -> list[str]:
    """Return the names of the factors, in the order of the data's axes."""
    return [f"A{axis + 1}" for axis in range(order)] if problem == "ntf" else ["X", "Y"]


def factorise(
    data: Any,
    problem: str = "nmf",
    algo: str | None = None,
    *,
    init: str | Sequence[ArrayLike] = INIT_RULES[0],
    stop: Stop = STOP,
    seed: int = 0,
    **settings: Any,
) -> Factorised:
    """Factor a dense or SciPy sparse matrix, or a dense tensor. NaN marks a missing entry.

    `problem` is "nmf", "sparse_nmf" or "ntf". `init` is "random", "nndsvd" or the factors in order.
    `settings` are the other `problem.*` and `algo.*` keys of the command line, such as `rank`.
    """
    if problem not in MODELS:
        raise unknown("factorisation", problem, MODELS)
    kind, algorithms = MODELS[problem]
    if (algo := algo or next(iter(algorithms))) not in algorithms:
        raise unknown(f"{problem} algorithm", algo, algorithms)
    keys, options = split(settings, kind, algorithms[algo])
    return fit(data, problem, keys, algo, options, init=init, stop=stop, seed=seed)


@serial_blas
def fit(
    array: Any,
    name: str,
    keys: Nmf,
    algo: str,
    options: Settings,
    *,
    init: str | Sequence[ArrayLike],
    stop: Stop,
    seed: int,
    observe_state: Observer | None = None,
) -> Factorised:
    """Do the work of `factorise`, on checked settings."""
    if np.ma.isMaskedArray(array):
        array = np.where(np.ma.getmaskarray(array), np.nan, np.ma.getdata(array))
    data_rng, start_rng, solver_rng = seed_streams(seed)
    seen = observe(array, keys.holdout, data_rng)
    data = seen.data
    if name != "ntf" and len(data.shape) > 2:
        raise InputError(f"problem={name} needs a matrix, not shape {data.shape}. Use problem=ntf.")
    names = factor_names(name, len(data.shape))
    start = _start(seen, init, names, keys.rank, start_rng)
    penalties = [SparseNonnegative()] * len(start)
    if isinstance(keys, SparseNmf):
        penalties = sparse_penalties(keys, data.shape, start[0].shape[1])
        if isinstance(init, str):  # into the budgets
            start = tuple(f.prox(x, 0.0) for f, x in zip(penalties, start, strict=True))
    start = tuple(np.array(x, data.dtype, order="C") for x in start)
    problem = Factorisation(data, penalties)

    method = functools.partial(_method, algo, dict(options))
    iteration = _with_caveats(method(problem, start, solver_rng), penalties)
    run = solve(_with_residual(iteration, problem, start), stop, observe=observe_state)
    run = dataclasses.replace(run, warnings=seen.warnings + run.warnings + _doubts(run, problem))
    return _scored(run, seen, array, names, isinstance(keys, SparseNmf))


def _start(
    seen: Observations,
    init: str | Sequence[ArrayLike],
    names: list[str],
    rank: int | None,
    rng: np.random.Generator,
) -> Blocks:
    shape, energy = seen.data.shape, seen.data.energy
    if not isinstance(init, str):
        if len(init) != len(names):
            raise InputError(f"The start must hold {len(names)} factors: {', '.join(names)}.")
        return starts.given_start(dict(zip(names, map(np.asarray, init), strict=True)), shape, rank)
    rank = rank or min(DEFAULT_RANK, sorted(shape)[-2])
    numbers = 4 * seen.training.size + rank * (10 * sum(shape) + 8 * rank)
    require_numbers(numbers, f"A factorisation of rank {rank}", "problem.rank")
    if init == "random":
        return starts.random_start(shape, rank, energy, rng)
    if init != "nndsvd":
        raise unknown("start", init, INIT_RULES)
    if len(shape) > 2:
        raise InputError(
            "problem.init=nndsvd needs a matrix. Use problem.init=random for a tensor."
        )
    return starts.nndsvd(seen.training, rank)


def _method(
    algo: str,
    options: dict[str, Any],
    problem: Factorisation,
    start: Blocks,
    rng: np.random.Generator,
) -> Iteration:
    if algo == "hals":
        return hals(problem, start, rng=rng, **options)
    if algo in alternating.METHODS:
        return alternating.METHODS[algo](problem, start, **options)
    if options.get("gamma") == 1 and not all(penalty.convex for penalty in problem.penalties):
        raise InputError("algo.gamma must be above 1 under a budget or an L0 penalty.")
    if algo == "palm" and options["lipschitz"] != "backtracking" and problem.is_plain:
        return fused.palm(problem, start, ProxLinear(**options))
    return generic.iterate(algo, options, problem, start)


def _with_caveats(iteration: Iteration, penalties: Sequence[SparseNonnegative]) -> Iteration:
    if len({penalty.l1 > 0 for penalty in penalties}) == 1:
        return iteration
    caveat = (
        "with L1 on one factor only, it can shrink as the other grows without bound, "
        "which the theorem excludes; give both a weight"
    )
    caveats = (*iteration.caveats, caveat)
    return dataclasses.replace(iteration, theorem=None, descends=True, caveats=caveats)


def _with_residual(iteration: Iteration, problem: Factorisation, start: Blocks) -> Iteration:
    """Give every method the same residual."""

    def residual(blocks: Blocks) -> float:
        if problem.is_plain:
            return fused.stationarity(problem, blocks)
        return stationarity(problem, blocks, start)

    def states() -> Iterator[State]:
        while True:
            state = next(iteration.states)
            blocks = tuple(map(np.asarray, state.blocks))
            measure = functools.partial(residual, blocks)
            yield dataclasses.replace(
                state, stationarity=measure, magnitude=lambda: problem.data.energy
            )

    return dataclasses.replace(iteration, states=states())


def _doubts(run: Result, problem: Factorisation) -> tuple[str, ...]:
    """Say what a given start can leave wrong with a sparse factorisation."""
    if run.objective == np.inf:
        return ("the start is over its budget, and no iteration has run",)
    if problem.is_plain or run.status != "converged":
        return ()
    x, y = (np.linalg.norm(np.asarray(block, float), axis=0) for block in run.blocks)
    if x.max() * y.max() > 100 * (x * y).max():
        return ("components are scaled very unequally in X and Y, so the stop may be early",)
    return ()


def _scored(
    run: Result, seen: Observations, array: Any, names: list[str], is_sparse_nmf: bool
) -> Factorised:
    blocks = tuple(map(np.asarray, run.blocks))
    # The objective is the misfit already, unless it holds a penalty or float32's rounding.
    is_misfit = not is_sparse_nmf and seen.data.dtype == np.float64
    misfit = 2 * run.objective if is_misfit else seen.data.misfit(blocks)
    error = relative_error(misfit, seen.data.energy)
    metrics = {"relative_error": error, "missing": len(seen.missing[0])}
    if seen.holdout:
        metrics["holdout_error"] = seen.holdout.error(blocks)
    if is_sparse_nmf:
        metrics["nnz_x"], metrics["nnz_y"] = (int(np.count_nonzero(x)) for x in blocks)
    filled = None
    if metrics["missing"]:
        convert = (
            functools.partial(sparse.csr_array, copy=True) if sparse.issparse(array) else np.array
        )
        filled = convert(array, dtype=seen.data.dtype)
        filled[seen.missing] = model_at(seen.missing, blocks)
    factors = {
        name: np.ascontiguousarray(x.T if name == "Y" else x)
        for name, x in zip(names, blocks, strict=True)
    }
    return Factorised(factors, metrics, filled, run)
