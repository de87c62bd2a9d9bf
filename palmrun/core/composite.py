"""A problem given by plain functions of all its blocks, and a check of any problem's gradients."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.methods import as_block
from palmrun.core.penalties import Penalty
from palmrun.core.problem import Partial, Problem, lipschitz_bound
from palmrun.errors import InputError

PROBE_LENGTHS = (1e-4, 1e-6, 1e-2, 1e-8)  # relative; the first that agrees settles it
POWER_STEPS = 20


@dataclass(frozen=True)
class Composite:
    """A problem of plain functions, Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each takes all the blocks.

    Parameters
    ----------
    coupling : callable
        H.
    gradients : sequence of callables
        ∇ᵢH, for each block.
    penalties : sequence of Penalty
        fᵢ, for each block.
    lipschitz : sequence, optional
        For each block, a Lipschitz constant of its gradient, a function that gives one or a Gram
        matrix whose norm is one, or None to backtrack.
    """

    coupling: Callable[..., float]
    gradients: Sequence[Callable[..., Array]]
    penalties: Sequence[Penalty]
    lipschitz: Sequence[Callable[..., float | Array] | float | None] | None = None

    def __post_init__(self) -> None:
        counts = {len(each) for each in (self.gradients, self.penalties, self.lipschitz) if each}
        if len(counts) != 1 or not self.gradients:
            raise InputError("give one gradient, one penalty and one bound, if any, for each block")

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        before, after = tuple(blocks[:index]), tuple(blocks[index + 1 :])
        bound = self.lipschitz[index] if self.lipschitz else None
        return Partial(
            value=lambda x: float(self.coupling(*before, x, *after)),
            gradient=lambda x: np.asarray(self.gradients[index](*before, x, *after)),
            curvature=bound(*blocks) if callable(bound) else bound,
        )


def check_gradients(problem: Problem, point: Sequence[ArrayLike], *, tol: float = 1e-5) -> None:
    """Check a problem's gradients by central differences, and its Lipschitz bounds.

    Parameters
    ----------
    problem : Problem
    point : sequence of arrays
        Where to check. Use a random one.
    tol : float
        The error that is allowed in a slope, relative to the gradient's length.

    Raises
    ------
    InputError
        It names the block whose gradient is wrong, or whose bound is below its curvature there.
    """
    blocks = [as_block(index, x).astype(np.float64) for index, x in enumerate(point)]
    if len(blocks) != len(problem.penalties):
        raise InputError(f"the problem has {len(problem.penalties)} blocks, not {len(blocks)}")
    rng = np.random.default_rng(0)
    for index, x in enumerate(blocks):
        partial = problem.partial(index, blocks)
        if fault := _gradient_fault(partial, x, rng, tol) or _bound_fault(partial, x, rng):
            raise InputError(f"block {index}: {fault}")


def _length(x: Array) -> float:
    return math.sqrt(squared_norm(np.asarray(x, float)))


def _gradient_fault(partial: Partial, x: Array, rng: np.random.Generator, tol: float) -> str | None:
    gradient, size = np.asarray(partial.gradient(x)), _length(x) or 1.0
    if gradient.shape != x.shape:
        return f"it has shape {x.shape}, but its gradient has shape {gradient.shape}"
    if not (np.isfinite(gradient).all() and math.isfinite(partial.value(x))):
        return "the coupling or its gradient is not finite at this point"
    rounding = 100 * np.finfo(float).eps * abs(partial.value(x))
    # Along the gradient a wrong factor shows; along the others, a missing term.
    for direction in (gradient, *rng.standard_normal((3, *x.shape))):
        unit = direction / (_length(direction) or 1.0)
        claimed, slopes = inner(gradient.astype(float), unit), []
        for step in (size * share for share in PROBE_LENGTHS):
            with np.errstate(all="ignore"):  # a long probe may leave the coupling's domain
                rise = partial.value(x + step * unit) - partial.value(x - step * unit)
            slopes.append(rise / (2 * step))
            if abs(slopes[-1] - claimed) <= tol * _length(gradient) + rounding / (size * 1e-4):
                break
        else:
            return (
                f"its gradient gives the slope {claimed:.6g} along a direction in which the "
                f"coupling's slope is {slopes[0]:.6g}"
            )
    return None


def _bound_fault(partial: Partial, x: Array, rng: np.random.Generator) -> str | None:
    if partial.curvature is None:
        return None
    bound = lipschitz_bound(partial.curvature)
    step = 1e-4 * (_length(x) or 1.0)
    gradient = partial.gradient(x)
    change = np.asarray(rng.standard_normal(x.shape))
    for _ in range(POWER_STEPS):
        change = partial.gradient(x + step * change / _length(change)) - gradient
        if not _length(change) > 1e-12 * _length(gradient):  # only rounding: the block is linear
            return None
    if (seen := _length(change) / step) > 1.001 * bound:
        return (
            f"its Lipschitz bound is {bound:.6g}, but its gradient changes at the rate {seen:.6g}"
        )
    return None
