"""Letting a solver from outside palmrun take part, although it shows none of its iterates."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array
from palmrun.core.iteration import Iteration, State
from palmrun.core.meter import current_meter, off_clock
from palmrun.core.points import as_iteration
from palmrun.core.problem import Problem
from palmrun.errors import InputError


def black_box(
    problem: Problem,
    start: Sequence[ArrayLike],
    run: Callable[[list[Array], int], Sequence[ArrayLike]],
    *,
    growth: float = 1.2,
) -> Iteration:
    """Make a method of a solver that has no callback, by running it with growing budgets.

    Each run begins at `start`, and is timed alone. The trace has a row for each run: its budget is
    the `iteration`, and its own time the `seconds`. The last budget is `Stop.max_iter`. The method
    ends early if a larger budget gives the same point.

    Parameters
    ----------
    problem : Problem
    start : sequence of arrays
        One for each block. Each run gets copies.
    run : callable
        `run(blocks, iterations)` returns the blocks after that many of the solver's iterations.
    growth : float, default=1.2
        The factor between two budgets, above 1. The cost to reach a target is overstated by up to
        this factor, and all the runs together take growth/(growth − 1) times as long as the last.

    Returns
    -------
    Iteration

    Examples
    --------
    >>> import palmrun
    >>> bowl = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()])
    >>> halving = palmrun.black_box(bowl, [[1.0]], lambda x, k: [x[0] / 2**k], growth=2)
    >>> palmrun.solve(halving, palmrun.Stop(max_iter=10)).trace["iteration"].tolist()
    [0, 1, 2, 4, 8, 10]
    """
    if not 1 < growth < math.inf:
        raise InputError(f"growth must be finite and above 1, not {growth}")
    first = [np.array(x) for x in start]
    budget = 0

    def points() -> Iterator[Sequence[Any]]:
        nonlocal budget
        yield first
        meter = current_meter()
        rewind = meter.bookmark()  # what came before the first run counts for every run
        before: Sequence[Any] = ()
        while True:
            with off_clock():
                budget = int(min(max(math.floor(growth * budget), budget + 1), meter.max_iter))
                blocks = [x.copy() for x in first]
                rewind()
            point = run(blocks, budget)
            with off_clock():
                point = [np.array(x) for x in point]
                if before and all(map(np.array_equal, point, before)):
                    return
                before = point
            yield point

    def states() -> Iterator[State]:
        for state in as_iteration(problem, points()).states:
            yield dataclasses.replace(state, iteration=budget)

    return Iteration(states())


def data_of(problem: Problem) -> dict[str, Any]:
    """Return the data of a built-in problem, for a solver that does not use `Problem.partial`.

    Parameters
    ----------
    problem : Problem
        As a method receives it. A problem of your own can offer a method `named_data()` too.

    Returns
    -------
    dict
        Copies of its arrays and numbers, by the names that the manual lists for each problem.
        Making them is off the clock.

    Examples
    --------
    >>> import numpy as np, palmrun
    >>> def method(problem, start):
    ...     print(palmrun.data_of(problem)["A"].shape)
    ...     return palmrun.palm(problem, start)
    >>> result = palmrun.factorise(np.ones((4, 3)), algo=method, rank=1)
    (4, 3)
    """
    if not hasattr(problem, "named_data"):
        raise InputError("This problem offers no data to an outside solver.")
    with off_clock():
        named = problem.named_data()
        return {
            name: each.copy() if hasattr(each, "copy") else each for name, each in named.items()
        }
