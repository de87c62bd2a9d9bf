"""A fused iteration over the factors, with PALM and the stationarity residual built on it.

Each thread forms the cross product of a batch of rows, updates them and measures them while they
are in the cache. The threads therefore wake only once for each factor.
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
from palmrun.core.methods import block_distance
from palmrun.core.problem import lipschitz_bound
from palmrun.core.stationarity import PROBE_STEP_DIVISOR, relative_residual
from palmrun.core.updates import RELATIVE_FLOOR
from palmrun.jit.threads import map_in_threads
from palmrun.problems.factorisation import kernels
from palmrun.problems.factorisation.data import CrossProduct
from palmrun.problems.factorisation.model import (
    Factorisation,
    compute_gram,
    find_balancing_scales,
    multiply_others,
)

RowUpdate = Callable[[slice, Array, Array], None]
"""Called with (rows, their cross product, out). It writes the updated rows to `out`."""


@dataclass(frozen=True)
class FactorPoint:
    """The factors, with the Gram matrices that the next iteration needs."""

    blocks: Blocks
    grams: Blocks

    objective: float = math.inf
    """Infinite if it is not known."""

    step_norm: float = 0.0

    @classmethod
    def from_blocks(cls, blocks: Blocks) -> Self:
        """Return the point, with an unknown objective."""
        return cls(blocks, tuple(map(compute_gram, blocks)))

    @classmethod
    def from_start(cls, problem: Factorisation, blocks: Blocks) -> Self:
        """Return the point with its objective, whose evaluation is not timed."""
        point = cls.from_blocks(blocks)
        x = blocks[0]
        with off_clock():
            cross = problem.data.cross_product(0, blocks)
            batches = problem.data.split_rows(*x.shape)
            overlap = sum(map_in_threads(lambda rows: inner(cross(rows), x[rows]), batches))
            model_energy = inner(multiply_others(0, point.grams), point.grams[0])
            objective = problem.coupling(blocks, overlap, model_energy)
            return dataclasses.replace(point, objective=objective)

    def with_step_from(self, previous: "FactorPoint") -> Self:
        """Return this point with its step measured from `previous`."""
        return dataclasses.replace(self, step_norm=block_distance(self.blocks, previous.blocks))

    def to_state(self) -> State:
        return State(self.blocks, self.objective, self.step_norm)


def update_factors(
    problem: Factorisation,
    point: FactorPoint,
    build_update: Callable[[int, Array, Array], RowUpdate],
    previous: Blocks,
    *,
    uses_objective: bool = True,
) -> FactorPoint:
    """Update each factor with `build_update(index, factor, Gram matrix of the others)`.

    The step is measured from `previous`. If the method `uses_objective`, each batch is measured
    right after its update. Otherwise it is measured later, and that is not timed.
    """
    blocks = list(point.blocks)
    grams = list(point.grams)
    squared_step = 0.0
    for index, x in enumerate(point.blocks):
        gram = multiply_others(index, grams)
        cross = problem.data.cross_product(index, tuple(blocks))
        update = build_update(index, x, gram)
        blocks[index] = np.empty_like(x)
        update_batch = functools.partial(
            _update_batch, cross, update, previous[index], blocks[index], uses_objective
        )
        batches = problem.data.split_rows(*x.shape)
        batch_grams, measures = zip(*map_in_threads(update_batch, batches), strict=True)
        grams[index] = functools.reduce(operator.add, batch_grams)
        with off_clock():
            overlaps, steps = zip(*(measure() for measure in measures), strict=True)
            squared_step += functools.reduce(operator.add, steps)
    with charged_if(uses_objective):
        overlap = functools.reduce(operator.add, overlaps)
        objective = problem.coupling(blocks, overlap, inner(gram, grams[-1]))
        return FactorPoint(tuple(blocks), tuple(grams), objective, math.sqrt(squared_step))


def _update_batch(
    cross: CrossProduct, update: RowUpdate, old: Array, out: Array, measure_now: bool, rows: slice
) -> tuple[Array, Callable[[], tuple[float, float]]]:
    """Update some rows. Return their Gram matrix, and a function for their `kernels.measure`."""
    product = cross(rows)
    update(rows, product, out[rows])
    gram = kernels.compute_gram(out[rows])
    if not measure_now:
        return gram, lambda: kernels.measure(out[rows], old[rows], product)
    measures = kernels.measure(out[rows], old[rows], product)
    return gram, lambda: measures


def stationarity(problem: Factorisation, blocks: Blocks) -> float:
    """Return the generic stationarity residual under nonnegativity alone, with balanced columns.

    Moving a column's scale between factors does not change whether a point is critical. But an
    unbalanced component would inflate the residual's denominator, and look like convergence.
    """
    grams = [compute_gram(x).astype(np.float64) for x in blocks]
    scales = find_balancing_scales(np.sqrt([gram.diagonal() for gram in grams]))
    grams = [gram * np.outer(scale, scale) for gram, scale in zip(grams, scales, strict=True)]
    squared_steps = 0.0
    squared_norms = 0.0
    for index, x in enumerate(blocks):
        gram = multiply_others(index, grams).astype(x.dtype)
        lipschitz = _find_lipschitz_bound(gram, "spectral")
        if not lipschitz:
            continue
        cross_scales = np.delete(scales, index, 0).prod(axis=0)
        both_scales = np.array([scales[index], cross_scales], x.dtype)
        step = x.dtype.type(1 / (PROBE_STEP_DIVISOR * lipschitz))
        cross = problem.data.cross_product(index, blocks)
        measure = functools.partial(_measure_batch_step, x, cross, gram, step, both_scales)
        squared_steps += lipschitz * sum(map_in_threads(measure, problem.data.split_rows(*x.shape)))
        squared_norms += lipschitz * float(grams[index].trace())
    return relative_residual(squared_steps, squared_norms)


def _measure_batch_step(
    x: Array, cross: CrossProduct, gram: Array, step: float, scales: Array, rows: slice
) -> float:
    return kernels.measure_gradient_step(x[rows], cross(rows), gram, step, scales)


def _find_lipschitz_bound(gram: Array, norm: str) -> float:
    if norm == "spectral":
        bound = kernels.perron_root(gram)
        if bound >= 0:
            return bound
    return lipschitz_bound(gram, norm)


def palm(problem: Factorisation, start: Blocks, *, gamma: float, lipschitz: str) -> Iteration:
    """PALM under nonnegativity alone, without backtracking. Its steps equal the generic PALM's."""
    floors = [0.0] * len(start)

    def build_update(index: int, x: Array, gram: Array) -> RowUpdate:
        bound = _find_lipschitz_bound(gram, lipschitz)
        if not floors[index]:
            floors[index] = RELATIVE_FLOOR * bound
        bound = max(bound, floors[index]) or 1  # if the bound is zero, so is the gradient
        step = x.dtype.type(1 / (gamma * bound))
        return lambda rows, cross, out: kernels.take_gradient_step(x[rows], cross, gram, step, out)

    def states() -> Iterator[State]:
        point = FactorPoint.from_start(problem, start)
        while True:
            yield point.to_state()
            point = update_factors(problem, point, build_update, point.blocks, uses_objective=False)
            report_calls(partials=len(start), gradients=len(start), proxes=len(start))

    report_calls()
    return Iteration(states(), PALM_THEOREM)
