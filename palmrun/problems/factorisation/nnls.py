"""Exact nonnegative least squares, row by row: minimise ½·x·gram·xᵀ − cross·xᵀ over x ≥ 0."""

import numpy as np

from palmrun.core.arrays import Array, epsilon
from palmrun.jit.compiler import compiled
from palmrun.jit.threads import in_threads

ROWS = 128
SLOPE_TOLERANCE = 1e-12  # of a row's largest right-hand side; less is rounding, and would cycle


def nnls(
    gram: Array, cross: Array, x: Array, weight: float = 0.0, *, pivoting: bool = True
) -> Array:
    """Return the minimiser with (weight/2)‖· − x‖² added, starting from the support of x.

    `pivoting` is Kim and Park's block principal pivoting; otherwise Lawson and Hanson's active set.
    A further proximal weight, at the rounding error of `gram`, keeps a singular problem solvable.
    """
    diagonal = gram.diagonal().astype(np.float64)
    weights = weight + 4 * len(gram) * epsilon(gram) * diagonal
    # Solve in units in which the diagonal is 1, so that one tolerance suits every column.
    unit = np.sqrt(np.where(diagonal + weights > 0, diagonal + weights, 1))
    system = gram / np.outer(unit, unit)
    np.fill_diagonal(system, 1)
    answer = np.ascontiguousarray(np.maximum(x, 0) * unit)
    pull = np.ascontiguousarray((cross + np.where(diagonal + weights > 0, weights, 1) * x) / unit)
    method = _pivot if pivoting else _active_set
    in_threads(
        lambda first: method(system, pull[first : first + ROWS], answer[first : first + ROWS]),
        range(0, len(x), ROWS),
    )
    return (answer / unit).astype(x.dtype)


@compiled
def _solve_free(system: Array, pull: Array, free: Array, out: Array, lower: Array) -> None:
    """Minimise over the `free` entries with the rest at zero, by a Cholesky factor in `lower`."""
    places = np.flatnonzero(free)
    forward = np.empty(len(places))
    for i in range(len(places)):
        for j in range(i + 1):
            total = system[places[i], places[j]]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = total / lower[j, j] if j < i else np.sqrt(max(total, 1e-16))
        total = pull[places[i]]
        for k in range(i):
            total -= lower[i, k] * forward[k]
        forward[i] = total / lower[i, i]
    out[:] = 0
    for i in range(len(places) - 1, -1, -1):
        out[places[i]] = value = forward[i] / lower[i, i]
        for k in range(i):
            forward[k] -= lower[i, k] * value


@compiled
def _descent(system: Array, pull: Array, x: Array, k: int) -> float:
    """Return the negative gradient's k-th entry."""
    total = pull[k]
    for j in range(len(x)):
        total -= system[k, j] * x[j]
    return total


@compiled
def _pivot(system: Array, pulls: Array, rows: Array) -> None:
    """Swap every entry that breaks its optimality condition, while that lowers their number.

    After three swaps that do not, the row goes to the active set method, which cannot cycle.
    """
    rank = len(system)
    lower, trial, wrong = np.empty((rank, rank)), np.empty(rank), np.empty(rank, np.bool_)
    for i in range(len(rows)):
        pull, free = pulls[i], rows[i] > 0
        tolerance = SLOPE_TOLERANCE * np.abs(pull).max()
        fewest, patience = rank + 1, 3
        while fewest > 0 and patience >= 0:
            _solve_free(system, pull, free, trial, lower)
            count = 0
            for k in range(rank):
                wrong[k] = trial[k] < 0 if free[k] else _descent(system, pull, trial, k) > tolerance
                free[k] ^= wrong[k]
                count += wrong[k]
            fewest, patience = (count, 3) if count < fewest else (fewest, patience - 1)
        if fewest > 0:
            _active_set(system, pulls[i : i + 1], rows[i : i + 1])
        else:
            for k in range(rank):
                rows[i, k] = trial[k]


@compiled
def _active_set(system: Array, pulls: Array, rows: Array) -> None:
    """Walk towards the free minimiser until an entry hits zero; once there, free the steepest."""
    rank = len(system)
    lower, trial = np.empty((rank, rank)), np.empty(rank)
    for i in range(len(rows)):
        pull, x, free = pulls[i], rows[i], rows[i] > 0
        for _ in range(10 * rank):  # every step descends, so this only ends a loop in rounding
            _solve_free(system, pull, free, trial, lower)
            share, blocking = 1.0, -1
            for k in range(rank):
                if trial[k] < 0 and x[k] / (x[k] - trial[k]) < share:
                    share, blocking = x[k] / (x[k] - trial[k]), k
            for k in range(rank):
                x[k] = max(x[k] + share * (trial[k] - x[k]), 0.0)
            if blocking >= 0:
                x[blocking], free[blocking] = 0, False
                continue
            steepest, entering = SLOPE_TOLERANCE * np.abs(pull).max(), -1
            for k in range(rank):
                slope = 0.0 if free[k] else _descent(system, pull, x, k)
                if slope > steepest:
                    steepest, entering = slope, k
            if entering < 0:
                break
            free[entering] = True
