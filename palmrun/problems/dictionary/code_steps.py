"""The linearised and the column-wise step on C. Both separate over signals and are threaded."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.jit.compiler import cap_to_dtype, compiled
from palmrun.jit.rows import add_row, copy_row, row_dot
from palmrun.problems.dictionary.codes import (
    TILE,
    Rows,
    build_codes,
    slice_rows,
    subtract_fit,
)
from palmrun.problems.dictionary.sparsity import Sparsity


class ThresholdRule(NamedTuple):
    """The parameters of one thresholding step, in the signals' precision."""

    steps: Array  # one for each atom
    budget: int  # the maximum number of nonzeros in a code
    cost: float  # 2·l0
    l1: float
    bound: float
    entry_threshold: float  # the smallest |⟨d, r⟩| at which an atom can enter a code
    min_residual_norm: float  # the ‖r‖ below which no atom can enter


def linearised_step(
    signals: Array, atoms: Array, codes: csr_array, penalty: Sparsity, mu: float, residual: Array
) -> csr_array:
    """Return the prox of penalty/μ at C − ∇H/μ (eq. 15a), and write its residual to `residual`."""
    steps = np.full(len(atoms), 1 / mu)
    no_gram = np.empty((0, 0), atoms.dtype)
    return _step_all_chunks(
        _threshold_chunk, signals, atoms, codes, penalty, steps, no_gram, residual
    )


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
    atom enters a code only if the code is not full, or with `exchange` in place of a smaller entry.
    """
    gram = atoms @ atoms.T
    steps = 1 / np.maximum(gram.diagonal() + weight, np.finfo(gram.dtype).eps)
    step_chunk = _exchange_chunk if exchange and penalty.budget else _threshold_chunk
    return _step_all_chunks(step_chunk, signals, atoms, codes, penalty, steps, gram, residual)


def _step_all_chunks(
    step_chunk: Callable[..., Rows],
    signals: Array,
    atoms: Array,
    codes: csr_array,
    penalty: Sparsity,
    steps: Array,
    gram: Array,
    out: Array,
) -> csr_array:
    """Apply the compiled `step_chunk` to every chunk of signals, with the residual in `out`."""
    real = signals.dtype.type
    cost = cap_to_dtype(2 * penalty.l0, signals)
    bound = cap_to_dtype(penalty.bound, signals)
    entry_threshold = math.sqrt(cost / steps.max()) + penalty.l1
    max_atom_norm = math.sqrt(np.square(atoms).sum(axis=1).max()) or 1
    scalars: Any = cost, penalty.l1, bound, entry_threshold, entry_threshold / max_atom_norm
    rule = ThresholdRule(steps.astype(real), penalty.budget or len(atoms), *map(real, scalars))

    def code_chunk(chunk: slice) -> Rows:
        return step_chunk(signals[chunk], atoms, gram, slice_rows(codes, chunk), rule, out[chunk])

    return build_codes(code_chunk, codes.shape)


@compiled
def _threshold_chunk(
    signals: Array,
    atoms: Array,
    gram: Array,
    codes: Rows,
    rule: ThresholdRule,
    residual: Array,
) -> Rows:
    """Update one chunk's codes: in Gauss-Seidel order given a Gram matrix, otherwise all at once.

    An atom can enter a code only if |⟨d, r⟩| > √(2λμ). Since |⟨d, r⟩| ≤ ‖r‖, a linearised step
    skips the product Dᵀr for signals with a smaller residual: for μ ≈ ‖DᵀD‖, nearly all.
    """
    count, n = signals.shape
    m = len(atoms)
    pointers = np.zeros(count + 1, np.int32)
    indices = np.empty(2 * TILE * m, np.int32)
    values = np.empty(2 * TILE * m, signals.dtype)
    active = np.empty((TILE, n), signals.dtype)  # the residuals for which Dᵀr is needed
    slots = np.empty(TILE, np.int64)  # each signal's row in `active`, or -1
    correlations = np.empty((TILE, m), signals.dtype)
    for start in range(0, count, TILE):
        stop = min(start + TILE, count)
        if pointers[start] + TILE * m > len(values):
            indices = np.concatenate((indices, indices))
            values = np.concatenate((values, values))
        old = codes[0][start : stop + 1], codes[1], codes[2]
        new = pointers[start : stop + 1], indices, values
        tile = residual[start:stop]
        subtract_fit(signals[start:stop], atoms, old, tile)
        active_count = 0
        for i in range(len(tile)):
            slots[i] = -1
            if len(gram) or row_dot(tile, i, tile, i) > rule.min_residual_norm**2:
                copy_row(active, active_count, tile, i)
                slots[i] = active_count
                active_count += 1
        if active_count:
            np.dot(active[:active_count], atoms.T, correlations[:active_count])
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
    rule: ThresholdRule,
) -> None:
    """Update, in order, the entries of each code that are nonzero or could become nonzero."""
    old_pointers, old_indices, old_values = old
    pointers, indices, values = new
    steps, budget, cost, l1, bound, entry_threshold, _ = rule
    m = len(atoms)
    zero = residual.dtype.type(0)
    filled = pointers[0]
    for i in range(len(residual)):
        slot = slots[i]
        entry = old_pointers[i]
        end = old_pointers[i + 1]
        j = 0
        while True:
            next_nonzero = old_indices[entry] if entry < end else m
            is_full = len(gram) > 0 and filled - pointers[i] + end - entry >= budget
            can_enter = slot >= 0 and not is_full
            if can_enter:
                j = _first_above(correlations, slot, j, next_nonzero, entry_threshold)
            else:
                j = next_nonzero
            if j == m:
                break
            before = zero
            if j == next_nonzero:
                before = old_values[entry]
                entry += 1
            correlation = correlations[slot, j] if slot >= 0 else row_dot(residual, i, atoms, j)
            step = steps[j]
            shrunk = before + step * correlation
            shrunk -= min(max(shrunk, -l1 * step), l1 * step)
            after = min(max(shrunk, -bound), bound)
            if after * (shrunk + shrunk - after) > cost * step:  # the test of L0.prox
                indices[filled] = j
                values[filled] = after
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
def _exchange_chunk(
    signals: Array, atoms: Array, gram: Array, codes: Rows, rule: ThresholdRule, residual: Array
) -> Rows:
    """Sweep one chunk, keeping the k₀ largest at each thresholding (section 4.2).

    In a full code, entry j is fitted without the smallest one, s. It replaces s if it is larger
    and the objective decreases. Truncating only after a whole sweep could increase the objective.
    """
    count = len(signals)
    m = len(atoms)
    old_pointers, old_indices, old_values = codes
    steps, budget, cost, l1, bound, _, _ = rule
    subtract_fit(signals, atoms, codes, residual)
    correlations = residual @ atoms.T
    code = np.zeros(m, signals.dtype)
    pointers = np.zeros(count + 1, np.int32)
    capacity = count * budget + len(old_values)
    indices = np.empty(capacity, np.int32)
    values = np.empty(capacity, signals.dtype)
    for i in range(count):
        code[:] = 0
        for entry in range(old_pointers[i], old_pointers[i + 1]):
            code[old_indices[entry]] = old_values[entry]
        nonzeros = np.count_nonzero(code)
        s = -1  # found when it is needed
        for j in range(m):
            before = code[j]
            step = steps[j]
            correlation = correlations[i, j]
            is_full = before == 0 and nonzeros >= budget
            if is_full:
                if s < 0:
                    s = _argmin_nonzero(code)
                correlation += code[s] * gram[s, j]
            shrunk = before + step * correlation
            shrunk -= min(max(shrunk, -l1 * step), l1 * step)
            after = min(max(shrunk, -bound), bound)
            # `gain` and `loss` are twice the change in the objective.
            gain = after * (shrunk + shrunk - after) / step
            if is_full:
                c_s = code[s]
                loss = c_s * (2 * correlations[i, s] + c_s / steps[s]) - 2 * l1 * abs(c_s)
                if abs(after) <= abs(c_s) or gain <= max(loss, cost):
                    continue
                add_row(correlations, i, c_s, gram, s)
                code[s] = 0
                nonzeros -= 1
            code[j] = after if gain > cost else 0
            if code[j] != before:
                add_row(correlations, i, before - code[j], gram, j)
                nonzeros = nonzeros + int(code[j] != 0) - int(before != 0)
                s = -1
        filled = pointers[i]
        for j in range(m):
            if code[j]:
                indices[filled] = j
                values[filled] = code[j]
                filled += 1
        pointers[i + 1] = filled
    new = pointers, indices[: pointers[count]].copy(), values[: pointers[count]].copy()
    subtract_fit(signals, atoms, new, residual)
    return new


@compiled
def _argmin_nonzero(code: Array) -> int:
    """Return the index of the nonzero entry with the smallest magnitude."""
    index = -1
    smallest = np.inf
    for j in range(len(code)):
        if 0 < abs(code[j]) < smallest:
            index = j
            smallest = abs(code[j])
    return index


@compiled
def _keep_largest(indices: Array, values: Array, count: int) -> None:
    """Move the `count` largest entries to the front, in order. Ties keep the earlier entries."""
    top = np.zeros(count, values.dtype)  # ascending
    for value in values:
        if abs(value) > top[0]:
            index = 0
            while index + 1 < count and top[index + 1] < abs(value):
                top[index] = top[index + 1]
                index += 1
            top[index] = abs(value)
    ties = np.sum(top == top[0])
    kept = 0
    for k in range(len(values)):
        if abs(values[k]) > top[0] or (abs(values[k]) == top[0] and ties > 0):
            ties -= abs(values[k]) == top[0]
            indices[kept] = indices[k]
            values[kept] = values[k]
            kept += 1


@compiled
def _first_above(rows: Array, i: int, start: int, stop: int, threshold: float) -> int:
    """Return the first j in [start, stop) with |rows[i, j]| > threshold, or `stop`."""
    not_found = np.int32(stop)
    first = not_found
    # The loop vectorises because its index is unsigned and it has no break.
    for j in range(np.uint32(start), np.uint32(stop)):
        first = min(first, np.int32(j) if abs(rows[i, j]) > threshold else not_found)
    return first  # type: ignore[return-value]
