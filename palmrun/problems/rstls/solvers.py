"""Any method on any form. SPA, NAM-AG, PALM and PAM are compiled where the form is diagonal."""

import dataclasses
import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np

from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.core.iteration import (
    HYBRID_THEOREM,
    NAM_THEOREM,
    PALM_THEOREM,
    Iteration,
    State,
    map_states,
)
from palmrun.core.meter import off_clock
from palmrun.core.nested import LONGEST, Nested, Schedule, Solver, nam
from palmrun.core.stationarity import stationarity
from palmrun.core.updates import Exact, Proximal, ProxLinear, Update
from palmrun.jit.threads import in_threads
from palmrun.problems.rstls import loops
from palmrun.problems.rstls.diagonal import Diagonal
from palmrun.problems.rstls.operators import Operators
from palmrun.tasks.generic import Schedules, schedules
from palmrun.tasks.method import Method

BATCH_WORK = 2e8  # steps times numbers between two states: about a tenth of a second
U_STEP_COST = 10  # in steps on z
BAND = 64 * loops.TILE


class Scheme(NamedTuple):
    """The updates of a method that has a compiled loop."""

    on_z: Nested | ProxLinear | Proximal
    on_u: Update
    theorem: str | None


def spa() -> Scheme:
    """SPA (eq. 28): a gradient step of length 1/(Lₖ + 2λσ_w²) on z, then an exact one on u."""
    return Scheme(ProxLinear(1.0), Exact(), NAM_THEOREM)


def _nam_ag(s: int, r: int, inner: int | None, solver: Solver, **rule: Any) -> Scheme:
    on_z = Nested(Schedule(s, r, inner), solver, ProxLinear(**rule))
    return Scheme(on_z, Exact(), None if inner else NAM_THEOREM)


def _pam(weight: float, schedule: Schedules = (1.0,)) -> Scheme:
    on_z, on_u = (Proximal(weight, each) for each in schedules(schedule, 2))
    return Scheme(on_z, on_u, HYBRID_THEOREM)


SCHEMES: dict[str, Callable[..., Scheme]] = {
    "spa": spa,
    "nam_ag": _nam_ag,
    "palm": lambda **rule: Scheme(ProxLinear(**rule), ProxLinear(**rule), PALM_THEOREM),
    "pam": _pam,
}


def iterate(
    method: Method,
    problem: Operators | Diagonal,
    start: Blocks,
    budget: int,
    *,
    anchor: Array | None = None,
    pauses: Collection[int] = (),
    threaded: bool = True,
    stepwise: bool = False,
) -> Iteration:
    """Return the iteration. It has a state at `budget` and at each of `pauses`.

    With `stepwise`, it has one at every iteration. With an `anchor`, the trace gets the `distance`
    of the first block from it.
    """
    method = dataclasses.replace(method, has_every_core=threaded)
    make_scheme = method.select(SCHEMES)
    if make_scheme:
        scheme = make_scheme(**method.options.keywords())
        if (
            method.may_fuse
            and isinstance(problem, Diagonal)
            and _has_loop(method.options.keywords())
        ):

            def compiled(problem: Diagonal, start: Blocks) -> Iteration:
                loop = _Loop(scheme, problem, start, anchor, in_threads if threaded else _in_turn)
                states = loop.states(budget, sorted({*pauses, budget}), stepwise)
                return Iteration(states, scheme.theorem)

            return method.implemented_by(compiled, is_fused=True)(problem, start)
        theorem = None if method.options.backtracks else scheme.theorem

        def plain(problem: Operators | Diagonal, start: Blocks) -> Iteration:
            iteration = nam(problem, start, scheme[:2][: len(start)], budget=budget)
            return dataclasses.replace(iteration, theorem=theorem)

        method = method.implemented_by(plain, is_fused=False)
    iteration = method(problem, start)
    if anchor is None:
        return iteration
    return map_states(iteration, lambda state: _with_distance(state, anchor))


def _has_loop(options: Mapping[str, Any]) -> bool:
    """Whether the compiled loop covers these options."""
    is_spectral = options.get("lipschitz", "spectral") == "spectral"
    return is_spectral and options.get("schedule", [1]) == [1] and not options.get("inner")


def _in_turn(work: Callable[[Any], Array], items: Sequence[Any]) -> list[Array]:
    return [work(item) for item in items]


def _with_distance(state: State, anchor: Array) -> State:
    distance = math.sqrt(squared_norm(state.blocks[0] - anchor))
    return dataclasses.replace(state, extras={**state.extras, "distance": distance})


class _Loop:
    """The arrays of one compiled run, which works in batches of iterations."""

    def __init__(
        self,
        scheme: Scheme,
        problem: Diagonal,
        start: Blocks,
        anchor: Array | None,
        spread: Callable[[Callable[[Any], Array], Sequence[Any]], list[Array]],
    ) -> None:
        self.problem, self.start, self.anchor, self.spread = problem, start, anchor, spread
        self.x = start[0].copy()
        self.u = start[1].copy() if len(start) > 1 else np.zeros(0)
        self.points = self.x, self.x.copy(), np.zeros((0, 0, 0)) if anchor is None else anchor
        self.h, self.a = np.empty(problem.y.shape[1:]), np.empty(len(problem.ridge))
        self.data = problem.y, problem.ridge, self.h, self.a
        self.extremes = loops.set_symbol(problem.symbols, self.u, problem.ridge, self.h, self.a)
        self.cursor, self.t = np.zeros(2, np.int64), 1.0
        on_z = scheme.on_z
        self.schedule = Schedule(1, LONGEST)
        solver = "gradient"
        if isinstance(on_z, Nested):
            self.schedule = on_z.schedule
            solver = on_z.solver
            on_z = on_z.rule or ProxLinear(1.0)
        gammas = (float(getattr(update, "gamma", 0)) for update in (on_z, scheme.on_u))
        self.rule: Any = get_args(Solver).index(solver), *gammas, float(getattr(on_z, "weight", 0))

    def states(self, budget: int, pauses: Sequence[int], stepwise: bool) -> Iterator[State]:
        with off_clock():
            standing_still = self._trial_step(self.x, 1e150)[loops.OBJECTIVE]
            self.first_value = float(standing_still) + self.problem.kappa * squared_norm(self.u)
            state = self._state(self.start, self.first_value, 0.0, {"outer": 0})
            state = state if self.anchor is None else _with_distance(state, self.anchor)
        yield state
        cost = self.x.size * (1 + U_STEP_COST * len(self.u) / self.schedule.s)
        # With no u-step, many steps on a tile share the cost of fetching it.
        longest = 1 if stepwise else max(int(BATCH_WORK / cost), 1 if len(self.u) else 50)
        k = 0
        while True:
            count = min(longest, 16 + k // 4, *(pause - k for pause in pauses if pause > k))
            columns = self._batch(count, budget - k)
            k += count
            with off_clock():
                last = {name: column[-1].item() for name, column in columns.items()}
                blocks = (self.x.copy(), self.u.copy())[: len(self.start)]
                state = self._state(blocks, last.pop("objective"), last.pop("step_norm"), last)
                state = dataclasses.replace(state, passed={n: c[:-1] for n, c in columns.items()})
            yield state

    def _state(self, blocks: Blocks, value: float, step: float, extras: dict[str, float]) -> State:
        # Each entry of the residual is off by ε|y|, and so F by about ε‖y‖‖residual‖.
        return State(
            blocks,
            value,
            step,
            stationarity=functools.partial(self._stationarity, blocks),
            magnitude=lambda: math.sqrt(squared_norm(self.problem.y) * self.first_value),
            extras=extras,
        )

    def _stationarity(self, blocks: Blocks) -> float:
        if len(blocks) > 1 or not blocks[0].any():
            return stationarity(self.problem, blocks, self.start)
        # The same measure, without NumPy's many passes over a large photo.
        moved = self._trial_step(blocks[0], self.extremes[1])[loops.MOVED]
        return math.sqrt(moved / squared_norm(blocks[0]))

    def _trial_step(self, x: Array, constant: float) -> Array:
        """Measure a gradient step of length 1/(2·constant) from x, at the starting u."""
        points = x.copy(), x.copy(), np.zeros((0, 0, 0))
        return self._in_bands(points, (constant, 0.0), np.zeros(1))[0]

    def _batch(self, count: int, cut: int) -> dict[str, Array]:
        planned, outer = np.empty(count), np.empty(count, np.int64)
        s, r = self.schedule.s, self.schedule.r
        self.t = loops.plan(self.cursor, self.t, s, r, min(cut, LONGEST), planned, outer)
        if len(self.u):
            sums, problem = np.zeros((count, 3)), self.problem
            loops.alternate(
                problem.symbols,
                self.data,
                self.points,
                self.u,
                self.rule,
                problem.kappa,
                planned,
                sums,
            )
        else:
            (solver, gamma, _, weight), (least, most) = self.rule, self.extremes
            step = (gamma * most, 0.0) if gamma else (weight / 2, 1.0)
            sums = self._in_bands(self.points, step, loops.momenta(planned, solver, least, most))
        objective, moved, distance = sums.T
        columns = {"objective": objective, "step_norm": np.sqrt(moved), "outer": outer}
        return columns if self.anchor is None else columns | {"distance": np.sqrt(distance)}

    def _in_bands(
        self, points: tuple[Array, Array, Array], step: tuple[float, float], weights: Array
    ) -> Array:
        """While u is fixed nothing couples the components, so bands of them run side by side."""

        def run(lo: int) -> Array:
            sums = np.zeros((len(weights), 3))
            band = (lo, min(lo + BAND, len(self.a)))
            loops.image_steps(self.data, points, band, step, weights, sums)
            return sums

        return np.sum(self.spread(run, range(0, len(self.a), BAND)), axis=0)
