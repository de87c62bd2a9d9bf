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

# The rows of the work array, which holds m, 1/m and q/m for each nonzero of the current row
MODEL = 0
INVERSE = 1
RATIO = 2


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
    work = np.empty((3, max_count))
    for i in range(len(x)):
        first = pointers[i]
        count = pointers[i + 1] - pointers[i]
        if count == 0:
            continue
        sums_row = min(i, len(sums) - 1)
        g = design[: rank * count].reshape(rank, count)
        a = values[first : first + count]
        for j in range(count):
            write_design_row(row, factors, indices, first + j)
            work[MODEL, j] = row_dot(x, i, row, 0)
            for k in range(rank):
                g[k, j] = row[0, k]
        _update_ratios(work, a, is_kl)
        for k in range(rank):
            if x[i, k] > 0:
                negative = row_dot(g, k, work, RATIO)
                positive = sums[sums_row, k] if is_kl else row_dot(g, k, work, INVERSE)
                ratio = negative / max(positive, MIN_VALUE)
                out[i, k] = x[i, k] * (ratio if is_kl else math.sqrt(ratio))
        work[MODEL, :count] = 0
        for k in range(rank):
            if out[i, k] > 0:
                _update_model(work, g, k, out[i, k])
        _update_ratios(work, a, is_kl)
        tolerance = SWEEP_TOLERANCE * (a.sum() if is_kl else count)
        for _ in range(max_sweeps):
            gain = 0.0
            for k in range(rank):
                negative = row_dot(g, k, work, RATIO)
                positive = sums[sums_row, k] if is_kl else row_dot(g, k, work, INVERSE)
                if out[i, k] == 0 and negative <= positive:
                    continue
                step = _choose_step(g, k, work, out[i, k], negative, positive, is_kl)
                out[i, k] += step
                _update_model(work, g, k, step)
                _update_ratios(work, a, is_kl)
                gain += step * (negative - positive)
            if gain <= tolerance:
                break
    return out


@compiled
def _update_ratios(work: Array, a: Array, is_kl: bool) -> None:
    """Recompute 1/m and q/m from m."""
    for j in range(len(a)):
        inverse = 1 / max(work[MODEL, j], MIN_VALUE)
        work[INVERSE, j] = inverse
        work[RATIO, j] = a[j] * inverse if is_kl else a[j] * inverse * inverse


@compiled
def _update_model(work: Array, g: Array, k: int, step: float) -> None:
    for j in range(g.shape[1]):
        work[MODEL, j] += step * g[k, j]


@compiled
def _choose_step(
    g: Array, k: int, work: Array, x: float, negative: float, positive: float, is_kl: bool
) -> float:
    """Return a step δ on xₖ that does not pass the minimiser along xₖ, and so must descend.

    The derivative at δ is at most, and for δ < 0 at least, S − Σ qⱼuⱼ/(1 + uⱼδ)ⁿ, with n = 1 for KL
    and 2 for IS. Each term is convex in u. So Jensen's inequality bounds the sum for δ > 0, and the
    chord from 0 to U = max uⱼ bounds it for δ < 0. δ is the zero of that bound.
    """
    curvature = 0.0
    for j in range(g.shape[1]):
        curvature += work[RATIO, j] * work[INVERSE, j] * g[k, j] * g[k, j]
    if curvature < MIN_VALUE:
        return -x if positive > negative else 0.0
    if negative >= positive:
        ratio = negative / max(positive, MIN_VALUE)
        return ((ratio if is_kl else math.sqrt(ratio)) - 1) * negative / curvature
    max_u = _find_max_u(g, k, work)
    ratio = curvature / (curvature + (positive - negative) * max_u)
    return max((max(ratio if is_kl else math.sqrt(ratio), MIN_STEP_RATIO) - 1) / max_u, -x)


@compiled
def _find_max_u(g: Array, k: int, work: Array) -> float:
    largest = 0.0
    for j in range(g.shape[1]):
        largest = max(largest, g[k, j] * work[INVERSE, j])
    return largest
