"""What a method passes to the driver: a stream of states, and the theorem that covers it."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from palmrun.core.arrays import Array, Block
from palmrun.core.meter import Meter, off_clock

PALM_THEOREM = "Bolte, Sabach and Teboulle, Theorem 3.1"
PAM_THEOREM = "Attouch, Bolte, Redont and Soubeyran, Theorem 9"
NAM_THEOREM = "Gur, Sabach and Shtern, Theorem 2"
HYBRID_THEOREM = "Bao, Ji, Quan and Shen, Theorem 3.7"
APG_THEOREM = "Xu and Yin's slides, Theorem 2.3"

RowListener: TypeAlias = Callable[[Mapping[str, Any]], None]


@dataclass(frozen=True)
class State:
    """One iterate zᵏ of a method. Its arrays must not be modified once it has been yielded.

    Parameters
    ----------
    blocks : tuple of arrays
        The value of each block.
    objective : float
        The objective Ψ(zᵏ).
    step_norm : float, default=0.0
        The step length ‖zᵏ − zᵏ⁻¹‖.
    stationarity : callable, default=None
        Returns the stationarity residual at this point. None if the method does not minimise the
        objective.
    magnitude : callable, default=None
        Returns the size of the terms that cancel in the objective, so that their rounding error is
        not mistaken for an increase.
    warmup : bool, default=False
        Whether the step to this point was one that the theorem does not cover.
    extras : mapping, default={}
        Additional columns for the trace.
    notice : str, default=None
        A warning about this step, which is added to the result.
    passed : mapping of arrays, default=None
        The trace columns of the iterations since the previous state, for a loop that runs several
        iterations without yielding.
    infeasibility : float, default=0.0
        The distance of the method's own iterate from the constraint sets, if `blocks` is its
        projection onto them.
    iteration : int, default=None
        The iteration number. By default it is one more than that of the previous state.

    See Also
    --------
    as_iteration : Build the states from a generator of points.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> state = palmrun.State((np.zeros(2),), objective=1.5, extras={"radius": 0.1})
    >>> state.objective, state.step_norm
    (1.5, 0.0)
    """

    blocks: tuple[Block, ...]
    objective: float
    step_norm: float = 0.0
    stationarity: Callable[[], float] | None = None
    magnitude: Callable[[], float] | None = None
    warmup: bool = False
    extras: Mapping[str, float] = field(default_factory=dict)
    notice: str | None = None
    passed: Mapping[str, Array] | None = None
    infeasibility: float = 0.0
    iteration: int | None = None


@dataclass(frozen=True)
class Iteration:
    """A method applied to a problem. Stopping, printing and saving are left to the caller.

    Parameters
    ----------
    states : iterator of State
        The start, and then the state after each iteration. It ends only if the method has finished.
    theorem : str, default=None
        The convergence theorem that covers this run, if any.
    descends : bool, default=False
        Whether the objective cannot increase, even though no theorem applies. Such a run also gets
        convergence diagnostics.
    caveats : tuple of str, default=()
        How the run departs from its method's definition or from its theorem's assumptions.
    meter : Meter, default=None
        The time and the calls charged to the run. It is set by palmrun, not by a method.
    context : callable, default=contextlib.nullcontext
        Returns the context in which `solve` runs. It is set by palmrun, not by a method.

    See Also
    --------
    as_iteration : Build an `Iteration` from a generator of points.
    solve : Run it.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> states = (palmrun.State((np.array([x]),), objective=x * x) for x in (2.0, 1.0, 0.0))
    >>> palmrun.solve(palmrun.Iteration(states)).trace["objective"].tolist()
    [4.0, 1.0, 0.0]
    """

    states: Iterator[State]
    theorem: str | None = None
    descends: bool = False
    caveats: tuple[str, ...] = ()
    meter: Meter | None = field(default=None, kw_only=True)
    context: Callable[[], AbstractContextManager[RowListener | None]] = field(
        default=nullcontext, kw_only=True
    )


def map_states(iteration: Iteration, annotate: Callable[[State], State]) -> Iteration:
    """Return the same run with `annotate` applied to each state, off the clock."""

    def states() -> Iterator[State]:
        for state in iteration.states:
            with off_clock():
                annotated = annotate(state)
            yield annotated

    return replace(iteration, states=states())


def without_theorem(iteration: Iteration, *caveats: str) -> Iteration:
    """Return the same run for a case that its theorem does not cover. It still descends."""
    descends = iteration.descends or iteration.theorem is not None
    return replace(iteration, theorem=None, descends=descends, caveats=iteration.caveats + caveats)
