"""Drives the compiled loops in batches of iterations, and yields a state after each batch."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import get_args

import numpy as np

from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.core.iteration import State
from palmrun.core.meter import off_clock
from palmrun.core.nested import MAX_INNER_STEPS, Nested, Schedule, Solver
from palmrun.core.stationarity import stationarity
from palmrun.core.updates import Proximal, ProxLinear, Update
from palmrun.jit.threads import map_in_threads
from palmrun.problems.rstls import loops
from palmrun.problems.rstls.diagonal import DiagonalProblem
from palmrun.problems.rstls.operators import u_block

MAX_BATCH_WORK = 2e8  # steps times entries of x in one batch: about a tenth of a second
U_STEP_COST = 10  # the cost of a u-step for each entry of u, measured in z-steps
FIXED_U_BATCH = 50  # allowed at any size, since steps on a tile share the cost of fetching it
FIRST_BATCH = 16  # later batches are longer by a quarter of the iterations so far
BAND_SIZE = 64 * loops.TILE  # the components that a thread takes at a time
HUGE_CURVATURE = 1e150  # gives a step too short to move, which only evaluates the objective


def add_distance(state: State, anchor: Array) -> State:
    """Return the state with the `distance` of its first block from the anchor."""
    distance = math.sqrt(squared_norm(state.blocks[0] - anchor))
    return dataclasses.replace(state, extras={**state.extras, "distance": distance})


class CompiledRun:
    """The working arrays of one compiled run. `loops` explains their names."""

    def __init__(
        self,
        z_update: Nested | ProxLinear | Proximal,
        u_update: Update,
        problem: DiagonalProblem,
        start: Blocks,
        anchor: Array | None,
        *,
        threaded: bool,
    ) -> None:
        self.problem = problem
        self.start = start
        self.anchor = anchor
        self.threaded = threaded
        self.x = start[0].copy()
        self.u = u_block(start).copy()
        self.points = self.x, self.x.copy(), np.zeros((0, 0, 0)) if anchor is None else anchor
        h = np.empty(problem.y.shape[1:])
        a = np.empty(len(problem.ridge))
        self.data = problem.y, problem.ridge, h, a
        self.min_a, self.max_a = loops.update_symbol(problem.symbols, self.u, problem.ridge, h, a)
        self.counters = np.zeros(2, np.int64)
        self.t = 1.0
        self.schedule = Schedule(1, MAX_INNER_STEPS)
        solver = "gradient"
        if isinstance(z_update, Nested):
            self.schedule = z_update.schedule
            solver = z_update.solver
            z_update = z_update.rule or ProxLinear(1.0)
        self.step_rule = (
            get_args(Solver).index(solver),
            float(getattr(z_update, "gamma", 0)),
            float(getattr(u_update, "gamma", 0)),
            float(getattr(z_update, "weight", 0)),
        )

    def generate_states(
        self, budget: int, pauses: Sequence[int], stepwise: bool
    ) -> Iterator[State]:
        """Yield the start, and the state after each batch. A batch ends at each of the `pauses`."""
        with off_clock():
            z_terms = self._measure_step(self.x, HUGE_CURVATURE)[loops.OBJECTIVE]
            self.initial_objective = float(z_terms) + self.problem.kappa * squared_norm(self.u)
            state = self._build_state(self.start, self.initial_objective, 0.0, {"outer": 0})
            if self.anchor is not None:
                state = add_distance(state, self.anchor)
        yield state
        max_batch = 1 if stepwise else self._max_batch_length()
        k = 0
        while True:
            until_pauses = [pause - k for pause in pauses if pause > k]
            count = min(max_batch, FIRST_BATCH + k // 4, *until_pauses)
            columns = self._run_batch(count, budget - k)
            k += count
            with off_clock():
                extras = {name: column[-1].item() for name, column in columns.items()}
                objective = extras.pop("objective")
                step_norm = extras.pop("step_norm")
                blocks = (self.x.copy(), self.u.copy())[: len(self.start)]
                state = self._build_state(blocks, objective, step_norm, extras)
                earlier_rows = {name: column[:-1] for name, column in columns.items()}
                state = dataclasses.replace(state, passed=earlier_rows)
            yield state

    def _max_batch_length(self) -> int:
        cost = self.x.size * (1 + U_STEP_COST * len(self.u) / self.schedule.s)
        return max(int(MAX_BATCH_WORK / cost), 1 if len(self.u) else FIXED_U_BATCH)

    def _build_state(
        self, blocks: Blocks, objective: float, step_norm: float, extras: dict[str, float]
    ) -> State:
        # Each entry of the residual has a rounding error of ε|y|, so F has about ε‖y‖‖residual‖.
        return State(
            blocks,
            objective,
            step_norm,
            stationarity=functools.partial(self._measure_stationarity, blocks),
            magnitude=lambda: math.sqrt(squared_norm(self.problem.y) * self.initial_objective),
            extras=extras,
        )

    def _measure_stationarity(self, blocks: Blocks) -> float:
        if len(blocks) > 1 or not blocks[0].any():
            return stationarity(self.problem, blocks, self.start)
        # The same measure, without NumPy's many passes over a large photo.
        moved = self._measure_step(blocks[0], self.max_a)[loops.MOVED]
        return math.sqrt(moved / squared_norm(blocks[0]))

    def _measure_step(self, x: Array, curvature: float) -> Array:
        """Return the sums of a gradient step of length 1/(2·curvature) from x, at the initial u."""
        points = x.copy(), x.copy(), np.zeros((0, 0, 0))
        return self._step_in_bands(points, (curvature, 0.0), np.zeros(1))[0]

    def _run_batch(self, count: int, remaining: int) -> dict[str, Array]:
        """Take `count` steps of the `remaining` budget, and return their trace columns."""
        planned = np.empty(count)
        outer = np.empty(count, np.int64)
        schedule = self.schedule
        self.t = loops.plan_steps(
            self.counters,
            self.t,
            schedule.s,
            schedule.r,
            min(remaining, MAX_INNER_STEPS),
            planned,
            outer,
        )
        if len(self.u):
            sums = np.zeros((count, 3))
            loops.alternate_steps(
                self.problem.symbols,
                self.data,
                self.points,
                self.u,
                self.step_rule,
                self.problem.kappa,
                planned,
                sums,
            )
        else:
            solver, gamma, _, weight = self.step_rule
            step = (gamma * self.max_a, 0.0) if gamma else (weight / 2, 1.0)
            weights = loops.momentum_weights(planned, solver, self.min_a, self.max_a)
            sums = self._step_in_bands(self.points, step, weights)
        objective, moved, distance = sums.T
        columns = {"objective": objective, "step_norm": np.sqrt(moved), "outer": outer}
        if self.anchor is not None:
            columns["distance"] = np.sqrt(distance)
        return columns

    def _step_in_bands(
        self, points: tuple[Array, Array, Array], step: tuple[float, float], weights: Array
    ) -> Array:
        """Take z-steps at a fixed u. The components are independent, so bands run in parallel."""
        size = len(self.problem.ridge)

        def step_band(lo: int) -> Array:
            sums = np.zeros((len(weights), 3))
            band = (lo, min(lo + BAND_SIZE, size))
            loops.take_z_steps(self.data, points, band, step, weights, sums)
            return sums

        starts = range(0, size, BAND_SIZE)
        if self.threaded:
            return np.sum(map_in_threads(step_band, starts), axis=0)
        return np.sum([step_band(lo) for lo in starts], axis=0)
