"""A factorisation under the Kullback-Leibler or the Itakura-Saito loss, and its own two methods."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Blocks, epsilon
from palmrun.core.iteration import Iteration, State
from palmrun.core.meter import charged_if
from palmrun.core.methods import distance, with_block
from palmrun.core.problem import Partial
from palmrun.jit.threads import in_threads
from palmrun.problems.factorisation import divergence_kernels as kernels
from palmrun.problems.factorisation.entries import stacked, weighted_sums
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import Factors, column_sums

TASKS = 16
ROW_COST = 8  # a row's own work, in entries
SWEEPS = 1
PLAIN_ITERATIONS = 3


@dataclass(frozen=True)
class Divergence(Factors):
    """H = Σ d(a | m) over the observed entries. Only the nonzeros are visited.

    Under KL a zero costs m, and all the m together follow from the factors' sums. Under IS a zero
    would cost infinitely much, so the zeros are left out.
    """

    loss: Loss = dataclasses.field(kw_only=True)

    @property
    def is_kl(self) -> bool:
        return self.loss.beta == 1

    @functools.cached_property
    def mass(self) -> float:
        """The objective's scale: the data's sum under KL, and its number of entries under IS."""
        values = self.data.slices[0].values
        return float(values.sum()) if self.is_kl else len(values)

    def named_data(self) -> dict[str, Any]:
        return super().named_data() | {"loss": "kl" if self.is_kl else "is"}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """The gradient has no Lipschitz constant, so the engine's methods backtrack."""

        def gradient(x: Array) -> Array:
            pull, _, push = self.moments(index, with_block(tuple(blocks), index, np.maximum(x, 0)))
            return push - pull

        return Partial(lambda x: self.value(with_block(tuple(blocks), index, x)), gradient)

    def value(self, blocks: Sequence[Array]) -> float:
        """Return H, which is infinite where the model is not positive at a nonzero."""
        factors = self.factors(blocks)
        total = sum(self._each_task(kernels.total_loss, 0, factors))
        if total >= kernels.UNDEFINED:
            return math.inf
        if self.is_kl:
            total += float(np.sum(self._sums(0, factors) * factors[0]))
        return max(total, 0.0)

    def moments(self, index: int, blocks: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Return W, H and S of a block, as `divergence_kernels` defines them."""
        axis, factors = index + self.fixed, self.factors(blocks)
        pull, bend, push = np.concatenate(self._each_task(kernels.moments, axis, factors), axis=1)
        return pull, bend, self._sums(axis, factors) if self.is_kl else push

    def swept(self, index: int, blocks: Sequence[Array], sweeps: int) -> Array:
        """Return a block after a multiplicative step and some sweeps over its entries."""
        axis, factors = index + self.fixed, self.factors(blocks)
        sums = self._sums(axis, factors)

        def more(rows: slice) -> tuple[Array, int]:
            return sums if len(sums) == 1 else sums[rows], sweeps

        return np.concatenate(self._each_task(kernels.coordinate_sweeps, axis, factors, more))

    def stationarity(self, blocks: Sequence[Array]) -> float:
        """Return the residual with each entry's own curvature in place of a Lipschitz constant.

        It is √(2·gain/mass), where the gain is what one Newton step on each entry would promise.
        """
        gain = 0.0
        for index, x in enumerate(blocks):
            pull, bend, push = self.moments(index, blocks)
            slope = push - pull
            step = np.maximum(-slope / np.maximum(bend, kernels.TINY), -x)
            gain -= float(np.sum(step * (slope + bend * step / 2)))
        return math.sqrt(2 * max(gain, 0) / self.mass)

    def _sums(self, axis: int, factors: Blocks) -> Array:
        """Return the other factors' product, summed over a row's observed entries."""
        totals = [column_sums(x)[np.newaxis] for other, x in enumerate(factors) if other != axis]
        whole = functools.reduce(np.multiply, totals)
        if self.data.missing is None:
            return whole
        absent = weighted_sums(*self.data.missing.by_axis[axis], stacked(axis, factors))
        return np.maximum(whole - absent, epsilon(whole) * whole)

    def _each_task(
        self,
        work: Callable[..., Any],
        axis: int,
        factors: Blocks,
        more: Callable[[slice], tuple[Any, ...]] = lambda rows: (),
    ) -> list[Any]:
        slices, others, x = self.data.slices[axis], stacked(axis, factors), factors[axis]
        return in_threads(
            lambda rows: work(*slices.part(rows), others, x[rows], self.is_kl, *more(rows)),
            self._tasks[axis],
        )

    @functools.cached_property
    def _tasks(self) -> list[list[slice]]:
        """Cut each axis into tasks of equal work. A small problem is not worth a second thread."""
        tasks = []
        for slices in self.data.slices:
            work = slices.pointers + ROW_COST * np.arange(len(slices.pointers))
            count = min(TASKS, 1 + work[-1] // 10_000)
            edges = np.unique(np.searchsorted(work, np.linspace(0, work[-1], count + 1)))
            tasks.append([*map(slice, edges[:-1].tolist(), edges[1:].tolist())])
        return tasks


def mu(problem: Divergence, start: Blocks) -> Iteration:
    """The multiplicative update x ← x·(W/S)ᵖ, with p = 1 for KL and ½ for IS.

    It could never move a zero, so entries are first lifted to the rounding error of the largest.

    References
    ----------
    C. Févotte and J. Idier, "Algorithms for nonnegative matrix factorization with the
    β-divergence", Neural Computation 23(9), 2011.
    """

    def step(index: int, blocks: Blocks) -> Array:
        x = np.maximum(blocks[index], epsilon(blocks[index]) * blocks[index].max())
        pull, _, push = problem.moments(index, with_block(blocks, index, x))
        ratio = np.divide(pull, push, np.ones_like(x), where=push > 0)
        return x * (ratio if problem.is_kl else np.sqrt(ratio))

    def states() -> Iterator[State]:
        state = _reached(problem, start, start)
        while True:
            yield state
            blocks = before = problem.cast(state.blocks)
            for index in range(len(blocks)):
                blocks = with_block(blocks, index, step(index, blocks))
            state = _reached(problem, blocks, before)

    return Iteration(states(), descends=True)


def coordinate_descent(
    problem: Divergence, start: Blocks, *, extrapolation: bool, sweeps: int | None
) -> Iteration:
    """Visit each factor's rows with a multiplicative step, and then with steps on single entries.

    Each such step descends. With `extrapolation`, an iteration starts from factors that are pushed
    along their last change, and is redone without the push if the objective would not fall.

    References
    ----------
    C.-J. Hsieh and I. Dhillon, "Fast coordinate descent methods with variable selection for
    non-negative matrix factorization", KDD 2011. Their Newton steps can rise; these cannot.
    """

    def visited(blocks: Blocks) -> Blocks:
        for index in range(len(blocks)):
            blocks = with_block(blocks, index, problem.swept(index, blocks, sweeps or SWEEPS))
        return blocks

    def states() -> Iterator[State]:
        before = blocks = start
        state = _reached(problem, start, start)
        beta, ceiling = 0.5, 1.0
        for k in itertools.count():
            yield state
            trial = None
            if extrapolation and k >= PLAIN_ITERATIONS:
                pushed = tuple(
                    np.maximum(x + beta * (x - old), x / 2)
                    for x, old in zip(blocks, before, strict=True)
                )
                trial = _reached(problem, visited(pushed), blocks, is_used=True)
                if trial.objective < state.objective:
                    beta, ceiling = min(ceiling, 1.1 * beta), min(1.0, 1.01 * ceiling)
                else:
                    trial, beta, ceiling = None, beta / 1.5, beta
            is_compared = extrapolation and k + 1 >= PLAIN_ITERATIONS
            state = trial or _reached(problem, visited(blocks), blocks, is_used=is_compared)
            before, blocks = blocks, problem.cast(state.blocks)

    return Iteration(states(), descends=True)


def _reached(problem: Divergence, blocks: Blocks, before: Blocks, is_used: bool = False) -> State:
    """Return the state at `blocks`. The method is charged for the objective if it `is_used`."""
    with charged_if(is_used):
        objective = problem.value(blocks)
    return State(blocks, objective, distance(blocks, before))
