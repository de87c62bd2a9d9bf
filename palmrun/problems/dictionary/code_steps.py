"""The two steps on C. Both separate over signals, so both run across threads."""

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.core.penalties import L0
from palmrun.problems.compiled import finite, kernel
from palmrun.problems.dictionary.codes import (
    TILE,
    Rows,
    build_codes,
    rows_of,
    subtract_fit,
)
from palmrun.problems.rows import add_row, copy_row, row_dot


def linearised_step(
    signals: Array, atoms: Array, codes: csr_array, penalty: L0, mu: float, residual: Array
) -> csr_array:
    """Return the prox of penalty/μ at C − ∇H/μ (eq. 15a), and write its residual to `residual`."""
    return _step(signals, atoms, codes, penalty, mu, np.empty((0, 0), atoms.dtype), residual)


def column_sweep(
    signals: Array, atoms: Array, codes: csr_array, penalty: L0, weight: float, residual: Array
) -> csr_array:
    """Take an exact proximal step on each column of C in turn (eq. 25); write the new residual.

    With unit atoms, that is the linearised step with μ = 1 + weight, taken entry by entry.
    """
    return _step(signals, atoms, codes, penalty, 1 + weight, atoms @ atoms.T, residual)


def _step(
    signals: Array, atoms: Array, codes: csr_array, penalty: L0, mu: float, gram: Array, out: Array
) -> csr_array:
    real = signals.dtype.type
    cost, bound = finite(2 * penalty.weight / mu, signals), finite(penalty.bound, signals)
    rule = real(1 / mu), real(cost), real(bound)
    return build_codes(
        lambda chunk: _threshold(
            signals[chunk], atoms, gram, rows_of(codes, chunk), rule, out[chunk]
        ),
        codes.shape,
    )


@kernel
def _threshold(
    signals: Array,
    atoms: Array,
    gram: Array,
    codes: Rows,
    rule: tuple[float, float, float],
    residual: Array,
) -> Rows:
    """Step one chunk. Given a Gram matrix, each entry sees the changes made before it.

    An atom can enter a code only if |⟨d, r⟩| > √(2λμ). Since |⟨d, r⟩| ≤ ‖r‖, a linearised step
    skips the product Dᵀr for signals with a smaller residual: for μ ≈ ‖DᵀD‖, nearly all.
    """
    (count, n), m = signals.shape, len(atoms)
    step, cost, _ = rule
    entry_level = np.sqrt(cost) / step
    pointers = np.zeros(count + 1, np.int32)
    indices, values = np.empty(2 * TILE * m, np.int32), np.empty(2 * TILE * m, signals.dtype)
    busy, slots = np.empty((TILE, n), signals.dtype), np.empty(TILE, np.int64)
    correlations = np.empty((TILE, m), signals.dtype)
    for start in range(0, count, TILE):
        stop = min(start + TILE, count)
        if pointers[start] + TILE * m > len(values):
            indices, values = np.concatenate((indices, indices)), np.concatenate((values, values))
        old = codes[0][start : stop + 1], codes[1], codes[2]
        new = pointers[start : stop + 1], indices, values
        tile = residual[start:stop]
        subtract_fit(signals[start:stop], atoms, old, tile)
        waiting = 0
        for i in range(len(tile)):
            slots[i] = -1
            if len(gram) or row_dot(tile, i, tile, i) > entry_level**2:
                copy_row(busy, waiting, tile, i)
                slots[i] = waiting
                waiting += 1
        if waiting:
            np.dot(busy[:waiting], atoms.T, correlations[:waiting])
        _threshold_tile(tile, atoms, gram, correlations, slots, old, new, rule)
        subtract_fit(signals[start:stop], atoms, new, tile)
    return pointers, indices[: pointers[count]].copy(), values[: pointers[count]].copy()


@kernel
def _threshold_tile(
    residual: Array,
    atoms: Array,
    gram: Array,
    correlations: Array,
    slots: Array,
    old: Rows,
    new: Rows,
    rule: tuple[float, float, float],
) -> None:
    """Visit, in order, the entries of each code that are nonzero or could become so."""
    (old_pointers, old_indices, old_values), (pointers, indices, values) = old, new
    step, cost, bound = rule
    entry_level = np.sqrt(cost) / step
    m, zero, filled = len(atoms), residual.dtype.type(0), pointers[0]
    for i in range(len(residual)):
        slot, entry, end = slots[i], old_pointers[i], old_pointers[i + 1]
        j = 0
        while True:
            held = old_indices[entry] if entry < end else m
            j = _first_above(correlations, slot, j, held, entry_level) if slot >= 0 else held
            if j == m:
                break
            before = zero
            if j == held:
                before = old_values[entry]
                entry += 1
            slope = correlations[slot, j] if slot >= 0 else row_dot(residual, i, atoms, j)
            moved = before + step * slope
            after = min(max(moved, -bound), bound)
            if after * (moved + moved - after) > cost:  # the test of L0.prox
                indices[filled], values[filled] = j, after
                filled += 1
            else:
                after = zero
            if len(gram):
                add_row(correlations, slot, before - after, gram, j)
            j += 1
        pointers[i + 1] = filled


@kernel
def _first_above(rows: Array, i: int, start: int, stop: int, level: float) -> int:
    """Return the first j in [start, stop) with |rows[i, j]| > level, or `stop`."""
    none = first = np.int32(stop)
    for j in range(np.uint32(start), np.uint32(stop)):  # unsigned and without a break: vectorised
        first = min(first, np.int32(j) if abs(rows[i, j]) > level else none)
    return first  # type: ignore[return-value]
