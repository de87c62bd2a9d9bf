"""The tuned method: exact minimisation over each column in turn, repeated and extrapolated.

After Gillis and Glineur, and Ang and Gillis. Each factor is pushed along its last change before the
next one sees it. An iteration that raises the objective is redone without the push,
and without any revival.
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
from palmrun.problems.factorisation.fused import Improve, Point, iterate
from palmrun.problems.factorisation.model import Factorisation, balancing, rescaled
from palmrun.problems.factorisation.reinitialisation import Reviver

MOST_SWEEPS = 20
CACHED = 1 << 17  # entries; a pass over fewer costs next to nothing
LONG = 2  # times the next longest factor
LOPSIDED = 900  # the most by which the other factors together may be out of scale
STALLED = 1e-3  # a relative decrease
TRIAL_LENGTH, FAILED_TRIALS, LAST_TRIALS = 12, 4, 16


def hals(
    problem: Factorisation,
    start: Blocks,
    *,
    rng: np.random.Generator,
    extrapolation: bool,
    sweeps: int | None,
) -> Iteration:
    """Run HALS with at most `sweeps` sweeps a visit; None chooses by cost."""
    # A sweep costs rank² a row, and is repeated while that is cheap beside the cross product. That
    # is counted by nonzeros, so that sparse and dense storage take the same steps.
    most = [sweeps or min(max(problem.data.nonzeros // x.size, 2), MOST_SWEEPS) for x in start]
    # A long factor with more entries than the data has nonzeros takes most of the time, and follows
    # the others closely. So it is not pushed, and no sweep is repeated.
    plain = None
    shorter, longest = np.argsort([len(x) for x in start], kind="stable")[-2:].tolist()
    if start[longest].size > max(problem.data.nonzeros, LONG * start[shorter].size, CACHED):
        plain, most = longest, [sweeps or 1] * len(start)
    beta = 0.5 if extrapolation else 0.0
    method = _Hals(problem, most, plain, beta, Reviver(problem.data.energy, rng))
    return Iteration(method.states(start), descends=True)


def _balancing(point: Point) -> Array:
    return balancing(np.sqrt([gram.diagonal() for gram in point.grams], dtype=float))


@dataclass(frozen=True)
class _Position:
    point: Point
    """The iterate: every factor pushed but the last, whose minimiser gives the objective."""

    solved: Blocks
    """Each factor's last minimiser."""

    lead: Point
    """`point` with the last factor pushed too. The next iteration starts here."""

    @classmethod
    def at_rest(cls, point: Point) -> Self:
        return cls(point, point.blocks, point)

    def in_balance(self) -> "_Position":
        """Even out lopsided columns before they overflow. No step depends on their scale."""
        scales = _balancing(self.point)
        limit = LOPSIDED ** (1 / (len(scales) - 1))
        if scales.min() > 1 / limit and scales.max() < limit:
            return self
        point, lead = (Point.at(rescaled(each.blocks, scales)) for each in (self.point, self.lead))
        return _Position(point, rescaled(self.solved, scales), lead)


@dataclass(frozen=True)
class _Hals:
    problem: Factorisation
    most: list[int]
    plain: int | None
    first_beta: float
    reviver: Reviver

    def states(self, start: Blocks) -> Iterator[State]:
        """Yield the iterates. A tensor's are balanced, or a step would mostly measure the scale
        that a redrawn component trades between its factors."""
        before = Point.start(self.problem, start)
        yield before.state()
        if len(start) == 2:
            yield from (point.state() for point in self._descend(before))
        for point in self._explore(before):
            with off_clock():  # the method goes on from `point`, and not from its balanced form
                even = rescaled(point.blocks, _balancing(point))
            before = Point(even, (), point.objective).reached_from(before)
            yield before.state()

    def _explore(self, point: Point) -> Iterator[Point]:
        """Descend, and when the fit stalls, see whether a weak component does better elsewhere.

        Such a trial runs within one iteration, and is kept only if it ends lower. A slow descent
        gets one in each iteration, and one that has all but stopped gets all that are left.
        """
        descent, failures = self._descend(point), 0
        while True:
            before, point = point, next(descent)
            decrease, allowed = before.objective - point.objective, 0
            if decrease < STALLED * point.objective:
                allowed = min(failures + 1, FAILED_TRIALS)
            if decrease < STALLED**2 * point.objective:
                allowed = LAST_TRIALS
            goal = (1 - STALLED) * point.objective
            while failures < allowed:
                trial = self._descend(self.reviver.replace_weak(point, failures))
                lower = (p for p in itertools.islice(trial, TRIAL_LENGTH) if p.objective < goal)
                if end := next(lower, None):
                    point, descent, failures = end, trial, 0
                    break
                failures += 1
            yield point

    def _descend(self, point: Point) -> Iterator[Point]:
        here, weight = _Position.at_rest(point), 0.0  # a start is no minimiser to push away from
        beta = previous_beta = self.first_beta
        ceiling = 1.0
        while True:
            here, revived = here.in_balance(), self.reviver.propose(point)
            trial = self._attempt(_Position.at_rest(revived) if revived else here, weight)
            if (weight or revived) and not trial.point.objective < point.objective:
                trial = self._attempt(dataclasses.replace(here, lead=here.point), 0.0)
                if revived is None:
                    ceiling, beta = previous_beta, beta / 1.5
            else:
                previous_beta, beta = beta, min(ceiling, 1.01 * beta)
                ceiling = min(1.0, 1.005 * ceiling)
            # A visit measures its step from `here`, which is not the iterate after a rearrangement.
            is_direct = revived is None and here.point.blocks is point.blocks
            point = trial.point if is_direct else trial.point.reached_from(point)
            here, weight = trial, beta
            yield point

    def _attempt(self, here: _Position, beta: float) -> _Position:
        """Visit each factor, and push it by `beta` times its minimiser's change."""
        last = len(here.solved) - 1
        spares, lead_grams = {}, {}

        def sweeps_on(index: int, x: Array, gram: Array) -> Improve:
            most = self.most[index]
            if index == self.plain:
                return lambda rows, b, out: kernels.coordinate_sweeps(x[rows], b, gram, most, out)
            spares[index] = np.empty_like(x)

            def improve(rows: slice, cross: Array, out: Array) -> None:
                spare = spares[index][rows]
                solved, pushed = (out, spare) if index == last else (spare, out)
                kernels.coordinate_sweeps(x[rows], cross, gram, most, solved)
                kernels.push(solved, here.solved[index][rows], x.dtype.type(beta), pushed)
                if index == last:
                    lead_grams[rows.start] = kernels.gram_of(pushed)

            return improve

        lead = point = iterate(self.problem, here.lead, sweeps_on, here.point.blocks)
        if last in spares:
            gram = functools.reduce(operator.add, (lead_grams[key] for key in sorted(lead_grams)))
            lead = Point((*point.blocks[:last], spares.pop(last)), (*point.grams[:last], gram))
        return _Position(point, tuple(spares.get(i, x) for i, x in enumerate(point.blocks)), lead)
