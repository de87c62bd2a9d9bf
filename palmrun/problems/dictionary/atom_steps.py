"""The sweep over atoms. Each atom touches only the residuals of the signals that use it."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import add_row, row_dot

AtomStep: TypeAlias = Callable[[Array, Array, csr_array], Array]
"""(residual, atoms, codes) ↦ new atoms, with the residual kept up to date."""


def atom_sweep(
    residual: Array,
    atoms: Array,
    codes: csr_array,
    *,
    gamma: float = 1.0,
    weight: float = 0.0,
    refit_bound: float = 0.0,
    l1: float = 0.0,
    in_ball: bool = False,
    incoherence: tuple[float, float] = (0.0, 0.0),
) -> Array:
    """Return the atoms after dⱼ ← the unit vector along (γ‖cⱼ‖² + weight)·dⱼ + R·cⱼ, for each j.

    R = Y − DCᵀ and cⱼ is atom j's column of C. On the sphere this one formula is the prox-linear
    step (weight = 0, eq. 23) and the exact proximal step (γ = 1, eq. 17). With `refit_bound` = M
    above 0, each atom's nonzero coefficients are then refitted within ±M (eq. 20), under
    their `l1` weight. `in_ball` projects onto the unit ball instead.

    `incoherence` is (μ, ‖D‖₂). That term's Hessian in dⱼ is 2μ·Σᵢ≠ⱼ dᵢdᵢᵀ, whose norm is at most
    2μ(‖D‖₂ + ‖ΔD‖_F)² once the sweep has moved the earlier atoms by ΔD.

    `residual`, and `codes` if refitted, are updated in place.
    """
    atoms = atoms.copy()
    columns = _by_atom(codes.indptr, codes.indices, len(atoms))
    rule = float(gamma), float(weight), in_ball
    refit = atoms.dtype.type(refit_bound), atoms.dtype.type(l1)
    mu, norm = map(float, incoherence)
    _sweep(residual, atoms, columns, codes.data, rule, refit, (mu, norm))
    return atoms


def svd_sweep(residual: Array, atoms: Array, codes: csr_array) -> Array:
    """Return the atoms after K-SVD's exact update: the best rank-one fit for each in turn.

    `residual` and `codes` are updated in place.
    """
    atoms = atoms.copy()
    starts, users, entries = _by_atom(codes.indptr, codes.indices, len(atoms))
    last = atoms.shape[1] - 1
    for j in np.flatnonzero(np.diff(starts)):
        rows, held = users[starts[j] : starts[j + 1]], entries[starts[j] : starts[j + 1]]
        error = residual[rows] + np.outer(codes.data[held], atoms[j])
        leading = eigh(error.T @ error, subset_by_index=(last, last))[1][:, 0]
        atoms[j] = leading if leading @ atoms[j] >= 0 else -leading  # a flip is no real step
        codes.data[held] = error @ atoms[j]
        residual[rows] = error - np.outer(codes.data[held], atoms[j])
    return atoms


@compiled
def _by_atom(pointers: Array, indices: Array, m: int) -> tuple[Array, Array, Array]:
    """Sort CSR entries by atom. Return where each atom starts, the signals and the CSR places."""
    starts = np.zeros(m + 1, np.int64)
    for j in indices:
        starts[j + 1] += 1
    for j in range(m):
        starts[j + 1] += starts[j]
    free = starts.copy()
    users, entries = np.empty(len(indices), np.uint32), np.empty(len(indices), np.uint32)
    for i in range(len(pointers) - 1):
        for entry in range(pointers[i], pointers[i + 1]):
            place = free[indices[entry]]
            users[place], entries[place] = i, entry
            free[indices[entry]] = place + 1
    return starts, users, entries


@compiled
def _sweep(
    residual: Array,
    atoms: Array,
    columns: tuple[Array, Array, Array],
    values: Array,
    rule: tuple[float, float, bool],
    refit: tuple[float, float],
    incoherence: tuple[float, float],
) -> None:
    (starts, users, entries), (gamma, weight, in_ball) = columns, rule
    (refit_bound, l1), (mu, norm) = refit, incoherence
    n, drift = atoms.shape[1], 0.0
    pull, change = np.empty((1, n), atoms.dtype), np.empty((1, n), atoms.dtype)
    direction = np.empty((1, n))
    for j in range(len(atoms)):
        pull[:] = 0
        energy = 0.0
        for k in range(starts[j], starts[j + 1]):
            add_row(pull, 0, values[entries[k]], residual, users[k])
            energy += values[entries[k]] ** 2
        if mu > 0:
            energy += 2 * mu * (norm + np.sqrt(drift)) ** 2
            for i in range(len(atoms)):
                if i != j:
                    add_row(pull, 0, -2 * mu * row_dot(atoms, i, atoms, j), atoms, i)
        stiffness = gamma * energy + weight
        for t in range(n):
            direction[0, t] = stiffness * atoms[j, t] + pull[0, t]
        length = row_dot(direction, 0, direction, 0)
        if energy == 0 or length == 0:  # nothing pulls on this atom
            continue
        divisor = max(np.sqrt(length), stiffness) if in_ball else np.sqrt(length)
        for t in range(n):
            new = atoms.dtype.type(direction[0, t] / divisor)
            change[0, t], atoms[j, t] = atoms[j, t] - new, new
        drift += row_dot(change, 0, change, 0)
        overlap = row_dot(change, 0, atoms, j)
        step = atoms.dtype.type(divisor**2 / length)
        for k in range(starts[j + 1] - 1, starts[j] - 1, -1):  # backwards: those rows are cached
            i, before = users[k], values[entries[k]]
            after = before
            if refit_bound > 0:
                after += step * (before * overlap + row_dot(residual, i, atoms, j))
                after -= min(max(after, -l1 * step), l1 * step)
                after = values[entries[k]] = min(max(after, -refit_bound), refit_bound)
            for t in range(n):
                residual[i, t] += before * change[0, t] + (before - after) * atoms[j, t]
