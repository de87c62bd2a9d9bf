"""NMF with scikit-learn's elastic-net penalty, which combines ‖·‖₁ and ‖·‖²."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.core.iteration import Iteration
from palmrun.core.methods import with_block
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.points import as_iteration
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.nnls import nnls
from palmrun.problems.factorisation.solvers import FactorisationProblem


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
    negative, _, positive = problem.derivatives(index, blocks)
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


def build_iteration(problem: FactorisationProblem, start: Blocks) -> Iteration:
    """Update the blocks in turn with `update_block`, which cannot increase the objective."""

    def points(blocks: Blocks) -> Iterator[Blocks]:
        while True:
            yield blocks
            for index in range(len(blocks)):
                blocks = with_block(blocks, index, update_block(problem, index, blocks))

    return as_iteration(problem, points(start), descends=True)
