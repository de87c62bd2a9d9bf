"""`hals` and `mu` under the Kullback-Leibler or the Itakura-Saito loss."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from palmrun.core.arrays import Array, Blocks, epsilon
from palmrun.core.iteration import Iteration, State
from palmrun.core.meter import off_clock
from palmrun.core.methods import with_block
from palmrun.problems.factorisation import kernels
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.newton import NewtonSteps, is_dense

DEFAULT_SWEEPS = 1
WARMUP_ITERATIONS = 3  # these are not extrapolated


def mu(problem: Divergence, start: Blocks) -> Iteration:
    """The multiplicative update x ← x·(∇⁻H/∇⁺H)ᵖ, with p = 1 for KL and ½ for IS.

    It cannot change a zero, so entries are first raised to the rounding error of the largest.

    References
    ----------
    C. Févotte and J. Idier, "Algorithms for nonnegative matrix factorization with the
    β-divergence", Neural Computation 23(9), 2011.
    """

    def states() -> Iterator[State]:
        state = _build_state(problem, start, start)
        while True:
            yield state
            blocks = previous = problem.cast(state.blocks)
            for index, x in enumerate(previous):
                blocks = with_block(blocks, index, np.maximum(x, epsilon(x) * x.max()))
                blocks = with_block(blocks, index, _multiply(problem, index, blocks))
            state = _build_state(problem, blocks, previous)

    return Iteration(states(), descends=True)


def _multiply(problem: Divergence, index: int, blocks: Blocks) -> Array:
    """Return a block after its multiplicative update."""
    negative, positive = problem.split_gradient(index, blocks)
    ratio = np.divide(negative, positive, np.ones_like(negative), where=positive > 0)
    ratio = ratio if problem.is_kl else np.sqrt(ratio, out=ratio)
    return np.multiply(blocks[index], ratio, out=ratio)


def hals(
    problem: Divergence, start: Blocks, *, extrapolation: bool, sweeps: int | None
) -> Iteration:
    """Update each factor by `NewtonSteps` if the data is dense, and otherwise by coordinate steps.

    Every step descends. With `extrapolation`, an iteration starts from extrapolated factors, and is
    repeated without extrapolation if the objective does not decrease.

    References
    ----------
    C.-J. Hsieh and I. Dhillon, "Fast coordinate descent methods with variable selection for
    non-negative matrix factorization", KDD 2011. Unlike these steps, their Newton steps can
    increase the objective.
    """
    newton = NewtonSteps(problem, sweeps) if is_dense(problem.data) and not problem.fixed else None

    def advance(blocks: Blocks, previous: Blocks, k: int) -> State:
        """Update every block once, in iteration k. The step is measured from `previous`."""
        is_compared = extrapolation and k + 1 >= WARMUP_ITERATIONS
        objective = None
        for index in range(len(blocks)):
            if newton is None:
                measure = is_compared and index == len(blocks) - 1
                count = sweeps or DEFAULT_SWEEPS
                x, objective = problem.sweep_block(index, blocks, count, measure=measure)
            elif k == index == 0:  # a start's rows may be too far out of scale for a Newton step
                x = _multiply(problem, index, blocks)
            else:
                x, objective = newton.update(index, blocks)
            blocks = with_block(blocks, index, x)
        return _build_state(problem, blocks, previous, objective)

    def extrapolate(blocks: Blocks, previous: Blocks, beta: float) -> Blocks:
        pairs = zip(blocks, previous, strict=True)
        return tuple(kernels.extrapolate_positive(x, old, beta) for x, old in pairs)

    def states() -> Iterator[State]:
        previous = blocks = start
        state = _build_state(problem, start, start)
        beta = 0.5
        max_beta = 1.0
        for k in itertools.count():
            yield state
            trial = None
            if extrapolation and k >= WARMUP_ITERATIONS:
                extrapolated = [extrapolate(blocks, previous, beta)]
                del previous  # with `pop`, this keeps fewer copies of a long factor in memory
                trial = advance(extrapolated.pop(), blocks, k)
                if trial.objective < state.objective:
                    beta = min(max_beta, 1.1 * beta)
                    max_beta = min(1.0, 1.01 * max_beta)
                else:
                    trial = None
                    max_beta = beta
                    beta /= 1.5
            state = trial or advance(blocks, blocks, k)
            previous = blocks
            blocks = problem.cast(state.blocks)

    return Iteration(states(), descends=True)


def _build_state(
    problem: Divergence, blocks: Blocks, previous: Blocks, objective: float | None = None
) -> State:
    """Return the state at `blocks`. What the method has not computed is measured off the clock."""
    with off_clock():
        pairs = zip(blocks, previous, strict=True)
        squared_step = sum(kernels.measure(x, old, x)[1] for x, old in pairs)
        value = problem.value(blocks) if objective is None else objective
        return State(blocks, value, math.sqrt(squared_step))
