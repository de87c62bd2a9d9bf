"""Exact nonnegative least squares, row by row: minimise ½·x·gram·xᵀ − cross·xᵀ over x ≥ 0."""

import numpy as np

from palmrun.core.arrays import Array, epsilon
from palmrun.jit.compiler import compiled
from palmrun.jit.threads import map_in_threads

BATCH_ROWS = 128
# Relative to a row's largest right-hand side. A smaller gradient is rounding error, and would
# make the methods cycle.
GRADIENT_TOLERANCE = 1e-12


def nnls(
    gram: Array, cross: Array, x: Array, weight: float = 0.0, *, pivoting: bool = True
) -> Array:
    """Return the minimiser with (weight/2)‖· − x‖² added, starting from the support of x.

    `pivoting` selects Kim and Park's block principal pivoting, and otherwise Lawson and Hanson's
    active-set method is used. An extra proximal weight, at the rounding error of `gram`, keeps a
    singular problem solvable.
    """
    diagonal = gram.diagonal().astype(np.float64)
    weights = weight + 4 * len(gram) * epsilon(gram) * diagonal
    is_positive = diagonal + weights > 0
    # Scale to a unit diagonal, so that one tolerance suits every column.
    scales = np.sqrt(np.where(is_positive, diagonal + weights, 1))
    system = gram / np.outer(scales, scales)
    np.fill_diagonal(system, 1)
    solution = np.ascontiguousarray(np.maximum(x, 0) * scales)
    targets = np.ascontiguousarray((cross + np.where(is_positive, weights, 1) * x) / scales)
    solve = _solve_by_pivoting if pivoting else _solve_by_active_set

    def solve_batch(first: int) -> None:
        rows = slice(first, first + BATCH_ROWS)
        solve(system, targets[rows], solution[rows])

    map_in_threads(solve_batch, range(0, len(x), BATCH_ROWS))
    return (solution / scales).astype(x.dtype)


@compiled
def _solve_free(system: Array, target: Array, free: Array, out: Array, lower: Array) -> None:
    """Minimise over the `free` entries with the rest at zero. `lower` gets the Cholesky factor."""
    indices = np.flatnonzero(free)
    forward = np.empty(len(indices))
    for i in range(len(indices)):
        for j in range(i + 1):
            total = system[indices[i], indices[j]]
            for k in range(j):
                total -= lower[i, k] * lower[j, k]
            lower[i, j] = total / lower[j, j] if j < i else np.sqrt(max(total, 1e-16))
        total = target[indices[i]]
        for k in range(i):
            total -= lower[i, k] * forward[k]
        forward[i] = total / lower[i, i]
    out[:] = 0
    for i in range(len(indices) - 1, -1, -1):
        value = forward[i] / lower[i, i]
        out[indices[i]] = value
        for k in range(i):
            forward[k] -= lower[i, k] * value


@compiled
def _negative_gradient(system: Array, target: Array, x: Array, k: int) -> float:
    """Return the negative gradient's k-th entry."""
    total = target[k]
    for j in range(len(x)):
        total -= system[k, j] * x[j]
    return total


@compiled
def _solve_by_pivoting(system: Array, targets: Array, rows: Array) -> None:
    """Exchange every entry that violates its optimality condition, while their number falls.

    After three exchanges without progress, fall back on the active-set method, which cannot cycle.
    """
    rank = len(system)
    lower = np.empty((rank, rank))
    trial = np.empty(rank)
    violated = np.empty(rank, np.bool_)
    for i in range(len(rows)):
        target = targets[i]
        free = rows[i] > 0
        tolerance = GRADIENT_TOLERANCE * np.abs(target).max()
        min_violations = rank + 1
        patience = 3
        while min_violations > 0 and patience >= 0:
            _solve_free(system, target, free, trial, lower)
            violations = 0
            for k in range(rank):
                if free[k]:
                    violated[k] = trial[k] < 0
                else:
                    violated[k] = _negative_gradient(system, target, trial, k) > tolerance
                free[k] ^= violated[k]
                violations += violated[k]
            if violations < min_violations:
                min_violations = violations
                patience = 3
            else:
                patience -= 1
        if min_violations > 0:
            _solve_by_active_set(system, targets[i : i + 1], rows[i : i + 1])
        else:
            for k in range(rank):
                rows[i, k] = trial[k]


@compiled
def _solve_by_active_set(system: Array, targets: Array, rows: Array) -> None:
    """Move towards the minimiser over the free entries, and fix any entry that reaches zero.

    At that minimiser, free the entry with the steepest descent.
    """
    rank = len(system)
    lower = np.empty((rank, rank))
    trial = np.empty(rank)
    for i in range(len(rows)):
        target = targets[i]
        x = rows[i]
        free = rows[i] > 0
        for _ in range(10 * rank):  # every step descends, so only rounding can reach this limit
            _solve_free(system, target, free, trial, lower)
            step = 1.0
            blocking = -1
            for k in range(rank):
                if trial[k] < 0 and x[k] / (x[k] - trial[k]) < step:
                    step = x[k] / (x[k] - trial[k])
                    blocking = k
            for k in range(rank):
                x[k] = max(x[k] + step * (trial[k] - x[k]), 0.0)
            if blocking >= 0:
                x[blocking] = 0
                free[blocking] = False
                continue
            steepest = GRADIENT_TOLERANCE * np.abs(target).max()
            entering = -1
            for k in range(rank):
                descent = 0.0 if free[k] else _negative_gradient(system, target, x, k)
                if descent > steepest:
                    steepest = descent
                    entering = k
            if entering < 0:
                break
            free[entering] = True
