"""A compiled visit to one factor, and PALM built on it.

A task forms its rows' cross product, improves them and measures them while they are in the cache,
so a visit wakes the threads once.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from palmrun.core.arrays import Array, Blocks, inner, squared_norm
from palmrun.core.iteration import PALM_THEOREM, Iteration, State
from palmrun.core.problem import lipschitz_bound
from palmrun.core.updates import RELATIVE_FLOOR, ProxLinear
from palmrun.problems.compiled import in_threads
from palmrun.problems.factorisation import kernels
from palmrun.problems.factorisation.model import Factorisation, others_gram

Improve = Callable[[slice, Array, Array], None]
"""(rows, their cross product, out) ↦ writes the improved rows to `out`."""


@dataclass(frozen=True)
class Point:
    """The factors, with the products that the next visit needs."""

    blocks: Blocks
    grams: Blocks

    overlap: float = 0.0
    """⟨A, model⟩."""

    moved: float = 0.0
    """The squared step so far in this iteration."""

    @classmethod
    def at(cls, blocks: Blocks) -> Self:
        return cls(blocks, tuple(block.T @ block for block in blocks))

    def shifted(self, blocks: Blocks) -> "Point":
        """Return the point at `blocks`, with the way there counted as part of the step."""
        moved = sum(squared_norm(a - b) for a, b in zip(blocks, self.blocks, strict=True))
        return Point(blocks, Point.at(blocks).grams, moved=self.moved + moved)


def visit(problem: Factorisation, point: Point, index: int, improve: Improve) -> Point:
    """Return the point with one factor improved."""
    old = point.blocks[index]
    cross, out = problem.data.cross(index, point.blocks), np.empty_like(old)

    def task(rows: slice) -> tuple[Array, float, float]:
        product, x = cross(rows), out[rows]
        improve(rows, product, x)
        return kernels.measure(x, old[rows], product)

    answers = in_threads(task, problem.data.tasks(*out.shape))
    gram, overlap, moved = (
        functools.reduce(operator.add, part) for part in zip(*answers, strict=True)
    )
    blocks, grams = _with(point.blocks, index, out), _with(point.grams, index, gram)
    return Point(blocks, grams, overlap, point.moved + moved)


def _with(arrays: Blocks, index: int, array: Array) -> Blocks:
    return *arrays[:index], array, *arrays[index + 1 :]


def describe(problem: Factorisation, point: Point, start: Blocks) -> State:
    """Return the state at a point, from the products that it holds."""
    size = inner(others_gram(0, point.grams), point.grams[0])
    return State(
        point.blocks,
        objective=(
            problem.data.misfit(start) / 2
            if point.blocks is start
            else problem.coupling(point.blocks, point.overlap, size)
        ),
        step_norm=math.sqrt(point.moved),
    )


def palm(problem: Factorisation, start: Blocks, rule: ProxLinear) -> Iteration:
    """PALM under nonnegativity alone, with a known bound. It takes the engine's steps."""
    floors = [0.0] * len(start)

    def step_on(point: Point, index: int) -> Improve:
        x, gram = point.blocks[index], others_gram(index, point.grams)
        bound = kernels.perron_root(gram) if rule.lipschitz == "spectral" else -1
        bound = bound if bound >= 0 else lipschitz_bound(gram, rule.lipschitz)
        floors[index] = floors[index] or RELATIVE_FLOOR * bound
        # A bound of zero comes with a gradient of zero.
        step = x.dtype.type(1 / (rule.gamma * (max(bound, floors[index]) or 1)))
        return lambda rows, cross, out: kernels.gradient_step(x[rows], cross, gram, step, out)

    def states() -> Iterator[State]:
        point = Point.at(start)
        while True:
            yield describe(problem, point, start)
            point = Point(point.blocks, point.grams)
            for index in range(len(start)):
                point = visit(problem, point, index, step_on(point, index))

    return Iteration(states(), PALM_THEOREM)
