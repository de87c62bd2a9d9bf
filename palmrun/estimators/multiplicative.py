"""Multiplicative updates for any β-divergence with an elastic-net penalty. Zeros stay zero."""

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse, special

from palmrun.core.arrays import Array, Blocks
from palmrun.core.iteration import Iteration, State
from palmrun.core.methods import block_distance, with_block
from palmrun.estimators.elastic_net import ElasticNet
from palmrun.problems.factorisation.divergence import Divergence, total_loss
from palmrun.problems.factorisation.solvers import FactorisationProblem
from palmrun.problems.factorisation.terms import Wanted

BATCH_ENTRIES = 1 << 20  # of the model, which is formed for a few rows at a time
RELATIVE_FLOOR = 1e-12  # on the model, relative to the data's mean, before a negative power

SplitGradient: TypeAlias = tuple[Array, Array]


@dataclass(frozen=True)
class BetaNmf:
    """Σ d(X | WH) + f(W) + g(H), with the blocks W and Hᵀ.

    With a the data and m the model, d = (a^β + (β − 1)·m^β − β·a·m^(β − 1)) / (β(β − 1)), or its
    limit at β = 0 and 1.
    """

    X: Any
    beta: float
    penalties: Sequence[ElasticNet]

    compiled: FactorisationProblem | None = None
    """The same loss, if β is 2, 1 or 0. Its kernels visit only the nonzeros of sparse data."""

    def _batches(self, blocks: Blocks) -> Iterator[tuple[slice, Array, Array]]:
        """Yield some rows, with their data and their model."""
        W, Ht = blocks
        floor = RELATIVE_FLOOR * float(self.X.sum()) / math.prod(self.X.shape)
        step = max(BATCH_ENTRIES // len(Ht), 1)
        for first in range(0, len(W), step):
            rows = slice(first, first + step)
            data = self.X[rows].toarray() if sparse.issparse(self.X) else self.X[rows]
            yield rows, np.asarray(data, float), np.maximum(W[rows] @ Ht.T, floor)

    def loss(self, blocks: Blocks) -> float:
        """Return the divergence, without the penalties."""
        problem = self.compiled
        if isinstance(problem, Divergence):
            return problem.value(blocks)
        if problem:
            return problem.data.squared_error(problem.cast(blocks)) / 2
        beta = self.beta
        total = 0.0
        for _, a, m in self._batches(blocks):
            if beta == 1:
                terms = special.kl_div(a, m)
            elif beta == 0:
                ratio = (a / m)[a > 0]  # as everywhere in palmrun, this loss leaves the zeros out
                terms = ratio - np.log(ratio) - 1
            else:
                power = m ** (beta - 1)
                terms = (a**beta + power * ((beta - 1) * m - beta * a)) / (beta * (beta - 1))
            total += float(terms.sum())
        return max(total, 0.0)

    def _split_gradient(self, index: int, blocks: Blocks) -> SplitGradient:
        """Return the negative and the positive part of the loss's gradient."""
        problem = self.compiled
        if isinstance(problem, Divergence):
            return problem.split_gradient(index, blocks)
        if problem:
            quadratic = problem.partial(index, blocks)
            return quadratic.cross, blocks[index] @ quadratic.gram
        negative = np.zeros(blocks[index].shape)
        positive = np.zeros(blocks[index].shape)
        for rows, a, m in self._batches(blocks):
            weights = m ** (self.beta - 2)
            if self.beta == 0:
                weights *= a > 0
            for total, part in (negative, weights * a), (positive, weights * m):
                if index == 0:
                    total[rows] = part @ blocks[1]
                else:
                    total += part.T @ blocks[0][rows]
        return negative, positive

    def _loss_with_gradient(self, blocks: Blocks) -> tuple[float, SplitGradient | None]:
        """Return the loss, and the gradient in W if the same pass over the data gives it."""
        problem = self.compiled
        if not isinstance(problem, Divergence):
            return self.loss(blocks), None
        terms = problem.evaluate(0, problem.factors(blocks), Wanted.LOSSES | Wanted.GRADIENT)
        return total_loss(terms.losses), (terms.negative, terms.positive)

    def update(self, index: int, blocks: Blocks, gradient: SplitGradient | None = None) -> Array:
        """Return a block after Févotte and Idier's update, with the penalty as in scikit-learn."""
        beta = self.beta
        x = blocks[index]
        negative, positive = gradient or self._split_gradient(index, blocks)
        penalty = self.penalties[index]
        positive = positive + penalty.l1 + penalty.l2 * x
        ratio = np.divide(negative, positive, np.zeros(x.shape), where=positive > 0)
        exponent = 1 / (2 - beta) if beta < 1 else 1 / max(beta - 1, 1)
        return x * ratio**exponent

    def iterate(self, start: Blocks) -> Iteration:
        """Update W and then H. The residual is the square root of the relative decrease."""

        def evaluate(blocks: Blocks) -> tuple[float, SplitGradient | None]:
            loss, gradient = self._loss_with_gradient(blocks)
            penalties = zip(self.penalties, blocks, strict=True)
            return loss + sum(penalty.value(x) for penalty, x in penalties), gradient

        def states() -> Iterator[State]:
            blocks = start
            value, gradient = evaluate(start)
            yield State(start, value, 0.0)
            while True:
                previous = blocks
                blocks = with_block(blocks, 0, self.update(0, blocks, gradient))
                blocks = with_block(blocks, 1, self.update(1, blocks))
                previous_value = value
                value, gradient = evaluate(blocks)
                residual = math.sqrt(abs(previous_value - value) / value) if value else 0.0
                distance = block_distance(blocks, previous)
                yield State(
                    blocks, value, distance, stationarity=functools.partial(float, residual)
                )

        return Iteration(states())
