"""The cyclic visit of blocks, and the named methods that are a choice of update per block."""

import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import HYBRID_THEOREM, PALM_THEOREM, Iteration, State
from palmrun.core.problem import Partial, Problem, local_constant
from palmrun.core.stationarity import stationarity
from palmrun.core.updates import Exact, LipschitzRule, Proximal, ProxLinear, Step, Update
from palmrun.errors import InputError


def hybrid(problem: Problem, start: Sequence[ArrayLike], updates: Sequence[Update]) -> Iteration:
    """Visit the blocks in turn, each with its own update (Bao et al., Algorithm 1)."""
    penalties = problem.penalties
    if not len(penalties) == len(start) == len(updates) > 0:
        raise InputError(
            f"the problem has {len(penalties)} blocks and needs a start and an update for each, "
            f"not {len(start)} and {len(updates)}"
        )
    blocks = tuple(_as_block(index, x) for index, x in enumerate(start))
    steps = [update.bind(penalty) for update, penalty in zip(updates, penalties, strict=True)]
    theorem = None
    if all(isinstance(update, ProxLinear) for update in updates):
        theorem = PALM_THEOREM
    elif all(update.sufficient_decrease for update in updates):
        theorem = HYBRID_THEOREM
    return Iteration(_visit(problem, blocks, steps), theorem)


def palm(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    gamma: float = ProxLinear.gamma,
    lipschitz: LipschitzRule = ProxLinear.lipschitz,
) -> Iteration:
    """Proximal alternating linearised minimisation (Bolte et al., section 3.6)."""
    return hybrid(problem, start, [ProxLinear(gamma, lipschitz)] * len(start))


def pam(problem: Problem, start: Sequence[ArrayLike], *, weight: float) -> Iteration:
    """Proximal alternating minimisation (Attouch et al.): an exact proximal step on each block."""
    return hybrid(problem, start, [Proximal(weight)] * len(start))


def bcd(problem: Problem, start: Sequence[ArrayLike]) -> Iteration:
    """Block coordinate descent: minimise exactly over each block in turn."""
    return hybrid(problem, start, [Exact()] * len(start))


def _as_block(index: int, values: ArrayLike) -> Array:
    block = np.array(values)
    if block.dtype.kind not in "biuf" or not np.isfinite(block).all():
        raise InputError(f"the start of block {index} must hold finite real numbers")
    return block if block.dtype.kind == "f" else block.astype(np.float64)


def _magnitude(partial: Partial, x: Array) -> float:
    """Return L‖x‖², the size of the terms in a value formed from Gram products."""
    return local_constant(partial, x, partial.gradient(x)) * squared_norm(x)


def _visit(problem: Problem, start: tuple[Array, ...], steps: Sequence[Step]) -> Iterator[State]:
    def state(blocks: tuple[Array, ...], last: Partial, step_norm: float) -> State:
        # The last block's partial already holds the products that H needs.
        penalty = sum(f.value(x) for f, x in zip(problem.penalties, blocks, strict=True))
        residual = functools.partial(stationarity, problem, blocks, start)
        magnitude = functools.partial(_magnitude, last, blocks[-1])
        return State(
            blocks, float(last.value(blocks[-1]) + penalty), step_norm, residual, magnitude
        )

    blocks = start
    partial = problem.partial(len(blocks) - 1, blocks)
    yield state(blocks, partial, 0.0)
    while True:
        moved = 0.0
        for index, step in enumerate(steps):
            partial = problem.partial(index, blocks)
            try:
                x = np.asarray(step(partial, blocks[index]))
            except InputError as error:
                raise InputError(f"block {index}: {error}") from None
            if x.shape != blocks[index].shape:
                raise InputError(
                    f"block {index} has shape {blocks[index].shape} but its update has shape "
                    f"{x.shape}; check its gradient or exact solve"
                )
            moved += squared_norm(x - blocks[index])
            blocks = (*blocks[:index], x, *blocks[index + 1 :])
        yield state(blocks, partial, math.sqrt(moved))
