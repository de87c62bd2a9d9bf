"""Variance-reduced estimates of one block's gradient: SARAH and SAGA."""

import collections
import math

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.core.finite_sum import FiniteSum
from palmrun.core.problem import Partial, lipschitz_bound


class Estimator:
    """What both estimators share: the batches' size and their Lipschitz constants.

    Call an estimator with the blocks at each successive visit of its block.
    """

    def __init__(
        self, problem: FiniteSum, index: int, batches: int, rng: np.random.Generator
    ) -> None:
        self.problem = problem
        self.index = index
        self.rng = rng
        self.n_samples = problem.n_samples(index)
        self.batches = min(batches, self.n_samples)
        self._bounds = collections.deque[float](maxlen=self.batches)

    @property
    def lipschitz(self) -> float:
        """The largest constant of the last epoch's rescaled batches.

        One batch's own constant can be far too small for a direction that other batches have
        contributed to.
        """
        return max(self._bounds)

    def _gradient(self, partial: Partial, blocks: Blocks, scale: float = 1.0) -> Array:
        """Return a partial's gradient times `scale`, and record its Lipschitz constant."""
        assert partial.curvature is not None
        self._bounds.append(scale * lipschitz_bound(partial.curvature))
        return scale * partial.gradient(blocks[self.index])


class Sarah(Estimator):
    """The full gradient with probability 1/period, and otherwise v + ∇H_B(z) − ∇H_B(z⁻).

    Here v is the previous estimate, made at z⁻, and H_B is a random batch's rescaled sum.
    """

    def __init__(
        self,
        problem: FiniteSum,
        index: int,
        batches: int,
        rng: np.random.Generator,
        period: float | None,
    ) -> None:
        super().__init__(problem, index, batches, rng)
        self.period = period or self.batches
        self.batch_size = math.ceil(self.n_samples / self.batches)
        self._previous: Blocks = ()
        self._estimate = np.empty(0)

    def __call__(self, blocks: Blocks) -> Array:
        problem = self.problem
        index = self.index
        if not self._previous or self.rng.random() * self.period < 1:
            self._estimate = self._gradient(problem.partial(index, blocks), blocks)
        else:
            batch = np.sort(self.rng.choice(self.n_samples, self.batch_size, replace=False))
            scale = self.n_samples / self.batch_size
            new = self._gradient(problem.batch_partial(index, blocks, batch), blocks, scale)
            old = problem.batch_partial(index, self._previous, batch).gradient(
                self._previous[index]
            )
            self._estimate = self._estimate + (new - scale * old)
        self._previous = blocks
        return self._estimate


class Saga(Estimator):
    """∇H_B(z) − g_B + the mean of all the g_B, for a random batch B of a fixed random partition.

    Here H_B is the batch's sum times the number of batches, and g_B is its gradient when it was
    last drawn. The table of the g_B holds a copy of the block for each batch.
    """

    def __init__(
        self, problem: FiniteSum, index: int, batches: int, rng: np.random.Generator
    ) -> None:
        super().__init__(problem, index, batches, rng)
        parts = np.array_split(rng.permutation(self.n_samples), self.batches)
        self._partition = [np.sort(part) for part in parts]
        self._table: list[Array] = []
        self._mean = np.empty(0)
        self._updates = 0

    def __call__(self, blocks: Blocks) -> Array:
        if not self._table:
            self._table = [self._batch_gradient(batch, blocks) for batch in self._partition]
            self._recompute_mean()
            return self._mean
        drawn = int(self.rng.integers(self.batches))
        gradient = self._batch_gradient(self._partition[drawn], blocks)
        change = gradient - self._table[drawn]
        estimate = self._mean + change
        self._table[drawn] = gradient
        self._updates += 1
        if self._updates % self.batches:
            self._mean = self._mean + change / self.batches
        else:  # a running mean would keep the rounding errors of the first, large gradients
            self._recompute_mean()
        return estimate

    def _batch_gradient(self, batch: Array, blocks: Blocks) -> Array:
        partial = self.problem.batch_partial(self.index, blocks, batch)
        return self._gradient(partial, blocks, self.batches)

    def _recompute_mean(self) -> None:
        self._mean = sum(self._table[1:], self._table[0]) / self.batches
