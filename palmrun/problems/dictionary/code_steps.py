"""The two steps on C. Both separate over signals, so both run across threads."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled, finite
from palmrun.jit.rows import add_row, copy_row, row_dot
from palmrun.problems.dictionary.codes import (
    TILE,
    Rows,
    build_codes,
    rows_of,
    subtract_fit,
)
from palmrun.problems.dictionary.sparsity import Sparsity


class Rule(NamedTuple):
    """The thresholding of one step, in the signals' precision."""

    steps: Array  # one for each atom
    budget: int
    cost: float  # 2·l0
    l1: float
    bound: float
    entry_level: float  # the least |⟨d, r⟩| at which an atom can enter a code
    least_residual: float  # the ‖r‖ below which none can


def linearised_step(
    signals: Array, atoms: Array, codes: csr_array, penalty: Sparsity, mu: float, residual: Array
) -> csr_array:
    """Return the prox of penalty/μ at C − ∇H/μ (eq. 15a), and write its residual to `residual`."""
    steps = np.full(len(atoms), 1 / mu)
    no_gram = np.empty((0, 0), atoms.dtype)
    return _step(_threshold, signals, atoms, codes, penalty, steps, no_gram, residual)


def column_sweep(
    signals: Array,
    atoms: Array,
    codes: csr_array,
    penalty: Sparsity,
    weight: float,
    residual: Array,
    *,
    exchange: bool = False,
) -> csr_array:
    """Take an exact proximal step on each column of C in turn (eq. 25); write the new residual.

    That is the linearised step with μ = ‖dⱼ‖² + weight, taken entry by entry. Under a budget, an
    entry comes in where its signal has a free slot, or with `exchange` in place of a smaller one.
    """
    gram = atoms @ atoms.T
    steps = 1 / np.maximum(gram.diagonal() + weight, np.finfo(gram.dtype).eps)
    work = _keep_larger if exchange and penalty.budget else _threshold
    return _step(work, signals, atoms, codes, penalty, steps, gram, residual)


def _step(
    work: Callable[..., Rows],
    signals: Array,
    atoms: Array,
    codes: csr_array,
    penalty: Sparsity,
    steps: Array,
    gram: Array,
    out: Array,
) -> csr_array:
    real, cost = signals.dtype.type, finite(2 * penalty.l0, signals)
    level = math.sqrt(cost / steps.max()) + penalty.l1
    least_residual = level / (math.sqrt(np.square(atoms).sum(axis=1).max()) or 1)
    numbers: Any = cost, penalty.l1, finite(penalty.bound, signals), level, least_residual
    rule = Rule(steps.astype(real), penalty.budget or len(atoms), *map(real, numbers))
    return build_codes(
        lambda chunk: work(signals[chunk], atoms, gram, rows_of(codes, chunk), rule, out[chunk]),
        codes.shape,
    )


@compiled
def _threshold(
    signals: Array,
    atoms: Array,
    gram: Array,
    codes: Rows,
    rule: Rule,
    residual: Array,
) -> Rows:
    """Step one chunk. Given a Gram matrix, each entry sees the changes made before it.

    An atom can enter a code only if |⟨d, r⟩| > √(2λμ). Since |⟨d, r⟩| ≤ ‖r‖, a linearised step
    skips the product Dᵀr for signals with a smaller residual: for μ ≈ ‖DᵀD‖, nearly all.
    """
    (count, n), m = signals.shape, len(atoms)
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
            if len(gram) or row_dot(tile, i, tile, i) > rule.least_residual**2:
                copy_row(busy, waiting, tile, i)
                slots[i] = waiting
                waiting += 1
        if waiting:
            np.dot(busy[:waiting], atoms.T, correlations[:waiting])
        _threshold_tile(tile, atoms, gram, correlations, slots, old, new, rule)
        subtract_fit(signals[start:stop], atoms, new, tile)
    return pointers, indices[: pointers[count]].copy(), values[: pointers[count]].copy()


@compiled
def _threshold_tile(
    residual: Array,
    atoms: Array,
    gram: Array,
    correlations: Array,
    slots: Array,
    old: Rows,
    new: Rows,
    rule: Rule,
) -> None:
    """Visit, in order, the entries of each code that are nonzero or could become so."""
    (old_pointers, old_indices, old_values), (pointers, indices, values) = old, new
    steps, budget, cost, l1, bound, entry_level, _ = rule
    m, zero, filled = len(atoms), residual.dtype.type(0), pointers[0]
    for i in range(len(residual)):
        slot, entry, end = slots[i], old_pointers[i], old_pointers[i + 1]
        j = 0
        while True:
            held = old_indices[entry] if entry < end else m
            is_full = len(gram) > 0 and filled - pointers[i] + end - entry >= budget
            can_enter = slot >= 0 and not is_full
            j = _first_above(correlations, slot, j, held, entry_level) if can_enter else held
            if j == m:
                break
            before = zero
            if j == held:
                before = old_values[entry]
                entry += 1
            slope = correlations[slot, j] if slot >= 0 else row_dot(residual, i, atoms, j)
            step = steps[j]
            moved = before + step * slope
            moved -= min(max(moved, -l1 * step), l1 * step)
            after = min(max(moved, -bound), bound)
            if after * (moved + moved - after) > cost * step:  # the test of L0.prox
                indices[filled], values[filled] = j, after
                filled += 1
            else:
                after = zero
            if len(gram):
                add_row(correlations, slot, before - after, gram, j)
            j += 1
        if filled - pointers[i] > budget:
            _keep_largest(indices[pointers[i] : filled], values[pointers[i] : filled], budget)
            filled = pointers[i] + budget
        pointers[i + 1] = filled


@compiled
def _keep_larger(
    signals: Array, atoms: Array, gram: Array, codes: Rows, rule: Rule, residual: Array
) -> Rows:
    """Sweep one chunk, keeping the k₀ largest at each thresholding (section 4.2).

    In a full code, entry j is fitted without the smallest one, s. It takes its place if it is the
    larger and the objective falls. Keeping the largest only after a whole sweep can raise that.
    """
    (count, m), (old_pointers, old_indices, old_values) = (len(signals), len(atoms)), codes
    steps, budget, cost, l1, bound, _, _ = rule
    subtract_fit(signals, atoms, codes, residual)
    correlations, code = residual @ atoms.T, np.zeros(m, signals.dtype)
    pointers, room = np.zeros(count + 1, np.int32), count * budget + len(old_values)
    indices, values = np.empty(room, np.int32), np.empty(room, signals.dtype)
    for i in range(count):
        code[:] = 0
        for entry in range(old_pointers[i], old_pointers[i + 1]):
            code[old_indices[entry]] = old_values[entry]
        held, s = np.count_nonzero(code), -1
        for j in range(m):
            before, step, slope = code[j], steps[j], correlations[i, j]
            is_full = before == 0 and held >= budget
            if is_full:
                s = _smallest(code) if s < 0 else s
                slope += code[s] * gram[s, j]
            moved = before + step * slope
            moved -= min(max(moved, -l1 * step), l1 * step)
            after = min(max(moved, -bound), bound)
            gain = after * (moved + moved - after) / step  # twice the objective's, as is the loss
            if is_full:
                least = code[s]
                loss = least * (2 * correlations[i, s] + least / steps[s]) - 2 * l1 * abs(least)
                if abs(after) <= abs(least) or gain <= max(loss, cost):
                    continue
                add_row(correlations, i, least, gram, s)
                code[s], held = 0, held - 1
            code[j] = after if gain > cost else 0
            if code[j] != before:
                add_row(correlations, i, before - code[j], gram, j)
                held, s = held + int(code[j] != 0) - int(before != 0), -1
        filled = pointers[i]
        for j in range(m):
            if code[j]:
                indices[filled], values[filled] = j, code[j]
                filled += 1
        pointers[i + 1] = filled
    new = pointers, indices[: pointers[count]].copy(), values[: pointers[count]].copy()
    subtract_fit(signals, atoms, new, residual)
    return new


@compiled
def _smallest(code: Array) -> int:
    """Return the place of the least nonzero magnitude."""
    place, least = -1, np.inf
    for j in range(len(code)):
        if 0 < abs(code[j]) < least:
            place, least = j, abs(code[j])
    return place


@compiled
def _keep_largest(indices: Array, values: Array, count: int) -> None:
    """Move the `count` largest entries to the front, in order. Among equals, the first are kept."""
    top = np.zeros(count, values.dtype)  # ascending
    for value in values:
        if abs(value) > top[0]:
            place = 0
            while place + 1 < count and top[place + 1] < abs(value):
                top[place] = top[place + 1]
                place += 1
            top[place] = abs(value)
    ties, kept = np.sum(top == top[0]), 0
    for k in range(len(values)):
        if abs(values[k]) > top[0] or (abs(values[k]) == top[0] and ties > 0):
            ties -= abs(values[k]) == top[0]
            indices[kept], values[kept] = indices[k], values[k]
            kept += 1


@compiled
def _first_above(rows: Array, i: int, start: int, stop: int, level: float) -> int:
    """Return the first j in [start, stop) with |rows[i, j]| > level, or `stop`."""
    none = first = np.int32(stop)
    for j in range(np.uint32(start), np.uint32(stop)):  # unsigned and without a break: vectorised
        first = min(first, np.int32(j) if abs(rows[i, j]) > level else none)
    return first  # type: ignore[return-value]
