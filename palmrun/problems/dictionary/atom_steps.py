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
"""Maps (residual, atoms, codes) to the new atoms, and updates the residual in place."""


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
    above 0, each atom's nonzero coefficients are then refitted within ±M (eq. 20), with an L1
    penalty of weight `l1`. `in_ball` projects onto the unit ball instead of the sphere.

    `incoherence` is (μ, ‖D‖₂). The incoherence term's Hessian in dⱼ is 2μ·Σᵢ≠ⱼ dᵢdᵢᵀ, whose norm
    is at most 2μ(‖D‖₂ + ‖ΔD‖_F)² once the sweep has moved the earlier atoms by ΔD.

    `residual`, and `codes` if refitted, are updated in place.
    """
    atoms = atoms.copy()
    columns = _group_by_atom(codes.indptr, codes.indices, len(atoms))
    step_rule = float(gamma), float(weight), in_ball
    refit = atoms.dtype.type(refit_bound), atoms.dtype.type(l1)
    mu, spectral_norm = map(float, incoherence)
    _sweep(residual, atoms, columns, codes.data, step_rule, refit, (mu, spectral_norm))
    return atoms


def svd_sweep(residual: Array, atoms: Array, codes: csr_array) -> Array:
    """Return the atoms after K-SVD's exact update: the best rank-one fit for each in turn.

    `residual` and `codes` are updated in place.
    """
    atoms = atoms.copy()
    starts, signal_indices, entries = _group_by_atom(codes.indptr, codes.indices, len(atoms))
    last = atoms.shape[1] - 1
    for j in np.flatnonzero(np.diff(starts)):
        rows = signal_indices[starts[j] : starts[j + 1]]
        positions = entries[starts[j] : starts[j + 1]]
        error = residual[rows] + np.outer(codes.data[positions], atoms[j])
        leading = eigh(error.T @ error, subset_by_index=(last, last))[1][:, 0]
        # Keep the atom's sign, so that a flip does not count towards the step norm.
        atoms[j] = leading if leading @ atoms[j] >= 0 else -leading
        codes.data[positions] = error @ atoms[j]
        residual[rows] = error - np.outer(codes.data[positions], atoms[j])
    return atoms


@compiled
def _group_by_atom(pointers: Array, indices: Array, m: int) -> tuple[Array, Array, Array]:
    """Sort the CSR entries by atom.

    Return the offset of each atom's first entry, then each entry's signal and its CSR position.
    """
    starts = np.zeros(m + 1, np.int64)
    for j in indices:
        starts[j + 1] += 1
    for j in range(m):
        starts[j + 1] += starts[j]
    next_position = starts.copy()
    signal_indices = np.empty(len(indices), np.uint32)
    entries = np.empty(len(indices), np.uint32)
    for i in range(len(pointers) - 1):
        for entry in range(pointers[i], pointers[i + 1]):
            position = next_position[indices[entry]]
            signal_indices[position] = i
            entries[position] = entry
            next_position[indices[entry]] = position + 1
    return starts, signal_indices, entries


@compiled
def _sweep(
    residual: Array,
    atoms: Array,
    columns: tuple[Array, Array, Array],
    values: Array,
    step_rule: tuple[float, float, bool],
    refit: tuple[float, float],
    incoherence: tuple[float, float],
) -> None:
    """Run `atom_sweep` in place. `columns` is the result of `_group_by_atom`."""
    starts, signal_indices, entries = columns
    gamma, weight, in_ball = step_rule
    refit_bound, l1 = refit
    mu, spectral_norm = incoherence
    n = atoms.shape[1]
    squared_drift = 0.0  # ‖ΔD‖²_F
    negative_gradient = np.empty((1, n), atoms.dtype)
    change = np.empty((1, n), atoms.dtype)
    direction = np.empty((1, n))
    for j in range(len(atoms)):
        negative_gradient[:] = 0
        curvature = 0.0
        for k in range(starts[j], starts[j + 1]):
            add_row(negative_gradient, 0, values[entries[k]], residual, signal_indices[k])
            curvature += values[entries[k]] ** 2
        if mu > 0:
            curvature += 2 * mu * (spectral_norm + np.sqrt(squared_drift)) ** 2
            for i in range(len(atoms)):
                if i != j:
                    add_row(negative_gradient, 0, -2 * mu * row_dot(atoms, i, atoms, j), atoms, i)
        inverse_step = gamma * curvature + weight
        for t in range(n):
            direction[0, t] = inverse_step * atoms[j, t] + negative_gradient[0, t]
        squared_length = row_dot(direction, 0, direction, 0)
        if curvature == 0 or squared_length == 0:  # the atom is unused, or has no direction
            continue
        divisor = max(np.sqrt(squared_length), inverse_step) if in_ball else np.sqrt(squared_length)
        for t in range(n):
            new = atoms.dtype.type(direction[0, t] / divisor)
            change[0, t] = atoms[j, t] - new
            atoms[j, t] = new
        squared_drift += row_dot(change, 0, change, 0)
        overlap = row_dot(change, 0, atoms, j)
        step = atoms.dtype.type(divisor**2 / squared_length)
        for k in range(starts[j + 1] - 1, starts[j] - 1, -1):  # backwards: those rows are cached
            i = signal_indices[k]
            before = values[entries[k]]
            after = before
            if refit_bound > 0:
                after += step * (before * overlap + row_dot(residual, i, atoms, j))
                after -= min(max(after, -l1 * step), l1 * step)
                after = min(max(after, -refit_bound), refit_bound)
                values[entries[k]] = after
            for t in range(n):
                residual[i, t] += before * change[0, t] + (before - after) * atoms[j, t]
