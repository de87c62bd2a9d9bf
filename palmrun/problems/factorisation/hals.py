"""Accelerated HALS: exact minimisation over each column in turn, repeated and extrapolated.

It follows Gillis and Glineur (2012) and Ang and Gillis (2019). Each factor is extrapolated before
the next one is updated. An iteration that does not lower the objective is repeated without
extrapolation and without reinitialising any component.
"""

import dataclasses
import functools
import itertools
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.core.iteration import Iteration, State
from palmrun.core.meter import off_clock
from palmrun.problems.factorisation import kernels
from palmrun.problems.factorisation.fused import FactorPoint, RowUpdate, update_factors
from palmrun.problems.factorisation.model import (
    Factorisation,
    find_balancing_scales,
    scale_columns,
)
from palmrun.problems.factorisation.reinitialisation import Reinitialiser

MAX_SWEEPS = 20
MIN_DOMINANT_SIZE = 1 << 17  # entries; a pass over a smaller factor costs almost nothing
MIN_DOMINANT_RATIO = 2  # relative to the size of the second longest factor
MAX_IMBALANCE = 900  # the largest factor by which the other factors together may be out of scale
STALL_TOLERANCE = 1e-3  # a smaller relative decrease of the objective counts as a stall
TRIAL_LENGTH = 12  # iterations in which a reinitialised component must lower the objective
MAX_TRIALS_WHEN_SLOW = 4  # consecutive failed trials, while the objective still decreases
MAX_TRIALS = 16  # consecutive failed trials, once it has nearly converged


def hals(
    problem: Factorisation,
    start: Blocks,
    *,
    rng: np.random.Generator,
    extrapolation: bool,
    sweeps: int | None,
) -> Iteration:
    """Run HALS with at most `sweeps` sweeps for each update of a factor. None chooses by cost."""
    dominant = _find_dominant_factor(problem, start)
    if sweeps:
        max_sweeps = [sweeps] * len(start)
    elif dominant is not None:
        max_sweeps = [1] * len(start)
    else:
        # A sweep costs rank² per row, and is repeated while that is cheap relative to the cross
        # product. That cost is counted in nonzeros, so sparse and dense data take the same steps.
        max_sweeps = [min(max(problem.data.nonzeros // x.size, 2), MAX_SWEEPS) for x in start]
    beta = 0.5 if extrapolation else 0.0
    method = _Hals(problem, max_sweeps, dominant, beta, Reinitialiser(problem.data.energy, rng))
    return Iteration(method.states(start), descends=True)


def _find_dominant_factor(problem: Factorisation, start: Blocks) -> int | None:
    """Return the index of a long factor with more entries than the data has nonzeros, if any.

    Such a factor takes most of the time and follows the others closely. So it is not extrapolated,
    and by default no sweep is repeated.
    """
    second, longest = np.argsort([len(x) for x in start], kind="stable")[-2:].tolist()
    limit = max(problem.data.nonzeros, MIN_DOMINANT_RATIO * start[second].size, MIN_DOMINANT_SIZE)
    return int(longest) if start[longest].size > limit else None


def _find_scales(point: FactorPoint) -> Array:
    return find_balancing_scales(np.sqrt([gram.diagonal() for gram in point.grams], dtype=float))


@dataclass(frozen=True)
class _HalsState:
    point: FactorPoint
    """The iterate. Every factor is extrapolated except the last, which gives the objective."""

    minimisers: Blocks
    """Each factor's latest minimiser, before extrapolation."""

    extrapolated: FactorPoint
    """`point` with the last factor extrapolated too. The next iteration starts here."""

    @classmethod
    def without_momentum(cls, point: FactorPoint) -> Self:
        return cls(point, point.blocks, point)

    def rebalance(self) -> "_HalsState":
        """Rescale very unbalanced columns before they overflow. No step depends on their scale."""
        scales = _find_scales(self.point)
        limit = MAX_IMBALANCE ** (1 / (len(scales) - 1))
        if scales.min() > 1 / limit and scales.max() < limit:
            return self
        return _HalsState(
            FactorPoint.from_blocks(scale_columns(self.point.blocks, scales)),
            scale_columns(self.minimisers, scales),
            FactorPoint.from_blocks(scale_columns(self.extrapolated.blocks, scales)),
        )


@dataclass(frozen=True)
class _Hals:
    problem: Factorisation
    max_sweeps: list[int]
    dominant_factor: int | None
    initial_beta: float
    reinitialiser: Reinitialiser

    def states(self, start: Blocks) -> Iterator[State]:
        """Yield the iterates.

        A tensor's are balanced. Otherwise the step norm would mostly measure the scale that a
        reinitialised component moves between its factors.
        """
        previous = FactorPoint.from_start(self.problem, start)
        yield previous.to_state()
        if len(start) == 2:
            yield from (point.to_state() for point in self._descend(previous))
            return
        for point in self._descend_with_trials(previous):
            with off_clock():  # the method continues from `point`, not from its balanced form
                balanced = scale_columns(point.blocks, _find_scales(point))
            previous = FactorPoint(balanced, (), point.objective).with_step_from(previous)
            yield previous.to_state()

    def _descend_with_trials(self, point: FactorPoint) -> Iterator[FactorPoint]:
        """Descend, and when progress stalls, try reinitialising a weak component.

        A trial runs within one iteration, and is accepted only if it lowers the objective. A slow
        descent gets one trial per iteration, and a nearly converged one gets all that remain.
        """
        descent = self._descend(point)
        failures = 0
        while True:
            previous = point
            point = next(descent)
            decrease = previous.objective - point.objective
            max_failures = 0
            if decrease < STALL_TOLERANCE * point.objective:
                max_failures = min(failures + 1, MAX_TRIALS_WHEN_SLOW)
            if decrease < STALL_TOLERANCE**2 * point.objective:
                max_failures = MAX_TRIALS
            target = (1 - STALL_TOLERANCE) * point.objective
            while failures < max_failures:
                trial = self._descend(self.reinitialiser.replace_weak_component(point, failures))
                iterates = itertools.islice(trial, TRIAL_LENGTH)
                improved = next((each for each in iterates if each.objective < target), None)
                if improved is not None:
                    point = improved
                    descent = trial
                    failures = 0
                    break
                failures += 1
            yield point

    def _descend(self, point: FactorPoint) -> Iterator[FactorPoint]:
        """Yield extrapolated iterates, and adapt the extrapolation weight `beta`."""
        state = _HalsState.without_momentum(point)
        weight = 0.0  # the start is not a minimiser, so the first step is not extrapolated
        beta = previous_beta = self.initial_beta
        max_beta = 1.0
        while True:
            state = state.rebalance()
            proposal = self.reinitialiser.propose(point)
            origin = state if proposal is None else _HalsState.without_momentum(proposal)
            trial = self._step(origin, weight)
            may_ascend = weight > 0 or proposal is not None
            if may_ascend and not trial.point.objective < point.objective:
                trial = self._step(dataclasses.replace(state, extrapolated=state.point), 0.0)
                if proposal is None:
                    max_beta = previous_beta
                    beta /= 1.5
            else:
                previous_beta = beta
                beta = min(max_beta, 1.01 * beta)
                max_beta = min(1.0, 1.005 * max_beta)
            # After rebalancing or reinitialisation, the step was not measured from the iterate.
            has_correct_step = proposal is None and state.point.blocks is point.blocks
            point = trial.point if has_correct_step else trial.point.with_step_from(point)
            state = trial
            del origin  # frees the previous factors
            weight = beta
            yield point

    def _step(self, state: _HalsState, beta: float) -> _HalsState:
        """Update each factor, and extrapolate it by `beta` times the change of its minimiser."""
        last = len(state.minimisers) - 1
        # The version of each factor that is not in the iterate: its minimiser, or for the last
        # factor its extrapolation.
        buffers: dict[int, Array] = {}
        last_grams: dict[int, Array] = {}

        def build_update(index: int, x: Array, gram: Array) -> RowUpdate:
            sweeps = self.max_sweeps[index]

            def sweep(rows: slice, cross: Array, out: Array) -> None:
                kernels.sweep_columns(x[rows], cross, gram, sweeps, out)

            def sweep_and_extrapolate(rows: slice, cross: Array, out: Array) -> None:
                buffer = buffers[index][rows]
                minimiser, extrapolated = (out, buffer) if index == last else (buffer, out)
                sweep(rows, cross, minimiser)
                previous = state.minimisers[index][rows]
                kernels.extrapolate(minimiser, previous, x.dtype.type(beta), extrapolated)
                if index == last:
                    last_grams[rows.start] = kernels.compute_gram(extrapolated)

            if index == self.dominant_factor:
                return sweep
            buffers[index] = np.empty_like(x)
            return sweep_and_extrapolate

        point = update_factors(self.problem, state.extrapolated, build_update, state.point.blocks)
        extrapolated = point
        if last in buffers:
            gram = functools.reduce(operator.add, (last_grams[row] for row in sorted(last_grams)))
            blocks = (*point.blocks[:last], buffers.pop(last))
            extrapolated = FactorPoint(blocks, (*point.grams[:last], gram))
        minimisers = tuple(buffers.get(index, x) for index, x in enumerate(point.blocks))
        return _HalsState(point, minimisers, extrapolated)
