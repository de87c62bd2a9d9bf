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
from palmrun.core.methods import (
    bind_updates,
    block_distance,
    block_error,
    cycle_blocks,
    make_state,
    with_block,
)
from palmrun.core.penalties import Penalty, Ridge, Zero
from palmrun.core.problem import Partial, Problem, lipschitz_bound
from palmrun.core.updates import ProxLinear, Step, Update
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning

Solver: TypeAlias = Literal["ag", "vag", "gradient"]

MAX_INNER_STEPS = 2**62  # exceeds any budget, and fits the 64-bit nested_steps of compiled loops


@dataclass(frozen=True)
class Schedule:
    """The number of inner steps at a block's k-th visit, jₖ = s + 2^⌊k/r⌋ − 1.

    Call it with k, counted from 0, to get jₖ.

    Parameters
    ----------
    s : int, default=10
        The number of steps at the first visit.
    r : int, default=10
        The number of visits between two doublings.
    most : int or None, default=None
        An upper limit on the number of steps. None means no limit.

    See Also
    --------
    Nested : The update that follows a schedule.

    Examples
    --------
    >>> import palmrun
    >>> schedule = palmrun.Schedule(s=2, r=1, most=10)
    >>> [schedule(k) for k in range(6)]
    [2, 3, 5, 9, 10, 10]
    """

    s: int = defaults.read("algo/nam_ag")["s"]
    r: int = defaults.read("algo/nam_ag")["r"]
    most: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "most" and value is None:
                continue
            if not (isinstance(value, int | np.integer) and value >= 1):
                raise InputError(f"a schedule's {name} must be a positive integer, not {value}")

    def __call__(self, k: int) -> int:
        doublings = min(k // int(self.r), MAX_INNER_STEPS.bit_length())
        return min(int(self.s) + (1 << doublings) - 1, self.most or MAX_INNER_STEPS)


@dataclass(frozen=True)
class Nested:
    """An update that takes jₖ proximal gradient steps on a block, each from x + β(x − x⁻).

    The inner steps need not decrease the objective. If the last is worse than the first, the first
    is kept.

    Parameters
    ----------
    schedule : Schedule, default=Schedule()
        The number of inner steps jₖ. Outside `nam` it needs an upper limit, `most`.
    solver : {"ag", "vag", "gradient"}, default="ag"
        The choice of β: FISTA's weight, (√κ − 1)/(√κ + 1) where κ is the block's condition number,
        or 0.
    rule : ProxLinear, default=None
        One inner step. By default its size is 1/L, or PALM's under a nonconvex penalty.

    See Also
    --------
    nam : The method in which each inner step is an iteration.

    References
    ----------
    E. Gur, S. Sabach and S. Shtern, "Convergent nested alternating minimization algorithms for
    non-convex optimization problems", 2021, section 4.2.1.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> problem = palmrun.Composite(
    ...     coupling=lambda x, y: (x - y) @ (x - y) / 2,
    ...     gradients=[lambda x, y: x - y, lambda x, y: y - x],
    ...     penalties=[palmrun.Box(0, 1), palmrun.Box(2, 3)],
    ...     lipschitz=[1.0, 1.0],
    ... )
    >>> update = palmrun.Nested(palmrun.Schedule(s=3, most=20))
    >>> result = palmrun.solve(palmrun.hybrid(problem, [[0.0], [3.0]], [update, update]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """

    schedule: Schedule = Schedule()
    solver: Solver = "ag"
    rule: ProxLinear | None = None
    sufficient_decrease: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.solver not in get_args(Solver):
            raise InputError(f"the inner solver must be ag, vag or gradient, not {self.solver!r}")

    def bind(self, penalty: Penalty) -> Step:
        """Return the step function for one block of one run.

        Parameters
        ----------
        penalty : Penalty
            The block's penalty.

        Returns
        -------
        callable
            `step(partial, x)` returns the updated block.
        """
        return _NestedStep(self, penalty)


class _NestedStep:
    def __init__(self, update: Nested, penalty: Penalty) -> None:
        self.update = update
        self.penalty = penalty
        default_rule = ProxLinear(1.0) if penalty.convex else ProxLinear()
        self.rule = update.rule or default_rule
        self.step = self.rule.bind(penalty)
        self.visits = 0
        self.steps_taken = 0

    def __call__(self, partial: Partial, x: Array) -> Array:
        if self.update.schedule.most is None:
            raise InputError(
                "a schedule without a limit grows indefinitely; set Schedule.most, or use nam"
            )
        return collections.deque(self.inner_iterates(partial, x, MAX_INNER_STEPS), maxlen=1).pop()

    def inner_iterates(self, partial: Partial, x: Array, max_steps: int) -> Iterator[Array]:
        """Yield the inner iterates of one visit, up to `max_steps` of them."""
        count = min(self.update.schedule(self.visits), max_steps)
        self.visits += 1
        weights = itertools.chain([0.0], self._weights(partial))
        if partial.curvature is not None:  # take the norm once, not at every step
            bound = lipschitz_bound(partial.curvature, self.rule.lipschitz)
            partial = dataclasses.replace(partial, curvature=bound)

        def objective(point: Array) -> float:
            return partial.value(point) + self.penalty.value(point)

        previous = first = x
        for j, weight in enumerate(itertools.islice(weights, count), 1):
            extrapolated = x + weight * (x - previous) if weight else x
            previous = x
            x = self.step(partial, extrapolated)
            if j == 1:
                first = x
            elif j == count:
                x = min(x, first, key=objective)
            self.steps_taken += 1
            yield x

    def _weights(self, partial: Partial) -> Iterator[float]:
        if self.update.solver == "ag":
            return fista_weights()
        if self.update.solver == "gradient":
            return itertools.repeat(0.0)
        modulus = partial.convexity
        if modulus is None:
            gram = np.asarray(partial.curvature)
            modulus = float(np.linalg.eigvalsh(gram)[0]) if gram.ndim == 2 else 0.0
        ridge = self.penalty.weight if isinstance(self.penalty, Ridge) else 0.0
        if partial.curvature is None or not modulus + ridge > 0:
            raise InputError(
                "V-AG needs a strongly convex block with a known curvature; "
                "give Partial.convexity, or use the solver 'ag'"
            )
        bound = self.rule.gamma * lipschitz_bound(partial.curvature, self.rule.lipschitz)
        root = math.sqrt((bound + ridge) / (modulus + ridge))
        return itertools.repeat((root - 1) / (root + 1))


@counts_calls
def nam(
    problem: Problem,
    start: Sequence[ArrayLike],
    updates: Sequence[Update],
    *,
    budget: int | None = None,
) -> Iteration:
    """Nested alternating minimisation (NAM).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). At its k-th visit, a `Nested` block takes jₖ proximal
    gradient steps, and any other block takes a single update. As in the paper, an iteration is one
    inner step. The trace column `outer` counts the sweeps.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    updates : sequence of Nested, ProxLinear, Proximal or Exact
        The update of each block.
    budget : int or None, default=None
        The iteration at which the current inner loop is cut short, so that the remaining blocks are
        still updated. Pass `Stop.max_iter`.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    hybrid : The same updates, where an iteration is a whole sweep.

    References
    ----------
    E. Gur, S. Sabach and S. Shtern, "Convergent nested alternating minimization algorithms for
    non-convex optimization problems", 2021, Algorithms 1 and 2.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> problem = palmrun.Composite(
    ...     coupling=lambda x, y: (x - y) @ (x - y) / 2,
    ...     gradients=[lambda x, y: x - y, lambda x, y: y - x],
    ...     penalties=[palmrun.Box(0, 1), palmrun.Box(2, 3)],
    ...     lipschitz=[1.0, 1.0],
    ... )
    >>> updates = [palmrun.Nested(palmrun.Schedule(s=3)), palmrun.ProxLinear()]
    >>> iteration = palmrun.nam(problem, [[0.0], [3.0]], updates, budget=5)
    >>> palmrun.solve(iteration, palmrun.Stop(max_iter=5, tol=0)).trace["outer"].tolist()
    [0, 0, 0, 1, 1, 2]
    """
    blocks, steps = bind_updates(problem, start, updates)
    states = _inner_states(problem, blocks, steps, budget or 0)
    # The theorem allows an exact step only on the last block, and needs smooth nested blocks.
    has_early_exact_step = not all(
        update.sufficient_decrease or isinstance(update, Nested) for update in updates[:-1]
    )
    covers_nested_blocks = all(
        isinstance(penalty, Zero | Ridge) and update.schedule.most is None
        for update, penalty in zip(updates, problem.penalties, strict=True)
        if isinstance(update, Nested)
    )
    theorem = NAM_THEOREM if covers_nested_blocks and not has_early_exact_step else None
    return Iteration(states, theorem, descends=True)


def _inner_states(
    problem: Problem, start: Blocks, steps: Sequence[Step], budget: int
) -> Iterator[State]:
    """Yield the start, and then a state for each inner step."""
    blocks = last_yielded = start
    steps_done = 0

    def next_state(outer: int, last: tuple[Partial, int]) -> State:
        nonlocal last_yielded
        step_norm = block_distance(blocks, last_yielded)
        last_yielded = blocks
        return make_state(problem, blocks, start, step_norm, *last, outer=outer)

    yield make_state(problem, start, start, outer=0)
    for outer in itertools.count():
        steps_before_sweep = steps_done
        last = None
        for index, step in enumerate(steps):
            partial = problem.partial(index, blocks)
            if not isinstance(step, _NestedStep):
                try:
                    x = step(partial, blocks[index])
                except InputError as error:
                    raise block_error(index, error) from None
                blocks = with_block(blocks, index, x)
                last = (partial, index)
                continue
            max_steps = budget - steps_done if steps_before_sweep < budget else MAX_INNER_STEPS
            iterates = step.inner_iterates(partial, blocks[index], max_steps)
            while True:
                try:
                    point = next(iterates, None)
                except InputError as error:
                    raise block_error(index, error) from None
                if point is None:
                    break
                if last and steps_done > steps_before_sweep:  # the previous iteration ends here
                    yield next_state(outer, last)
                blocks = with_block(blocks, index, point)
                last = (partial, index)
                steps_done += 1
        assert last
        yield next_state(outer + 1, last)


@counts_calls
def nam_ag(
    problem: Problem, start: Sequence[ArrayLike], *, s: int, r: int, inner: int | None, **rule: Any
) -> Iteration:
    """Accelerated gradient steps on every block, where an iteration is a whole sweep.

    `s`, `r` and `inner` define the `Schedule`, and `rule` the `ProxLinear` step. The trace column
    `inner` counts the inner steps.
    """
    update = Nested(Schedule(s, r, inner), rule=ProxLinear(**rule))
    blocks, steps = bind_updates(problem, start, [update] * len(start))
    nested_steps = [step for step in steps if isinstance(step, _NestedStep)]

    def with_inner_steps(state: State) -> State:
        return dataclasses.replace(
            state, extras={"inner": sum(step.steps_taken for step in nested_steps)}
        )

    caveat = CodedWarning(
        Code.NO_THEOREM,
        "NAM's theorem needs smooth, strongly convex blocks and an unlimited schedule, "
        "so it does not cover this run",
    )
    iteration = Iteration(cycle_blocks(problem, blocks, steps), descends=True, caveats=(caveat,))
    return map_states(iteration, with_inner_steps)
