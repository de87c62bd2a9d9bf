"""Compiled work on some rows of one factor, under the Kullback-Leibler or Itakura-Saito loss.

A row x sees the data aⱼ at its own nonzeros, the other factors' rows gⱼ there, and the model
mⱼ = ⟨x, gⱼ⟩. With uⱼ = gⱼₖ/mⱼ, and qⱼ = aⱼ for KL or aⱼ/mⱼ for IS, the slope in xₖ is S − W:

    W = Σ qⱼuⱼ,    S = Σ uⱼ for IS, and for KL Σ gⱼₖ over every observed entry, zeros too.

H = Σ qⱼuⱼ² is the curvature under KL. The callers give KL's S as `sums`, for each row or for all.
"""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import row_dot
from palmrun.problems.factorisation.entries import design_row

TINY = 1e-140  # a model value counts as no less, so that its square has a reciprocal
LEAST_SHARE = 0.1  # of a model value that one step may leave
SETTLED = 1e-14  # a row's sweeps end once one gains only this share of its scale
UNDEFINED = 1e300  # a kernel cannot return infinity


@compiled
def total_loss(
    pointers: Array, others: Array, values: Array, factors: Array, x: Array, is_kl: bool
) -> float:
    """Return the sum of a·log(a/m) − a, or of a/m − log(a/m) − 1. It is `UNDEFINED` if m ≤ 0."""
    total, row = 0.0, np.empty((1, x.shape[1]))
    for i in range(len(x)):
        for entry in range(pointers[i], pointers[i + 1]):
            design_row(row, factors, others, entry)
            a, m = values[entry], row_dot(x, i, row, 0)
            if m < TINY:
                return UNDEFINED
            total += a * (math.log(a / m) - 1) if is_kl else a / m - math.log(a / m) - 1
    return total


@compiled
def moments(
    pointers: Array, others: Array, values: Array, factors: Array, x: Array, is_kl: bool
) -> Array:
    """Return W, H and the S of IS, each with the shape of x."""
    out, row = np.zeros((3, *x.shape)), np.empty((1, x.shape[1]))
    for i in range(len(x)):
        for entry in range(pointers[i], pointers[i + 1]):
            design_row(row, factors, others, entry)
            inverse = 1 / max(row_dot(x, i, row, 0), TINY)
            q = values[entry] if is_kl else values[entry] * inverse
            for k in range(x.shape[1]):
                u = row[0, k] * inverse
                out[0, i, k] += q * u
                out[1, i, k] += q * u * u
                out[2, i, k] += u
    return out


@compiled
def coordinate_sweeps(
    pointers: Array,
    others: Array,
    values: Array,
    factors: Array,
    x: Array,
    is_kl: bool,
    sums: Array,
    sweeps: int,
) -> Array:
    """Return the rows after a multiplicative step, and up to `sweeps` sweeps of single steps."""
    rank, longest = x.shape[1], np.diff(pointers).max()
    out, row = np.zeros_like(x), np.empty((1, rank))
    design, state = np.empty(rank * longest), np.empty((3, longest))
    for i in range(len(x)):
        first, count = pointers[i], pointers[i + 1] - pointers[i]
        if count == 0:
            continue
        own = min(i, len(sums) - 1)
        g = design[: rank * count].reshape(rank, count)
        a = values[first : first + count]
        for j in range(count):
            design_row(row, factors, others, first + j)
            state[0, j] = row_dot(x, i, row, 0)
            for k in range(rank):
                g[k, j] = row[0, k]
        _refresh(state, a, is_kl)
        for k in range(rank):
            if x[i, k] > 0:
                pull = row_dot(g, k, state, 2)
                push = sums[own, k] if is_kl else row_dot(g, k, state, 1)
                ratio = pull / max(push, TINY)
                out[i, k] = x[i, k] * (ratio if is_kl else math.sqrt(ratio))
        state[0, :count] = 0
        for k in range(rank):
            if out[i, k] > 0:
                _move(state, g, k, out[i, k])
        _refresh(state, a, is_kl)
        settled = SETTLED * (a.sum() if is_kl else count)
        for _ in range(sweeps):
            gain = 0.0
            for k in range(rank):
                pull = row_dot(g, k, state, 2)
                push = sums[own, k] if is_kl else row_dot(g, k, state, 1)
                if out[i, k] == 0 and pull <= push:
                    continue
                step = _step(g, k, state, out[i, k], pull, push, is_kl)
                out[i, k] += step
                _move(state, g, k, step)
                _refresh(state, a, is_kl)
                gain += step * (pull - push)
            if gain <= settled:
                break
    return out


@compiled
def _refresh(state: Array, a: Array, is_kl: bool) -> None:
    """From m in state[0], write 1/m to state[1] and q/m to state[2]."""
    for j in range(len(a)):
        state[1, j] = inverse = 1 / max(state[0, j], TINY)
        state[2, j] = a[j] * inverse if is_kl else a[j] * inverse * inverse


@compiled
def _move(state: Array, g: Array, k: int, step: float) -> None:
    for j in range(g.shape[1]):
        state[0, j] += step * g[k, j]


@compiled
def _step(g: Array, k: int, state: Array, x: float, pull: float, push: float, is_kl: bool) -> float:
    """Return a step δ on xₖ that stops short of the minimiser along it, and so must descend.

    The slope at δ is at most, and for δ < 0 at least, S − Σ qⱼuⱼ/(1 + uⱼδ)ⁿ, with n = 1 for KL and
    2 for IS. Each term is convex in u. So Jensen's inequality bounds the sum for δ > 0, and the
    chord from 0 to U = max uⱼ bounds it for δ < 0. δ makes that bound zero.
    """
    bend = 0.0
    for j in range(g.shape[1]):
        bend += state[2, j] * state[1, j] * g[k, j] * g[k, j]
    if bend < TINY:
        return -x if push > pull else 0.0
    if pull >= push:
        ratio = pull / max(push, TINY)
        return ((ratio if is_kl else math.sqrt(ratio)) - 1) * pull / bend
    most = _largest_product(g, k, state)
    ratio = bend / (bend + (push - pull) * most)
    return max((max(ratio if is_kl else math.sqrt(ratio), LEAST_SHARE) - 1) / most, -x)


@compiled
def _largest_product(g: Array, k: int, state: Array) -> float:
    most = 0.0
    for j in range(g.shape[1]):
        most = max(most, g[k, j] * state[1, j])
    return most
