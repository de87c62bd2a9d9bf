"""Batch orthogonal matching pursuit (OMP), which selects atoms using only the Gram matrix."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import add_row, copy_row, row_dot
from palmrun.problems.dictionary.codes import (
    TILE,
    Rows,
    build_codes,
    subtract_fit,
)

INDEX_MASK = 2**20 - 1  # far more atoms than a Gram matrix in memory can have


@dataclass(frozen=True)
class Omp:
    """Codes each signal until its residual norm is at most `target`, or it uses `limit` atoms."""

    target: float
    limit: int

    cost: float = 0.0
    """The L0 weight. Coding stops before an atom that would lower ½‖r‖² by no more than this."""

    def __call__(self, signals: Array, atoms: Array, residual: Array | None = None) -> csr_array:
        """Return the codes. If `residual` is given, fill it while each chunk is in the cache."""
        gram = atoms @ atoms.T

        def code_chunk(chunk: slice) -> Rows:
            rows = pursue(
                signals[chunk], atoms, gram, float(self.target), int(self.limit), float(self.cost)
            )
            if residual is not None:
                subtract_fit(signals[chunk], atoms, rows, residual[chunk])
            return rows

        return build_codes(code_chunk, (len(signals), len(atoms)))


@compiled
def pursue(
    signals: Array, atoms: Array, gram: Array, target: float, limit: int, cost: float
) -> Rows:
    """Run OMP on one chunk. Signals that already meet the target never reach BLAS."""
    count, n = signals.shape
    m = len(atoms)
    limit = min(limit, n, m)
    pointers = np.zeros(count + 1, np.int32)
    indices = np.empty(count * limit, np.int32)
    values = np.empty(count * limit, signals.dtype)
    active = np.empty((TILE, n), signals.dtype)  # the signals whose norm is above the target
    energies = np.empty(TILE)
    signal_indices = np.empty(TILE, np.int64)
    correlations = np.empty((TILE, m), signals.dtype)
    basis = np.empty((limit, m), signals.dtype)
    chosen = np.empty(limit, np.int32)
    weights = np.empty(limit, signals.dtype)
    pivots = np.empty(limit, signals.dtype)
    i = 0
    filled = 0
    while i < count:
        active_count = 0
        while i < count and active_count < TILE:
            energy = row_dot(signals, i, signals, i)
            if energy > target * target:
                copy_row(active, active_count, signals, i)
                signal_indices[active_count] = i
                energies[active_count] = energy
                active_count += 1
            i += 1
        if active_count:
            np.dot(active[:active_count], atoms.T, correlations[:active_count])
        for row in range(active_count):
            atom_count = _select_atoms(
                correlations,
                row,
                energies[row],
                (target, cost),
                gram,
                basis,
                chosen,
                weights,
                pivots,
            )
            _back_substitute(basis, chosen, weights, pivots, atom_count)
            # An atom's position in the sorted row is the number of atoms with a lower index.
            for k in range(atom_count):
                position = filled
                for other in range(atom_count):
                    position += chosen[other] < chosen[k]
                indices[position] = chosen[k]
                values[position] = weights[k]
            pointers[signal_indices[row] + 1] = atom_count
            filled += atom_count
    for i in range(count):
        pointers[i + 1] += pointers[i]
    return pointers, indices[:filled].copy(), values[:filled].copy()


@compiled
def _select_atoms(
    correlations: Array,
    row: int,
    energy: float,
    criteria: tuple[float, float],
    gram: Array,
    basis: Array,
    chosen: Array,
    weights: Array,
    pivots: Array,
) -> int:
    """Choose one signal's atoms and return their number.

    Let qₖ be the k-th chosen atom after Gram-Schmidt. `basis[k]` gets Dᵀqₖ and `weights[k]` gets
    ⟨qₖ, y⟩, so that a step lowers Dᵀr by weights[k]·basis[k] and ‖r‖² by weights[k]². The
    coefficients are needed only at the end.
    """
    target, cost = criteria
    eps = np.finfo(gram.dtype).eps
    # Below this, the running ‖r‖² is rounding error and further atoms would fit only that.
    target_energy = max(target * target, 4 * eps * energy)
    for k in range(len(basis)):
        atom = _argmax_abs(correlations, row)
        squared_pivot = gram[atom, atom]  # becomes the squared norm of the atom's orthogonal part
        for earlier in range(k):
            squared_pivot -= basis[earlier, atom] ** 2
        if squared_pivot <= 100 * eps or correlations[row, atom] ** 2 <= 2 * cost * squared_pivot:
            return k  # the best atom is linearly dependent, or is not worth its cost
        chosen[k] = atom
        pivots[k] = np.sqrt(squared_pivot)
        weights[k] = correlations[row, atom] / pivots[k]
        energy -= weights[k] ** 2
        if energy <= target_energy or k + 1 == len(basis):
            return k + 1
        scale = gram.dtype.type(1) / pivots[k]
        for j in range(len(gram)):
            basis[k, j] = scale * gram[atom, j]
        for earlier in range(k):
            add_row(basis, k, -scale * basis[earlier, atom], basis, earlier)
        add_row(correlations, row, -weights[k], basis, k)
    return 0


@compiled
def _argmax_abs(rows: Array, i: int) -> int:
    """Return argmax |rows[i]|, to ten digits; ties go to the first.

    Numba vectorises only integer maxima. The bits of a positive float sort in the same order as
    its value, and the lowest bits can carry the index.
    """
    best = 0
    for j in range(rows.shape[1]):
        bits = np.float64(abs(rows[i, j])).view(np.int64)
        best = max(best, int(bits | INDEX_MASK) - j)
    return INDEX_MASK - (best & INDEX_MASK)


@compiled
def _back_substitute(
    basis: Array, chosen: Array, weights: Array, pivots: Array, atom_count: int
) -> None:
    """Turn `weights` from coordinates on the qₖ into coefficients of the chosen atoms."""
    for k in range(atom_count - 1, -1, -1):
        for later in range(k + 1, atom_count):
            weights[k] -= basis[k, chosen[later]] * weights[later]
        weights[k] /= pivots[k]
