"""The tuned method: exact minimisation over each column in turn, repeated and extrapolated.

After Gillis and Glineur, and Ang and Gillis. Each factor is pushed along its last change before the
next one sees it. An iteration that raises the objective is redone without the push,
and without any revival.
"""

from collections.abc import Iterator

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.core.iteration import Iteration, State
from palmrun.problems.factorisation import kernels
from palmrun.problems.factorisation.fused import Improve, Point, describe, visit
from palmrun.problems.factorisation.model import Factorisation, balancing, others_gram, rescaled
from palmrun.problems.factorisation.revival import Reviver

MOST_SWEEPS = 10
LOPSIDED = 30


def hals(
    problem: Factorisation,
    start: Blocks,
    rng: np.random.Generator,
    *,
    extrapolation: bool,
    sweeps: int | None,
) -> Iteration:
    """Run HALS with at most `sweeps` sweeps a visit; None chooses by cost."""
    # A sweep costs rank² a row, and is repeated while that is cheap beside the cross product. That
    # is counted by nonzeros, so that sparse and dense storage take the same steps.
    most = [sweeps or min(2 + problem.data.nonzeros // (2 * x.size), MOST_SWEEPS) for x in start]
    beta = 0.5 if extrapolation else 0.0
    return Iteration(_states(problem, start, rng, most, beta), descends=True)


def _states(
    problem: Factorisation, start: Blocks, rng: np.random.Generator, most: list[int], beta: float
) -> Iterator[State]:
    point, solved = Point.at(start), start
    ceiling, previous_beta = 1.0, beta
    reviver, state = Reviver(problem.data.energy, rng), describe(problem, point, start)
    yield state
    while True:
        point, solved = _in_balance(Point(point.blocks, point.grams), solved)
        revived = reviver.propose(point, state.objective)
        origin = (point, solved) if revived is None else (revived, revived.blocks)
        trial, fresh = _attempt(problem, *origin, most, beta)
        reached = describe(problem, trial, start)
        if (beta or revived) and not reached.objective < state.objective:
            trial, fresh = _attempt(problem, point, solved, most, 0.0)
            reached = describe(problem, trial, start)
            if revived is None:
                ceiling, beta = previous_beta, beta / 1.5
        else:
            previous_beta, beta = beta, min(ceiling, 1.01 * beta)
            ceiling = min(1.0, 1.005 * ceiling)
        point, solved, state = trial, fresh, reached
        yield state


def _in_balance(point: Point, solved: Blocks) -> tuple[Point, Blocks]:
    """Even out lopsided columns before they overflow. The steps do not depend on their scale."""
    scales = balancing(np.sqrt([gram.diagonal() for gram in point.grams], dtype=np.float64))
    if scales.min() > 1 / LOPSIDED and scales.max() < LOPSIDED:
        return point, solved
    return point.shifted(rescaled(point.blocks, scales)), rescaled(solved, scales)


def _attempt(
    problem: Factorisation, point: Point, solved: Blocks, most: list[int], beta: float
) -> tuple[Point, Blocks]:
    """Visit each factor. `solved` holds their last minimisers, and `point` holds those pushed.

    The last factor is not pushed, so that the objective is that of a minimiser.
    """
    last = len(solved) - 1
    fresh = tuple(np.empty_like(x) for x in solved[:last])

    def sweeps_on(index: int, x: Array, gram: Array) -> Improve:
        def improve(rows: slice, cross: Array, out: Array) -> None:
            if index == last:
                kernels.coordinate_sweeps(x[rows], cross, gram, most[index], out)
            else:
                kernels.coordinate_sweeps(x[rows], cross, gram, most[index], fresh[index][rows])
                kernels.push(fresh[index][rows], solved[index][rows], x.dtype.type(beta), out)

        return improve

    for index, x in enumerate(point.blocks):
        point = visit(problem, point, index, sweeps_on(index, x, others_gram(index, point.grams)))
    return point, (*fresh, point.blocks[last])
