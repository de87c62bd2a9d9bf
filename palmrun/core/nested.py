"""Nested alternating minimisation (Gur, Sabach and Shtern): several inner steps on a block."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from palmrun import defaults
from palmrun.core.accelerated import fista_weights
from palmrun.core.arrays import Array, Blocks
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import NAM_THEOREM, Iteration, State, map_states
from palmrun.core.methods import about_block, cycle, describe, distance, prepare, with_block
from palmrun.core.penalties import Penalty, Ridge, Zero
from palmrun.core.problem import Partial, Problem, lipschitz_bound
from palmrun.core.updates import ProxLinear, Step, Update
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning

Solver: TypeAlias = Literal["ag", "vag", "gradient"]

LONGEST = 2**62  # no budget is larger, and compiled loops can count to it


@dataclass(frozen=True)
class Schedule:
    """The count of inner steps at a block's k-th visit, jₖ = s + 2^⌊k/r⌋ − 1.

    Parameters
    ----------
    s : int
        The count at the first visit.
    r : int
        The visits between two doublings.
    most : int, optional
        The count at which the schedule is cut.
    """

    s: int = defaults.read("algo/nam_ag")["s"]
    r: int = defaults.read("algo/nam_ag")["r"]
    most: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            is_count = isinstance(value, int | np.integer) and value >= 1
            if not is_count and (name, value) != ("most", None):
                raise InputError(f"a schedule's {name} must be a whole number from 1, not {value}")

    def __call__(self, k: int) -> int:
        doublings = min(k // int(self.r), LONGEST.bit_length())
        return min(int(self.s) + (1 << doublings) - 1, self.most or LONGEST)


@dataclass(frozen=True)
class Nested:
    """An update of jₖ prox-gradient steps, each from x + β(x − x⁻) (Gur et al., section 4.2.1).

    The steps need not descend, so if they end above the first of them, that one is kept.

    Parameters
    ----------
    schedule : Schedule
        Gives jₖ.
    solver : {"ag", "vag", "gradient"}
        β is FISTA's weight, (√κ − 1)/(√κ + 1) with κ the block's condition number, or 0.
    rule : ProxLinear, optional
        One inner step. By default it has length 1/L, or PALM's under a nonconvex penalty.
    """

    schedule: Schedule = Schedule()
    solver: Solver = "ag"
    rule: ProxLinear | None = None
    sufficient_decrease: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.solver not in get_args(Solver):
            raise InputError(f"the inner solver must be ag, vag or gradient, not {self.solver!r}")

    def bind(self, penalty: Penalty) -> Step:
        return _NestedStep(self, penalty)


class _NestedStep:
    def __init__(self, update: Nested, penalty: Penalty) -> None:
        self.update, self.penalty = update, penalty
        self.rule = update.rule or (ProxLinear(1.0) if penalty.convex else ProxLinear())
        self.step = self.rule.bind(penalty)
        self.visits = self.taken = 0

    def __call__(self, partial: Partial, x: Array) -> Array:
        if self.update.schedule.most is None:
            raise InputError("an uncut schedule doubles for ever; give it `most`, or use `nam`")
        return collections.deque(self.path(partial, x, LONGEST), maxlen=1).pop()

    def path(self, partial: Partial, x: Array, allowed: int) -> Iterator[Array]:
        """Yield the inner iterates of one visit, `allowed` of them at most."""
        count = min(self.update.schedule(self.visits), allowed)
        self.visits += 1
        weights = itertools.chain([0.0], self._weights(partial))
        if partial.curvature is not None:  # take the norm once, not at every step
            bound = lipschitz_bound(partial.curvature, self.rule.lipschitz)
            partial = dataclasses.replace(partial, curvature=bound)
        previous = first = x
        for j, weight in enumerate(itertools.islice(weights, count), 1):
            previous, x = x, self.step(partial, x + weight * (x - previous) if weight else x)
            if j == 1:
                first = x
            elif j == count:
                x = min(
                    x, first, key=lambda point: partial.value(point) + self.penalty.value(point)
                )
            self.taken += 1
            yield x

    def _weights(self, partial: Partial) -> Iterator[float]:
        if self.update.solver != "vag":
            return fista_weights() if self.update.solver == "ag" else itertools.repeat(0.0)
        modulus = partial.convexity
        if modulus is None and (gram := np.asarray(partial.curvature)).ndim == 2:
            modulus = float(np.linalg.eigvalsh(gram)[0])
        ridge = self.penalty.weight if isinstance(self.penalty, Ridge) else 0.0
        if partial.curvature is None or not (modulus or 0.0) + ridge > 0:
            raise InputError(
                "V-AG needs a strongly convex block with a known curvature; "
                "give Partial.convexity, or use the solver 'ag'"
            )
        bound = self.rule.gamma * lipschitz_bound(partial.curvature, self.rule.lipschitz)
        root = math.sqrt((bound + ridge) / ((modulus or 0.0) + ridge))
        return itertools.repeat((root - 1) / (root + 1))


@counts_calls
def nam(
    problem: Problem,
    start: Sequence[ArrayLike],
    updates: Sequence[Update],
    *,
    budget: int | None = None,
) -> Iteration:
    """Nested alternating minimisation.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). At its k-th visit, a `Nested` block takes jₖ
    prox-gradient steps, and any other block takes its one update. As in the paper, an iteration is
    one inner step, and the trace's `outer` counts the sweeps.

    Parameters
    ----------
    problem : Problem
    start : sequence of arrays
        One for each block. They are copied.
    updates : sequence of Nested, ProxLinear, Proximal or Exact
        One for each block.
    budget : int, optional
        The iteration at which the running inner loop is cut, so that the later blocks are still
        updated. Give `Stop.max_iter`.

    Returns
    -------
    Iteration

    References
    ----------
    E. Gur, S. Sabach and S. Shtern, "Convergent nested alternating minimization algorithms for
    non-convex optimization problems", 2021,
    Algorithms 1 and 2.
    """
    blocks, steps = prepare(problem, start, updates)
    states = _inner_states(problem, blocks, steps, budget or 0)
    exact_only_last = all(u.sufficient_decrease or isinstance(u, Nested) for u in updates[:-1])
    friendly = all(
        isinstance(penalty, Zero | Ridge) and each.schedule.most is None
        for each, penalty in zip(updates, problem.penalties, strict=True)
        if isinstance(each, Nested)
    )
    return Iteration(states, NAM_THEOREM if exact_only_last and friendly else None, descends=True)


def _inner_states(
    problem: Problem, start: Blocks, steps: Sequence[Step], budget: int
) -> Iterator[State]:
    blocks = shown = start
    done = 0

    def show(outer: int, last: tuple[Partial, int]) -> State:
        nonlocal shown
        step_norm = distance(blocks, shown)
        shown = blocks
        return describe(problem, blocks, start, step_norm, *last, outer=outer)

    yield describe(problem, start, start, outer=0)
    for outer in itertools.count():
        began, last = done, None
        for index, step in enumerate(steps):
            partial = problem.partial(index, blocks)
            if not isinstance(step, _NestedStep):
                try:
                    x = step(partial, blocks[index])
                except InputError as error:
                    raise about_block(index, error) from None
                blocks = with_block(blocks, index, x)
                last = (partial, index)
                continue
            path = step.path(partial, blocks[index], budget - done if began < budget else LONGEST)
            while True:
                try:
                    point = next(path, None)
                except InputError as error:
                    raise about_block(index, error) from None
                if point is None:
                    break
                if last and done > began:  # the step before is complete only now
                    yield show(outer, last)
                blocks = with_block(blocks, index, point)
                last = (partial, index)
                done += 1
        assert last
        yield show(outer + 1, last)


@counts_calls
def nam_ag(
    problem: Problem, start: Sequence[ArrayLike], *, s: int, r: int, inner: int | None, **rule: Any
) -> Iteration:
    """AG on every block, where an iteration is a whole sweep. The trace's `inner` counts steps.

    `s`, `r` and `inner` make the `Schedule`, and `rule` the `ProxLinear` step.
    """
    update = Nested(Schedule(s, r, inner), rule=ProxLinear(**rule))
    blocks, steps = prepare(problem, start, [update] * len(start))
    counters = [step for step in steps if isinstance(step, _NestedStep)]

    def with_inner_steps(state: State) -> State:
        return dataclasses.replace(state, extras={"inner": sum(step.taken for step in counters)})

    caveat = CodedWarning(
        Code.NO_THEOREM,
        "NAM's theorem needs smooth, strongly convex blocks and an uncut schedule, "
        "so it does not cover this run",
    )
    iteration = Iteration(cycle(problem, blocks, steps), descends=True, caveats=(caveat,))
    return map_states(iteration, with_inner_steps)
