"""A factorisation under the Kullback-Leibler or the Itakura-Saito loss, and two methods for it."""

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
from palmrun.core.methods import block_distance, with_block
from palmrun.core.problem import Partial
from palmrun.jit.threads import map_in_threads
from palmrun.problems.factorisation import divergence_kernels as kernels
from palmrun.problems.factorisation.entries import stack_other_factors, sum_design_rows
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import FactorModel, sum_columns

MAX_BATCHES = 16
BATCH_COST = 10_000  # in entries; less work is not worth another thread
ROW_COST = 8  # the overhead of a row, in entries
DEFAULT_SWEEPS = 1
WARMUP_ITERATIONS = 3  # these are not extrapolated


@dataclass(frozen=True)
class Divergence(FactorModel):
    """H = Σ d(a | m) over the observed entries. Only the nonzeros are visited.

    Under KL a zero costs m, and the sum of all m follows from the factors' column sums. Under IS
    the loss at a zero is infinite, so the zeros are excluded.
    """

    loss: Loss = dataclasses.field(kw_only=True)

    @property
    def is_kl(self) -> bool:
        return self.loss.beta == 1

    @functools.cached_property
    def objective_scale(self) -> float:
        """The data's sum under KL, and its number of nonzeros under IS."""
        values = self.data.entries_by_axis[0].values
        return float(values.sum()) if self.is_kl else len(values)

    def named_data(self) -> dict[str, Any]:
        return super().named_data() | {"loss": "kl" if self.is_kl else "is"}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """The gradient has no Lipschitz constant, so the generic methods backtrack."""

        def gradient(x: Array) -> Array:
            point = with_block(tuple(blocks), index, np.maximum(x, 0))
            negative, _, positive = self.derivatives(index, point)
            return positive - negative

        return Partial(lambda x: self.value(with_block(tuple(blocks), index, x)), gradient)

    def value(self, blocks: Sequence[Array]) -> float:
        """Return H, which is infinite if the model is not positive at some nonzero."""
        factors = self.factors(blocks)
        total = sum(self._map_batches(kernels.sum_losses, 0, factors))
        if total >= kernels.INFINITE_LOSS:
            return math.inf
        if self.is_kl:
            total += float(np.sum(self._sum_observed_design_rows(0, factors) * factors[0]))
        return max(total, 0.0)

    def derivatives(self, index: int, blocks: Sequence[Array]) -> tuple[Array, Array, Array]:
        """Return a block's gradient's negative part, its curvature and the positive part.

        They are W, H and S in `divergence_kernels`.
        """
        axis = self.axis_of(index)
        factors = self.factors(blocks)
        batches = self._map_batches(kernels.compute_derivatives, axis, factors)
        negative, curvature, positive = np.concatenate(batches, axis=1)
        if self.is_kl:
            positive = self._sum_observed_design_rows(axis, factors)
        return negative, curvature, positive

    def sweep_block(self, index: int, blocks: Sequence[Array], sweeps: int) -> Array:
        """Return a block after a multiplicative step and up to `sweeps` coordinate sweeps."""
        axis = self.axis_of(index)
        factors = self.factors(blocks)
        sums = self._sum_observed_design_rows(axis, factors)

        def extra_arguments(rows: slice) -> tuple[Array, int]:
            batch_sums = sums if len(sums) == 1 else sums[rows]
            return batch_sums, sweeps

        return np.concatenate(self._map_batches(kernels.sweep_rows, axis, factors, extra_arguments))

    def stationarity(self, blocks: Sequence[Array]) -> float:
        """Return the residual, with each entry's curvature in place of a Lipschitz constant.

        It is √(2·gain/objective_scale), where the gain is the decrease that is predicted for one
        projected Newton step on each entry.
        """
        gain = 0.0
        for index, x in enumerate(blocks):
            negative, curvature, positive = self.derivatives(index, blocks)
            gradient = positive - negative
            step = np.maximum(-gradient / np.maximum(curvature, kernels.MIN_VALUE), -x)
            gain -= float(np.sum(step * (gradient + curvature * step / 2)))
        return math.sqrt(2 * max(gain, 0) / self.objective_scale)

    def _sum_observed_design_rows(self, axis: int, factors: Blocks) -> Array:
        """Return KL's S for each row, or one row for all if no entry is missing."""
        sums = [sum_columns(x)[np.newaxis] for other, x in enumerate(factors) if other != axis]
        total = functools.reduce(np.multiply, sums)
        if self.data.missing is None:
            return total
        others = stack_other_factors(axis, factors)
        missing = sum_design_rows(*self.data.missing.by_axis[axis], others)
        return np.maximum(total - missing, epsilon(total) * total)

    def _map_batches(
        self,
        kernel: Callable[..., Any],
        axis: int,
        factors: Blocks,
        extra_arguments: Callable[[slice], tuple[Any, ...]] = lambda rows: (),
    ) -> list[Any]:
        """Apply a kernel to each batch of a factor's rows, in parallel."""
        entries = self.data.entries_by_axis[axis]
        others = stack_other_factors(axis, factors)
        x = factors[axis]

        def apply(rows: slice) -> Any:
            extra = extra_arguments(rows)
            return kernel(*entries.select(rows), others, x[rows], self.is_kl, *extra)

        return map_in_threads(apply, self._batches[axis])

    @functools.cached_property
    def _batches(self) -> list[list[slice]]:
        """For each axis, batches of rows that have equal cost."""
        batches = []
        for entries in self.data.entries_by_axis:
            cumulative_cost = entries.pointers + ROW_COST * np.arange(len(entries.pointers))
            count = min(MAX_BATCHES, 1 + cumulative_cost[-1] // BATCH_COST)
            levels = np.linspace(0, cumulative_cost[-1], count + 1)
            edges = np.unique(np.searchsorted(cumulative_cost, levels)).tolist()
            batches.append([slice(first, end) for first, end in itertools.pairwise(edges)])
        return batches


def mu(problem: Divergence, start: Blocks) -> Iteration:
    """The multiplicative update x ← x·(W/S)ᵖ, with p = 1 for KL and ½ for IS.

    It cannot change a zero, so entries are first raised to the rounding error of the largest.

    References
    ----------
    C. Févotte and J. Idier, "Algorithms for nonnegative matrix factorization with the
    β-divergence", Neural Computation 23(9), 2011.
    """

    def step(index: int, blocks: Blocks) -> Array:
        x = np.maximum(blocks[index], epsilon(blocks[index]) * blocks[index].max())
        negative, _, positive = problem.derivatives(index, with_block(blocks, index, x))
        ratio = np.divide(negative, positive, np.ones_like(x), where=positive > 0)
        return x * (ratio if problem.is_kl else np.sqrt(ratio))

    def states() -> Iterator[State]:
        state = _build_state(problem, start, start)
        while True:
            yield state
            blocks = previous = problem.cast(state.blocks)
            for index in range(len(blocks)):
                blocks = with_block(blocks, index, step(index, blocks))
            state = _build_state(problem, blocks, previous)

    return Iteration(states(), descends=True)


def coordinate_descent(
    problem: Divergence, start: Blocks, *, extrapolation: bool, sweeps: int | None
) -> Iteration:
    """Update each factor's rows with a multiplicative step, and then with coordinate steps.

    Every step descends. With `extrapolation`, an iteration starts from extrapolated factors, and is
    repeated without extrapolation if the objective does not decrease.

    References
    ----------
    C.-J. Hsieh and I. Dhillon, "Fast coordinate descent methods with variable selection for
    non-negative matrix factorization", KDD 2011. Unlike these steps, their Newton steps can
    increase the objective.
    """
    max_sweeps = sweeps or DEFAULT_SWEEPS

    def update_blocks(blocks: Blocks) -> Blocks:
        for index in range(len(blocks)):
            blocks = with_block(blocks, index, problem.sweep_block(index, blocks, max_sweeps))
        return blocks

    def states() -> Iterator[State]:
        previous = blocks = start
        state = _build_state(problem, start, start)
        beta = 0.5
        max_beta = 1.0
        for k in itertools.count():
            yield state
            trial = None
            if extrapolation and k >= WARMUP_ITERATIONS:
                extrapolated = tuple(
                    np.maximum(x + beta * (x - old), x / 2)
                    for x, old in zip(blocks, previous, strict=True)
                )
                trial = _build_state(problem, update_blocks(extrapolated), blocks, is_timed=True)
                if trial.objective < state.objective:
                    beta = min(max_beta, 1.1 * beta)
                    max_beta = min(1.0, 1.01 * max_beta)
                else:
                    trial = None
                    max_beta = beta
                    beta /= 1.5
            if trial is None:
                is_compared_next = extrapolation and k + 1 >= WARMUP_ITERATIONS
                trial = _build_state(problem, update_blocks(blocks), blocks, is_compared_next)
            state = trial
            previous = blocks
            blocks = problem.cast(state.blocks)

    return Iteration(states(), descends=True)


def _build_state(
    problem: Divergence, blocks: Blocks, previous: Blocks, is_timed: bool = False
) -> State:
    """Return the state at `blocks`. The objective `is_timed` only if the method uses it."""
    with charged_if(is_timed):
        objective = problem.value(blocks)
    return State(blocks, objective, block_distance(blocks, previous))
