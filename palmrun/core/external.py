"""Support for external solvers, which do not expose their iterates."""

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
    """Wrap a solver that has no callback, by rerunning it with increasing iteration budgets.

    Each run begins at `start` and is timed separately. The trace has a row for each run, with its
    budget as `iteration` and its time as `seconds`. The last budget is `Stop.max_iter`. The method
    ends early if a larger budget gives the same point.

    Parameters
    ----------
    problem : Problem
        The problem on which each run's result is scored.
    start : sequence of arrays
        The initial value of each block. Each run receives copies.
    run : callable
        Called as `run(blocks, iterations)`, it returns the blocks after that many iterations.
    growth : float, default=1.2
        The ratio of successive budgets, above 1. The cost to reach a target is overstated by up to
        this factor, and all the runs together take growth/(growth − 1) times as long as the last.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    data_of : Get a built-in problem's arrays for the solver.
    as_iteration : Wrap a solver that can yield its iterates.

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
    initial = [np.array(x) for x in start]
    budget = 0

    def points() -> Iterator[Sequence[Any]]:
        nonlocal budget
        yield initial
        meter = current_meter()
        rewind = meter.bookmark()  # the set-up cost is included in every run
        previous: Sequence[Any] = ()
        while True:
            with off_clock():
                budget = int(min(max(math.floor(growth * budget), budget + 1), meter.max_iter))
                blocks = [x.copy() for x in initial]
                rewind()
            point = run(blocks, budget)
            with off_clock():
                point = [np.array(x) for x in point]
                if previous and all(map(np.array_equal, point, previous)):
                    return
                previous = point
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
        The problem that a method received. A custom problem can support this function by defining
        a method `named_data()`.

    Returns
    -------
    dict
        Copies of its arrays and numbers, under the names that the manual lists for each problem.
        The copying is not timed.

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
        raise InputError("data_of needs a problem that has a named_data() method.")
    with off_clock():
        data = problem.named_data()
        return {
            name: value.copy() if hasattr(value, "copy") else value for name, value in data.items()
        }
