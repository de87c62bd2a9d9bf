"""Conversion of a generator of points, which is how users write a method, to an `Iteration`."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from palmrun.core.arrays import Blocks, squared_norm
from palmrun.core.iteration import Iteration, State
from palmrun.core.meter import off_clock
from palmrun.core.methods import block_distance, make_state
from palmrun.core.problem import Problem
from palmrun.core.trace import validate_trace_columns
from palmrun.errors import InputError

# As its step tends to 0, a proximal map tends to the projection onto the penalty's domain. The step
# is not exactly 0, since a user's penalty may divide by it.
PROJECTION_STEP = 1e-30


def as_iteration(
    problem: Problem, points: Iterable[Sequence[Any]], *, descends: bool = False
) -> Iteration:
    """Build an `Iteration` from a stream of points, evaluating each of them off the clock.

    A point outside the constraint sets is scored at its projection onto them, and the trace
    records its distance from them as `infeasibility`.

    Parameters
    ----------
    problem : Problem
        The problem on which the points are scored.
    points : iterable of sequences of arrays
        The start, and then the blocks after each iteration. The arrays are copied, so the method
        may update them in place. To add trace columns, yield `blocks, {"name": value}`. A value
        may be a function of no arguments, which is called off the clock.
    descends : bool, default=False
        Whether the objective cannot increase. If True, the run checks this and reports its rate.

    Returns
    -------
    Iteration
        Its states hold the objective, the step length and the stationarity residual.

    See Also
    --------
    metered : Count a custom method's calls of the problem.
    black_box : Wrap a solver that cannot yield its iterates.

    Examples
    --------
    >>> import palmrun
    >>> bowl = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()])
    >>> points = (([[2.0**-k]], {"halvings": k}) for k in range(3))
    >>> palmrun.solve(palmrun.as_iteration(bowl, points)).trace["halvings"].tolist()
    [0, 1, 2]
    """

    def states() -> Iterator[State]:
        start: Blocks = ()
        previous: Blocks = ()
        for item in points:
            with off_clock():
                blocks, extras = _unpack_point(item, len(problem.penalties))
                if start:
                    _check_shapes(blocks, start)
                    state = _feasible_state(
                        problem, blocks, start, block_distance(blocks, previous)
                    )
                else:
                    start = blocks
                    state = make_state(problem, start, start)
                    if state.objective == math.inf:
                        _, gap = _project(problem, start)
                        state = dataclasses.replace(state, infeasibility=gap)
                state = dataclasses.replace(state, extras=extras)
                previous = blocks
            yield state

    return Iteration(states(), descends=descends)


def _unpack_point(item: Any, count: int) -> tuple[Blocks, dict[str, Any]]:
    """Return copies of the blocks that a method yielded, and its trace columns."""
    point = list(item) if isinstance(item, Iterable) else []
    columns: Mapping[Any, Any] = {}
    if len(point) == 2 and isinstance(point[1], Mapping):
        point, columns = point
    blocks = tuple(map(np.array, point))
    if len(blocks) != count:
        raise InputError(
            f"The method yielded {len(blocks)} arrays, but the problem has {count} block(s). "
            "Yield a list with an array for each block."
        )
    return blocks, validate_trace_columns(columns, "The method")


def _check_shapes(blocks: Blocks, start: Blocks) -> None:
    for index, (x, first) in enumerate(zip(blocks, start, strict=True)):
        if x.shape != first.shape:
            raise InputError(
                f"The method yielded shape {x.shape} for block {index}, not {first.shape}."
            )


def _feasible_state(problem: Problem, blocks: Blocks, start: Blocks, step_norm: float) -> State:
    """Return the state at `blocks`, or at their projection if they are outside the constraints."""
    feasible, gap = _project(problem, blocks)
    return dataclasses.replace(make_state(problem, feasible, start, step_norm), infeasibility=gap)


def _project(problem: Problem, blocks: Blocks) -> tuple[Blocks, float]:
    """Return the nearest point at which every penalty is finite, and the distance to it."""
    projected = list(blocks)
    squared_gap = 0.0
    for index, (x, penalty) in enumerate(zip(blocks, problem.penalties, strict=True)):
        # A block that is not finite has diverged, which a projection could hide.
        if penalty.value(x) == math.inf and np.isfinite(x).all():
            projected[index] = np.asarray(penalty.prox(x.copy(), PROJECTION_STEP))
            squared_gap += squared_norm(projected[index] - x)
    return tuple(projected), math.sqrt(squared_gap)
