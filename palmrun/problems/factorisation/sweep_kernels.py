"""Compiled coordinate sweeps of a factor's rows, under the Kullback-Leibler or Itakura-Saito loss.

For a row x, let aⱼ be the data at its nonzeros, gⱼ the design rows there, and mⱼ = ⟨x, gⱼ⟩ the
model. With uⱼ = gⱼₖ/mⱼ, and qⱼ = aⱼ for KL or aⱼ/mⱼ for IS, the gradient in xₖ is S − W:

    W = Σ qⱼuⱼ,    S = Σ uⱼ for IS, and for KL Σ gⱼₖ over every observed entry, including zeros.

W and S are the gradient's `negative` and `positive` parts. H = Σ qⱼuⱼ² is the `curvature` under KL.
Callers pass KL's S as `sums`, with either one row for each row of the factor or one for all.
"""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import row_dot
from palmrun.problems.factorisation.entries import write_design_row
from palmrun.problems.factorisation.term_kernels import MIN_VALUE

MIN_STEP_RATIO = 0.1  # one step may reduce a model value to this fraction, and no further
SWEEP_TOLERANCE = 1e-14  # a row's sweeps stop once one gains only this fraction of its scale

# The rows of the work array, which holds m and 1/m for each nonzero of the current row
MODEL = 0
INVERSE = 1


@compiled
def sweep_rows(
    pointers: Array,
    indices: Array,
    values: Array,
    factors: Array,
    x: Array,
    is_kl: bool,
    sums: Array,
    max_sweeps: int,
) -> Array:
    """Return the rows after a multiplicative step and up to `max_sweeps` coordinate sweeps."""
    rank = x.shape[1]
    max_count = np.diff(pointers).max()
    out = np.zeros_like(x)
    row = np.empty((1, rank))
    design = np.empty(rank * max_count)
    work = np.empty((2, max_count))
    for i in range(len(x)):
        first = pointers[i]
        count = pointers[i + 1] - pointers[i]
        if count == 0:
            continue
        row_sums = sums[min(i, len(sums) - 1)]
        g = design[: rank * count].reshape(rank, count)
        a = values[first : first + count]
        for j in range(count):
            write_design_row(row, factors, indices, first + j)
            work[MODEL, j] = row_dot(x, i, row, 0)
            for k in range(rank):
                g[k, j] = row[0, k]
        _invert_model(work, count)
        for k in range(rank):
            if x[i, k] > 0:
                negative, positive, _, _ = _sum_coordinate(work, a, g, k, is_kl)
                ratio = negative / max(row_sums[k] if is_kl else positive, MIN_VALUE)
                out[i, k] = x[i, k] * (ratio if is_kl else math.sqrt(ratio))
        work[MODEL, :count] = 0
        for k in range(rank):
            if out[i, k] > 0:
                for j in range(count):
                    work[MODEL, j] += out[i, k] * g[k, j]
        _invert_model(work, count)
        tolerance = SWEEP_TOLERANCE * (a.sum() if is_kl else count)
        for _ in range(max_sweeps):
            gain = 0.0
            for k in range(rank):
                negative, positive, curvature, max_u = _sum_coordinate(work, a, g, k, is_kl)
                if is_kl:
                    positive = row_sums[k]
                if out[i, k] == 0 and negative <= positive:
                    continue
                step = _choose_step(out[i, k], negative, positive, curvature, max_u, is_kl)
                out[i, k] += step
                _move_model(work, g, k, step)
                gain += step * (negative - positive)
            if gain <= tolerance:
                break
    return out


@compiled
def _invert_model(work: Array, count: int) -> None:
    for j in range(count):
        work[INVERSE, j] = 1 / max(work[MODEL, j], MIN_VALUE)


@compiled
def _move_model(work: Array, g: Array, k: int, step: float) -> None:
    """Update m and 1/m for a step on xₖ."""
    for j in range(g.shape[1]):
        model = work[MODEL, j] + step * g[k, j]
        work[MODEL, j] = model
        work[INVERSE, j] = 1 / max(model, MIN_VALUE)


@compiled
def _sum_coordinate(
    work: Array, a: Array, g: Array, k: int, is_kl: bool
) -> tuple[float, float, float, float]:
    """Return W, Σ uⱼ, H and max uⱼ for xₖ, in one pass, since a long row does not fit the cache."""
    negative = total = curvature = 0.0
    max_bits = 0  # nonnegative floats sort like their bits, and LLVM vectorises an integer maximum
    for j in range(len(a)):
        u = g[k, j] * work[INVERSE, j]
        term = a[j] * u if is_kl else a[j] * work[INVERSE, j] * u
        negative += term
        total += u
        curvature += term * u
        max_bits = max(max_bits, int(np.float64(u).view(np.int64)))
    return negative, total, curvature, np.int64(max_bits).view(np.float64)


@compiled
def _choose_step(
    x: float, negative: float, positive: float, curvature: float, max_u: float, is_kl: bool
) -> float:
    """Return a step δ on xₖ that does not pass the minimiser along xₖ, and so must descend.

    The derivative at δ is at most, and for δ < 0 at least, S − Σ qⱼuⱼ/(1 + uⱼδ)ⁿ, with n = 1 for KL
    and 2 for IS. Each term is convex in u. So Jensen's inequality bounds the sum for δ > 0, and the
    chord from 0 to U = max uⱼ bounds it for δ < 0. δ is the zero of that bound.
    """
    if curvature < MIN_VALUE:
        return -x if positive > negative else 0.0
    if negative >= positive:
        ratio = negative / max(positive, MIN_VALUE)
        return ((ratio if is_kl else math.sqrt(ratio)) - 1) * negative / curvature
    ratio = curvature / (curvature + (positive - negative) * max_u)
    return max((max(ratio if is_kl else math.sqrt(ratio), MIN_STEP_RATIO) - 1) / max_u, -x)
