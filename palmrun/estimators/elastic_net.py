"""NMF with scikit-learn's elastic-net penalty, which combines ‖·‖₁ and ‖·‖²."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, cast

import numpy as np

from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.core.iteration import Iteration
from palmrun.core.methods import with_block
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.points import as_iteration
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.model import Factorisation, scale_columns, sum_columns
from palmrun.problems.factorisation.nnls import nnls
from palmrun.problems.factorisation.solvers import FactorisationProblem

WARMUP_ITERATIONS = 20
BALANCING_STEPS = 8
MAX_GROWTH = 1e4  # of an unpenalised factor's columns, relative to the square root of ‖X‖


@dataclass(frozen=True)
class ElasticNet:
    """f(x) = l1·‖x‖₁ + (l2/2)‖x‖² on x ≥ 0."""

    l1: float
    l2: float
    convex: ClassVar[bool] = True

    def __bool__(self) -> bool:
        return bool(self.l1 or self.l2)

    def value(self, x: Array) -> float:
        return SparseNonnegative(l1=self.l1).value(x) + self.l2 * squared_norm(x) / 2

    def prox(self, v: Array, step: float) -> Array:
        return np.maximum(v - float(self.l1 * step), 0) / float(1 + self.l2 * step)

    def minimise(self, gram: Array, cross: Array, x: Array) -> Array:
        """Minimise ½·x·gram·xᵀ − cross·xᵀ + f(x) exactly, row by row."""
        gram = gram + self.l2 * np.eye(len(gram), dtype=gram.dtype)
        return nnls(gram, cross - self.l1, x) * (gram.diagonal() > 0)


def update_block(problem: FactorisationProblem, index: int, blocks: Blocks) -> Array:
    """Return a block's exact minimiser under least squares, and else its multiplicative update."""
    x = blocks[index]
    penalty = problem.penalties[index]
    assert isinstance(penalty, ElasticNet)
    if not isinstance(problem, Divergence):
        quadratic = problem.partial(index, blocks)
        return penalty.minimise(quadratic.gram, quadratic.cross, x)
    negative, positive = problem.split_gradient(index, blocks)
    # Majorising the loss as `mu` does gives a convex function of r = x⁺/x. Its derivative is
    # positive + l1 + l2·x·r − negative/rⁿ, with n = 1 for KL and 2 for IS. Under IS its zero is the
    # root of a cubic, which has a closed form after bounding the first two terms by r ≤ (1 + r²)/2.
    linear = positive + penalty.l1
    square = penalty.l2 * x
    if problem.is_kl:
        denominator = linear + np.sqrt(linear**2 + 4 * square * negative)
        return x * np.divide(2 * negative, denominator, np.zeros_like(x), where=denominator > 0)
    denominator = linear + square
    ratio = np.divide(negative, denominator, np.zeros_like(x), where=denominator > 0)
    return x * (np.cbrt(ratio) if penalty.l2 else np.sqrt(ratio))


def sweep_columns(problem: Factorisation, index: int, blocks: Blocks) -> Array:
    """Return a block after one exact step on each of its columns, which is scikit-learn's "cd"."""
    penalty = problem.penalties[index]
    assert isinstance(penalty, ElasticNet)
    quadratic = problem.partial(index, blocks)
    gram = quadratic.gram + penalty.l2 * np.eye(len(quadratic.gram))
    x = np.array(blocks[index], float, order="F")
    for k in np.flatnonzero(gram.diagonal()):
        gradient = x @ gram[k] - quadratic.cross[:, k] + penalty.l1
        x[:, k] = np.maximum(x[:, k] - gradient / gram[k, k], 0)
    return x


def balance(blocks: Blocks, penalties: Sequence[ElasticNet]) -> Blocks:
    """Scale each component up in W and down in H, or the reverse, to minimise the penalties."""
    linear = [f.l1 * sum_columns(x) for f, x in zip(penalties, blocks, strict=True)]
    square = [f.l2 * sum_columns(x**2) for f, x in zip(penalties, blocks, strict=True)]
    scale = np.ones(blocks[0].shape[1])
    is_used = blocks[0].any(axis=0) & blocks[1].any(axis=0)
    for _ in range(BALANCING_STEPS):  # at the minimum, the two penalties' slopes in log s cancel
        growth = linear[0] * scale + square[0] * scale**2
        decay = linear[1] / scale + square[1] / scale**2
        scale *= np.divide(decay, growth, np.ones_like(scale), where=is_used & (growth > 0)) ** 0.25
    return scale_columns(blocks, np.array([scale, 1 / scale]))


def _limit_growth(blocks: Blocks, index: int, max_norm: float) -> Blocks:
    excess = np.maximum(np.linalg.norm(blocks[index].astype(float), axis=0) / max_norm, 1)
    return scale_columns(blocks, np.array([1 / excess if k == index else excess for k in (0, 1)]))


def build_iteration(problem: FactorisationProblem, start: Blocks) -> Iteration:
    """Update the blocks in turn, and then balance them. No step increases the objective.

    An exact step from a poor start can zero a component for good, so least squares begins with
    single sweeps. If only one factor is penalised, the objective has no minimum and the result is
    defined by the method. The sweeps then continue, as in scikit-learn, and the other factor's
    growth is limited.
    """
    penalties = cast(Sequence[ElasticNet], problem.penalties)
    max_norm = MAX_GROWTH * max(problem.data.energy**0.25, 1)

    def points(blocks: Blocks) -> Iterator[Blocks]:
        for k in itertools.count():
            yield blocks
            is_settled = k >= WARMUP_ITERATIONS and all(penalties)
            for index, penalty in enumerate(penalties):
                if isinstance(problem, Divergence) or is_settled:
                    x = update_block(problem, index, blocks)
                else:
                    x = sweep_columns(problem, index, blocks)
                blocks = with_block(blocks, index, x)
                if not penalty:
                    blocks = _limit_growth(blocks, index, max_norm)
                blocks = problem.cast(blocks)
            if is_settled:
                blocks = balance(blocks, penalties)

    return as_iteration(problem, points(start), descends=True)
