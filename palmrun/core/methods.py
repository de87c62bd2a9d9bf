"""The cyclic visit of blocks, and the named methods that are a choice of update per block."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import HYBRID_THEOREM, PALM_THEOREM, PAM_THEOREM, Iteration, State
from palmrun.core.meter import off_clock
from palmrun.core.problem import Partial, Problem
from palmrun.core.stationarity import stationarity
from palmrun.core.updates import Exact, LipschitzRule, Proximal, ProxLinear, Step, Update
from palmrun.errors import InputError


@counts_calls
def hybrid(problem: Problem, start: Sequence[ArrayLike], updates: Sequence[Update]) -> Iteration:
    """Visit the blocks in turn, each with an update of its own.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). With `ProxLinear` on every block it is `palm`,
    with `Proximal` it is `pam`, and with `Exact` it is `bcd`.

    Parameters
    ----------
    problem : Problem
    start : sequence of arrays
        One for each block. They are copied.
    updates : sequence of ProxLinear, Proximal, Exact or Nested
        One for each block.

    Returns
    -------
    Iteration

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    Algorithm 1.
    """
    blocks, steps = prepare(problem, start, updates)
    theorem = None
    if all(isinstance(update, ProxLinear) for update in updates):
        theorem = PALM_THEOREM
    elif len(updates) == 2 and all(isinstance(update, Proximal) for update in updates):
        theorem = PAM_THEOREM
    elif all(update.sufficient_decrease for update in updates):
        theorem = HYBRID_THEOREM
    is_covered = theorem and has_bounds(problem, blocks, updates)
    return Iteration(cycle(problem, blocks, steps), theorem if is_covered else None, descends=True)


def palm(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    gamma: float = ProxLinear.gamma,
    lipschitz: LipschitzRule = ProxLinear.lipschitz,
) -> Iteration:
    """Proximal alternating linearised minimisation.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        xᵢ⁺ = prox of fᵢ/c at xᵢ − ∇ᵢH/c,    c = γLᵢ,

    where Lᵢ is a Lipschitz constant of ∇ᵢH at the latest values of the other blocks.

    Parameters
    ----------
    problem : Problem
    start : sequence of arrays
        One for each block. They are copied.
    gamma : float
        γ, above 1. Exactly 1 is allowed if every penalty is convex.
    lipschitz : {"spectral", "frobenius", "backtracking"}
        How Lᵢ is found. A block with no known curvature always backtracks.

    Returns
    -------
    Iteration

    References
    ----------
    J. Bolte, S. Sabach and M. Teboulle, "Proximal alternating linearized minimization for
    nonconvex and nonsmooth problems", Mathematical Programming 146, 2014,
    section 3.6.
    """
    return hybrid(problem, start, [ProxLinear(gamma, lipschitz)] * len(start))


def pam(problem: Problem, start: Sequence[ArrayLike], *, weight: float) -> Iteration:
    """Proximal alternating minimisation.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        xᵢ⁺ = argmin over x of H(…, x, …) + fᵢ(x) + (w/2)‖x − xᵢ‖²,

    which needs `Partial.minimise`.

    Parameters
    ----------
    problem : Problem
    start : sequence of arrays
        One for each block. They are copied.
    weight : float
        w, above 0.

    Returns
    -------
    Iteration

    References
    ----------
    H. Attouch, J. Bolte, P. Redont and A. Soubeyran, "Alternating minimization and projection
    methods for structured nonconvex problems", Mathematics of Operations Research 35(2), 2010,
    eq. 5 and 6.
    """
    return hybrid(problem, start, [Proximal(weight)] * len(start))


def bcd(problem: Problem, start: Sequence[ArrayLike]) -> Iteration:
    """Block coordinate descent.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        xᵢ⁺ = argmin over x of H(…, x, …) + fᵢ(x),

    which needs `Partial.minimise`. Ψ cannot rise, but the iterates can cycle.

    Parameters
    ----------
    problem : Problem
    start : sequence of arrays
        One for each block. They are copied.

    Returns
    -------
    Iteration

    References
    ----------
    Y. Xu and W. Yin, "A block coordinate descent method for regularized multi-convex optimization
    with applications to nonnegative tensor factorization and completion", SIAM Journal on Imaging
    Sciences 6(3), 2013,
    the first of its three updates.
    """
    return hybrid(problem, start, [Exact()] * len(start))


def prepare(
    problem: Problem, start: Sequence[ArrayLike], updates: Sequence[Update]
) -> tuple[Blocks, list[Step]]:
    """Check and copy the start, and bind each update to its block's penalty."""
    penalties = problem.penalties
    if not len(penalties) == len(start) == len(updates) > 0:
        raise InputError(
            f"the problem has {len(penalties)} blocks and needs a start and an update for each, "
            f"not {len(start)} and {len(updates)}"
        )
    steps = [update.bind(penalty) for update, penalty in zip(updates, penalties, strict=True)]
    with off_clock():
        return tuple(as_block(index, x) for index, x in enumerate(start)), steps


def has_bounds(problem: Problem, blocks: Blocks, updates: Sequence[Update]) -> bool:
    """Whether every prox-linear step uses a known Lipschitz bound, as the theorems assume."""
    with off_clock():
        return all(
            update.lipschitz != "backtracking"
            and problem.partial(index, blocks).curvature is not None
            for index, update in enumerate(updates)
            if isinstance(update, ProxLinear)
        )


def as_block(index: int, values: ArrayLike) -> Array:
    """Return a checked copy of a block, as floats."""
    block = np.array(values)
    if block.dtype.kind not in "biuf" or not np.isfinite(block).all():
        raise InputError(f"the start of block {index} must hold finite real numbers")
    return block if block.dtype.kind == "f" else block.astype(np.float64)


def _magnitude(partial: Partial, x: Array) -> float:
    """Return L‖x‖², the size of the terms in a value formed from Gram products."""
    return partial.lipschitz(x) * squared_norm(x)


def cycle(problem: Problem, start: Blocks, steps: Sequence[Step]) -> Iterator[State]:
    """Yield the start, then the state after each visit of every block."""
    blocks = start
    yield describe(problem, start, start)
    while True:
        before = blocks
        blocks, last = visit(problem, blocks, steps)
        yield describe(problem, blocks, start, distance(blocks, before), last)


def visit(problem: Problem, blocks: Blocks, steps: Sequence[Step]) -> tuple[Blocks, Partial]:
    """Improve each block once, in order. Return the new blocks, and the last block's partial."""
    for index, step in enumerate(steps):
        partial = problem.partial(index, blocks)
        try:
            x = step(partial, blocks[index])
        except InputError as error:
            raise about_block(index, error) from None
        blocks = with_block(blocks, index, x)
    return blocks, partial


def about_block(index: int, error: InputError) -> InputError:
    """Return a step's error, with the block that it concerns."""
    return InputError(f"block {index}: {error}")


def distance(blocks: Sequence[Array], before: Sequence[Array]) -> float:
    """Return the length of a step, for the trace. It is measured off the clock."""
    with off_clock():
        pairs = zip(blocks, before, strict=True)
        return math.sqrt(sum(squared_norm(x - y) for x, y in pairs if x is not y))


def with_block(blocks: Blocks, index: int, x: ArrayLike) -> Blocks:
    """Return `blocks` with one of them replaced by its update."""
    if np.shape(x) != blocks[index].shape:
        raise InputError(
            f"block {index} has shape {blocks[index].shape} but its update has shape "
            f"{np.shape(x)}; check its gradient or exact solve"
        )
    return (*blocks[:index], np.asarray(x), *blocks[index + 1 :])


def objective_at(problem: Problem, blocks: Blocks, last: Partial, index: int = -1) -> float:
    """Return Ψ at `blocks`, given the `last` partial, which is that of block `index`."""
    penalty = sum(f.value(x) for f, x in zip(problem.penalties, blocks, strict=True))
    return float(last.value(blocks[index]) + penalty)


def describe(
    problem: Problem,
    blocks: Blocks,
    start: Blocks,
    step_norm: float = 0.0,
    last: Partial | None = None,
    index: int = -1,
    *,
    objective: float | None = None,
    **extras: float,
) -> State:
    """Return the state at `blocks`, measured off the clock.

    The `last` partial, of block `index`, holds H's products. A method that uses the `objective`
    computes it on the clock, and passes it in. `extras` are its own trace columns.
    """
    with off_clock():
        last = last or problem.partial(len(blocks) - 1, blocks)
        return State(
            blocks,
            objective_at(problem, blocks, last, index) if objective is None else objective,
            step_norm,
            stationarity=functools.partial(stationarity, problem, blocks, start),
            magnitude=functools.partial(_magnitude, last, blocks[index]),
            extras=extras,
        )
