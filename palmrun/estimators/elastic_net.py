"""Nonnegative factors under scikit-learn's penalties, which weigh both ‖·‖₁ and ‖·‖²."""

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
from palmrun.problems.factorisation.solvers import Problem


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

    def minimiser(self, gram: Array, cross: Array, x: Array) -> Array:
        """Minimise ½·x·gram·xᵀ − cross·xᵀ + f(x) exactly, row by row."""
        gram = gram + self.l2 * np.eye(len(gram), dtype=gram.dtype)
        return nnls(gram, cross - self.l1, x) * (gram.diagonal() > 0)


def step(problem: Problem, index: int, blocks: Blocks) -> Array:
    """Return a block's exact minimiser under least squares, and else its multiplicative update."""
    x, penalty = blocks[index], problem.penalties[index]
    assert isinstance(penalty, ElasticNet)
    if not isinstance(problem, Divergence):
        quadratic = problem.partial(index, blocks)
        return penalty.minimiser(quadratic.gram, quadratic.cross, x)
    pull, _, push = problem.moments(index, blocks)
    # Bounding the loss as `mu` does leaves a convex function of r = x⁺/x. Its slope is
    # push + l1 + l2·x·r − pull/rⁿ, with n = 1 for KL and 2 for IS. Under IS that is a cubic, which
    # r ≤ (1 + r²)/2 on the first two terms makes solvable.
    linear, square = push + penalty.l1, penalty.l2 * x
    if problem.is_kl:
        above, below = 2 * pull, linear + np.sqrt(linear**2 + 4 * square * pull)
    else:
        above, below = pull, linear + square
    ratio = np.divide(above, below, np.zeros_like(x), where=below > 0)
    return x * (ratio if problem.is_kl else np.cbrt(ratio) if penalty.l2 else np.sqrt(ratio))


def alternate(problem: Problem, start: Blocks) -> Iteration:
    """Visit the blocks in turn with `step`, which cannot raise the objective."""

    def points(blocks: Blocks) -> Iterator[Blocks]:
        while True:
            yield blocks
            for index in range(len(blocks)):
                blocks = with_block(blocks, index, step(problem, index, blocks))

    return as_iteration(problem, points(start), descends=True)
