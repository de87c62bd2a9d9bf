"""What a method hands to the driver: a stream of states, and the theorem that covers it."""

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

RowListener: TypeAlias = Callable[[Mapping[str, Any]], None]


@dataclass(frozen=True)
class State:
    """One iterate zᵏ. Its arrays are never changed once it has been yielded.

    Parameters
    ----------
    blocks : tuple of arrays
    objective : float
        Ψ(zᵏ).
    step_norm : float
        ‖zᵏ − zᵏ⁻¹‖.
    stationarity : callable, optional
        Measures the residual at this point. None if the method does not minimise the objective.
    magnitude : callable, optional
        Estimates the terms that cancel in the objective, whose rounding is not a rise.
    warmup : bool
        Whether the step to this point was one that the theorem does not cover.
    extras : mapping
        More columns for the trace.
    notice : str, optional
        Something about this step that the user should be told.
    passed : mapping of arrays, optional
        Trace columns of the iterations since the last state, for a loop that did not pause there.
    infeasibility : float, default=0.0
        The distance of the method's own iterate from the constraint sets, if `blocks` is its
        projection onto them.
    iteration : int, optional
        Its number, if that is not one more than the last state's.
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
    """A method applied to a problem. It does no stopping, printing or saving.

    Parameters
    ----------
    states : iterator of State
        The start, then one for each iteration. The stream ends only if nothing is left to do.
    theorem : str, optional
        The convergence theorem that covers this run, if one does.
    descends : bool
        Whether the objective cannot rise though no theorem applies. Such a run is assessed too.
    caveats : tuple of str
        Where the run departs from its method's definition or from its theorem's assumptions.
    meter, context : optional
        Set by palmrun, and not by a method: the time and the calls charged to the run, and the
        context in which `solve` runs it.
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
