"""A compiled iteration over the factors, and PALM and the residual built on it.

A task forms its rows' cross product, improves them and measures them while they are in the cache,
so a visit wakes the threads once.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from palmrun.core.arrays import Array, Blocks, inner
from palmrun.core.iteration import PALM_THEOREM, Iteration, State
from palmrun.core.meter import charged_if, off_clock, report_calls
from palmrun.core.methods import distance
from palmrun.core.problem import lipschitz_bound
from palmrun.core.stationarity import SHORTENING, relative_residual
from palmrun.core.updates import RELATIVE_FLOOR
from palmrun.jit.threads import in_threads
from palmrun.problems.factorisation import kernels
from palmrun.problems.factorisation.data import Cross
from palmrun.problems.factorisation.model import Factorisation, balancing, gram_of, others_gram

Improve = Callable[[slice, Array, Array], None]
"""(rows, their cross product, out) ↦ writes the improved rows to `out`."""


@dataclass(frozen=True)
class Point:
    """The factors, with the Gram matrices that the next iteration needs."""

    blocks: Blocks
    grams: Blocks

    objective: float = math.inf
    """Infinite if it is not known."""

    step_norm: float = 0.0

    @classmethod
    def at(cls, blocks: Blocks) -> Self:
        return cls(blocks, tuple(map(gram_of, blocks)))

    @classmethod
    def start(cls, problem: Factorisation, blocks: Blocks) -> Self:
        point, x = cls.at(blocks), blocks[0]
        with off_clock():
            cross = problem.data.cross(0, blocks)
            tasks = problem.data.tasks(*x.shape)
            overlap = sum(in_threads(lambda rows: inner(cross(rows), x[rows]), tasks))
            size = inner(others_gram(0, point.grams), point.grams[0])
            return dataclasses.replace(point, objective=problem.coupling(blocks, overlap, size))

    def reached_from(self, before: "Point") -> Self:
        """Return this point with its step measured from `before`."""
        return dataclasses.replace(self, step_norm=distance(self.blocks, before.blocks))

    def state(self) -> State:
        return State(self.blocks, self.objective, self.step_norm)


def iterate(
    problem: Factorisation,
    point: Point,
    update: Callable[[int, Array, Array], Improve],
    old: Blocks,
    *,
    uses_objective: bool = True,
) -> Point:
    """Improve each factor by `update(index, factor, others' Gram)`; measure the step from `old`.

    A method that `uses_objective` measures within its tasks. Any other is measured off the clock.
    """
    blocks, grams, moved = list(point.blocks), list(point.grams), 0.0
    for index, x in enumerate(point.blocks):
        gram = others_gram(index, grams)
        cross = problem.data.cross(index, tuple(blocks))
        improve = update(index, x, gram)
        blocks[index] = np.empty_like(x)
        task = functools.partial(_task, cross, improve, old[index], blocks[index], uses_objective)
        parts, measures = zip(*in_threads(task, problem.data.tasks(*x.shape)), strict=True)
        grams[index] = functools.reduce(operator.add, parts)
        with off_clock():
            overlaps, steps = zip(*(measure() for measure in measures), strict=True)
            moved += functools.reduce(operator.add, steps)
    with charged_if(uses_objective):
        overlap = functools.reduce(operator.add, overlaps)
        objective = problem.coupling(blocks, overlap, inner(gram, grams[-1]))
        return Point(tuple(blocks), tuple(grams), objective, math.sqrt(moved))


def _task(
    cross: Cross, improve: Improve, old: Array, out: Array, measures_now: bool, rows: slice
) -> tuple[Array, Callable[[], tuple[float, float]]]:
    """Improve some rows. Return their Gram matrix, and a function that gives their measures."""
    product = cross(rows)
    improve(rows, product, out[rows])
    gram = kernels.gram_of(out[rows])
    if not measures_now:
        return gram, lambda: kernels.measure(out[rows], old[rows], product)
    measures = kernels.measure(out[rows], old[rows], product)
    return gram, lambda: measures


def stationarity(problem: Factorisation, blocks: Blocks) -> float:
    """Return the engine's residual under nonnegativity alone, measured with balanced columns.

    Trading a column's scale between factors keeps a point critical or not, but a lopsided
    component would swell the residual's denominator and pass for convergence.
    """
    grams = [gram_of(x).astype(np.float64) for x in blocks]
    scales = balancing(np.sqrt([gram.diagonal() for gram in grams]))
    grams = [gram * np.outer(scale, scale) for gram, scale in zip(grams, scales, strict=True)]
    moves = sizes = 0.0
    for index, x in enumerate(blocks):
        gram = others_gram(index, grams).astype(x.dtype)
        if constant := _bound(gram, "spectral"):
            units = np.array([scales[index], np.delete(scales, index, 0).prod(axis=0)], x.dtype)
            step, cross = (
                x.dtype.type(1 / (SHORTENING * constant)),
                problem.data.cross(index, blocks),
            )
            task = functools.partial(_moved, x, cross, gram, step, units)
            moves += constant * sum(in_threads(task, problem.data.tasks(*x.shape)))
            sizes += constant * float(grams[index].trace())
    return relative_residual(moves, sizes)


def _moved(x: Array, cross: Cross, gram: Array, step: float, units: Array, rows: slice) -> float:
    return kernels.squared_step(x[rows], cross(rows), gram, step, units)


def _bound(gram: Array, norm: str) -> float:
    bound = kernels.perron_root(gram) if norm == "spectral" else -1
    return bound if bound >= 0 else lipschitz_bound(gram, norm)


def _gradient_step(x: Array, gram: Array, constant: float) -> Improve:
    step = x.dtype.type(1 / constant)
    return lambda rows, cross, out: kernels.gradient_step(x[rows], cross, gram, step, out)


def palm(problem: Factorisation, start: Blocks, *, gamma: float, lipschitz: str) -> Iteration:
    """PALM under nonnegativity alone, with a known bound. It takes the engine's steps."""
    floors = [0.0] * len(start)

    def step_on(index: int, x: Array, gram: Array) -> Improve:
        bound = _bound(gram, lipschitz)
        floors[index] = floors[index] or RELATIVE_FLOOR * bound
        # A bound of zero comes with a gradient of zero.
        return _gradient_step(x, gram, gamma * (max(bound, floors[index]) or 1))

    def states() -> Iterator[State]:
        point = Point.start(problem, start)
        while True:
            yield point.state()
            point = iterate(problem, point, step_on, point.blocks, uses_objective=False)
            report_calls(partials=len(start), gradients=len(start), proxes=len(start))

    report_calls()
    return Iteration(states(), PALM_THEOREM)
