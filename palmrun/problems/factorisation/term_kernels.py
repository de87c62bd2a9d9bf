"""Compiled sums of the Kullback-Leibler or Itakura-Saito loss, and of its derivatives, by slice.

For a row x of a factor, let aⱼ be the data in its slice, gⱼ the design rows there, and mⱼ = ⟨x, gⱼ⟩
the model. Over the nonzeros, the kernels add these sums to each output that is not empty:

    output       KL                        IS
    losses       Σ aⱼ·log(aⱼ/mⱼ) − aⱼ      Σ aⱼ/mⱼ − log(aⱼ/mⱼ) − 1
    negative     Σ gⱼ·aⱼ/mⱼ                Σ gⱼ·aⱼ/mⱼ²
    positive     (not used)                Σ gⱼ/mⱼ
    curvature    Σ gⱼ²·aⱼ/mⱼ²              Σ gⱼ²·aⱼ/mⱼ³

With `by_row`, the slices are the rows of the stored data. Otherwise they are its columns.
"""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.elementary import log
from palmrun.jit.rows import add_row, copy_row, row_dot
from palmrun.problems.factorisation.entries import write_design_row

MIN_VALUE = 1e-140  # model values are clipped to this, so that their squares have reciprocals
MAX_INVERSE = 0.5 / MIN_VALUE  # a larger reciprocal is that of a clipped value
MAX_WEIGHT = 1e160  # such a weight can be divided by a model value without overflow
INFINITE_LOSS = 1e250  # of a nonzero whose model is zero; compiled code cannot use infinity
RUN_LENGTH = 128  # nonzeros that are processed together

NEGATIVE = 0
POSITIVE = 1
CURVATURE = 2


@compiled
def add_tile_terms(
    a: Array,
    first_column: int,
    u: Array,
    v: Array,
    tile_shape: tuple[int, int],
    is_kl: bool,
    by_row: bool,
    losses: Array,
    derivatives: tuple[Array, Array, Array],
) -> None:
    """Add the terms of the model u·vᵀ, for a dense matrix's columns from `first_column` on."""
    height, width = tile_shape
    rank = u.shape[1]
    model_buffer = np.empty(height * width)
    weight_buffer = np.empty(height * width)
    product_buffer = np.empty((max(height, width), rank))
    for top in range(0, len(u), height):
        left_factor = u[top : top + height]
        for left in range(0, len(v), width):
            right_factor = v[left : left + width]
            shape = len(left_factor), len(right_factor)
            first = first_column + left
            inverses = model_buffer[: shape[0] * shape[1]].reshape(shape)
            weights = weight_buffer[: inverses.size].reshape(shape)
            np.dot(left_factor, right_factor.T, inverses)
            for i in range(shape[0]):
                data = a[top + i, first : first + shape[1]]
                _invert(inverses[i])
                if len(losses) and by_row:
                    losses[top + i] += _sum_losses(data, inverses[i], is_kl)
                elif len(losses):
                    _add_losses(data, inverses[i], is_kl, losses[left : left + shape[1]])
            for kind in range(3):
                out = derivatives[kind]
                if not len(out):
                    continue
                for i in range(shape[0]):
                    data = a[top + i, first : first + shape[1]]
                    _write_weights(data, inverses[i], is_kl, kind, weights[i])
                design = right_factor if by_row else left_factor
                if kind == CURVATURE:
                    design = design * design
                product = product_buffer[: shape[0] if by_row else shape[1]]
                if by_row:
                    np.dot(weights, design, product)
                else:
                    np.dot(weights.T, design, product)
                target = out[top if by_row else left :].ravel()
                added = product.ravel()
                for index in range(len(added)):
                    target[index] += added[index]


@compiled
def add_entry_terms(
    pointers: Array,
    indices: Array,
    values: Array,
    factors: Array,
    x: Array,
    is_kl: bool,
    by_row: bool,
    losses: Array,
    derivatives: tuple[Array, Array, Array],
) -> None:
    """Add the terms of `SortedEntries`. Only those of a matrix can be summed by column."""
    rank = x.shape[1]
    design = np.empty((RUN_LENGTH, rank))
    row = np.empty((1, rank))
    inverse_buffer = np.empty(RUN_LENGTH)
    weights = np.empty(RUN_LENGTH)
    for i in range(len(x)):
        for first in range(pointers[i], pointers[i + 1], RUN_LENGTH):
            count = min(RUN_LENGTH, pointers[i + 1] - first)
            data = values[first : first + count]
            inverses = inverse_buffer[:count]
            for j in range(count):
                if indices.shape[1] == 1:
                    inverses[j] = row_dot(x, i, factors, indices[first + j, 0])
                else:
                    write_design_row(row, factors, indices, first + j)
                    copy_row(design, j, row, 0)
                    inverses[j] = row_dot(x, i, row, 0)
            _invert(inverses)
            if len(losses) and by_row:
                losses[i] += _sum_losses(data, inverses, is_kl)
            elif len(losses):
                weights[:count] = 0
                _add_losses(data, inverses, is_kl, weights)
                for j in range(count):
                    losses[indices[first + j, 0]] += weights[j]
            for kind in range(3):
                out = derivatives[kind]
                if not len(out):
                    continue
                _write_weights(data, inverses, is_kl, kind, weights)
                for j in range(count):
                    column = int(indices[first + j, 0])
                    if not by_row:
                        _add_weighted_row(out, column, weights[j], x, i, kind)
                    elif indices.shape[1] == 1:
                        _add_weighted_row(out, i, weights[j], factors, column, kind)
                    else:
                        _add_weighted_row(out, i, weights[j], design, j, kind)


@compiled
def _add_weighted_row(out: Array, i: int, weight: float, design: Array, j: int, kind: int) -> None:
    if kind == CURVATURE:
        for k in range(out.shape[1]):
            out[i, k] += weight * design[j, k] * design[j, k]
    else:
        add_row(out, i, weight, design, j)


@compiled
def _invert(model: Array) -> None:
    for j in range(len(model)):
        model[j] = 1 / max(model[j], MIN_VALUE)


@compiled
def _entry_loss(a: float, inverse: float, is_kl: bool) -> float:
    ratio = a * inverse
    logarithm = log(ratio)  # meaningless at a zero, where it is not used
    loss = a * (logarithm - 1) if is_kl else ratio - logarithm - 1
    loss = loss if inverse < MAX_INVERSE else INFINITE_LOSS
    return loss if a > 0 else 0.0


@compiled
def _sum_losses(a: Array, inverses: Array, is_kl: bool) -> float:
    total = 0.0
    for j in range(len(a)):
        total += _entry_loss(a[j], inverses[j], is_kl)
    return total


@compiled
def _add_losses(a: Array, inverses: Array, is_kl: bool, out: Array) -> None:
    for j in range(len(a)):
        out[j] += _entry_loss(a[j], inverses[j], is_kl)


@compiled
def _write_weights(a: Array, inverses: Array, is_kl: bool, kind: int, out: Array) -> None:
    """Write the weight of each design row in one of the derivatives."""
    if kind == POSITIVE:
        for j in range(len(a)):
            out[j] = inverses[j] if a[j] > 0 else 0.0
        return
    for j in range(len(a)):
        out[j] = a[j] * inverses[j]
    for _ in range(int(not is_kl) + int(kind == CURVATURE)):
        for j in range(len(a)):
            out[j] = min(out[j], MAX_WEIGHT) * inverses[j]


@compiled
def sum_newton_gains(x: Array, negative: Array, positive: Array, curvature: Array) -> float:
    """Return the decrease that is predicted for one projected Newton step on each entry of x.

    `positive` has either one row for each row of x, or one for all.
    """
    gain = 0.0
    for i in range(len(x)):
        row = min(i, len(positive) - 1)
        for k in range(x.shape[1]):
            gradient = positive[row, k] - negative[i, k]
            step = max(-gradient / max(curvature[i, k], MIN_VALUE), -x[i, k])
            gain -= step * (gradient + curvature[i, k] * step / 2)
    return gain
