"""A numerical check of everything that a problem gives to a method."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.bregman import BregmanKernel
from palmrun.core.capabilities import has_batches
from palmrun.core.methods import as_block
from palmrun.core.penalties import Penalty
from palmrun.core.points import PROJECTION_STEP
from palmrun.core.problem import Partial, Problem, lipschitz_bound
from palmrun.errors import InputError

# Finite-difference steps, relative to the block's norm. A gradient passes if any of them agrees.
DIFFERENCE_STEPS = (1e-4, 1e-6, 1e-2, 1e-8)
POWER_ITERATIONS = 20
# The distances of the points that test a Bregman kernel, relative to the block's norm.
PROBE_DISTANCES = (1e-2, 1e-1, 1.0, 10.0)


def check_gradients(problem: Problem, point: Sequence[ArrayLike], *, tol: float = 1e-5) -> None:
    """Check a problem's gradients by central differences, and check its Lipschitz bounds.

    It also checks each optional part that the problem has: the Gram matrix and the cross term, the
    Bregman kernel and its step, and the mini-batch gradients.

    Parameters
    ----------
    problem : Problem
        The problem to check.
    point : sequence of arrays
        The value of each block at which to check. A random point is best.
    tol : float, default=1e-5
        The tolerance on a directional derivative, relative to the norm of the gradient.

    Raises
    ------
    InputError
        If a gradient or an optional part is wrong, or a bound is below the curvature at `point`.
        The message names the block.

    Examples
    --------
    >>> import palmrun
    >>> bowl = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()])
    >>> palmrun.check_gradients(bowl, [[1.0, 2.0]])
    >>> wrong = palmrun.Composite(lambda x: x @ x, [lambda x: x], [palmrun.Zero()])
    >>> try:
    ...     palmrun.check_gradients(wrong, [[3.0]])
    ... except palmrun.InputError as error:
    ...     print(error)
    block 0: its gradient gives the slope 3 along a direction in which the coupling's slope is 6
    """
    blocks = [as_block(index, x).astype(np.float64) for index, x in enumerate(point)]
    if len(blocks) != len(problem.penalties):
        raise InputError(f"the problem has {len(problem.penalties)} blocks, not {len(blocks)}")
    rng = np.random.default_rng(0)
    for index, x in enumerate(blocks):
        partial = problem.partial(index, blocks)
        fault = (
            _find_gradient_fault(partial, x, rng, tol)
            or _find_bound_fault(partial, x, rng)
            or _find_quadratic_fault(partial, x, rng, tol)
            or _find_kernel_fault(partial, problem.penalties[index], x, rng, tol)
            or _find_batch_fault(problem, index, blocks, rng, tol)
        )
        if fault:
            raise InputError(f"block {index}: {fault}")


def _norm(x: Array) -> float:
    return math.sqrt(squared_norm(np.asarray(x, float)))


def _find_gradient_fault(
    partial: Partial, x: Array, rng: np.random.Generator, tol: float
) -> str | None:
    """Return a description of what is wrong with the gradient at x, or None."""
    gradient = np.asarray(partial.gradient(x))
    size = _norm(x) or 1.0
    if gradient.shape != x.shape:
        return f"it has shape {x.shape}, but its gradient has shape {gradient.shape}"
    if not (np.isfinite(gradient).all() and math.isfinite(partial.value(x))):
        return "the coupling or its gradient is not finite at this point"
    rounding = 100 * np.finfo(float).eps * abs(partial.value(x))
    # The gradient's own direction reveals a wrong factor, and random ones a missing term.
    for direction in (gradient, *rng.standard_normal((3, *x.shape))):
        unit = direction / (_norm(direction) or 1.0)
        claimed = inner(gradient.astype(float), unit)
        slopes = []
        for relative_step in DIFFERENCE_STEPS:
            step = size * relative_step
            with np.errstate(all="ignore"):  # a long step may leave the coupling's domain
                difference = partial.value(x + step * unit) - partial.value(x - step * unit)
            slopes.append(difference / (2 * step))
            if abs(slopes[-1] - claimed) <= tol * _norm(gradient) + rounding / (size * 1e-4):
                break
        else:
            return (
                f"its gradient gives the slope {claimed:.6g} along a direction in which the "
                f"coupling's slope is {slopes[0]:.6g}"
            )
    return None


def _find_bound_fault(partial: Partial, x: Array, rng: np.random.Generator) -> str | None:
    """Compare the Lipschitz bound with the curvature at x, estimated by power iteration."""
    if partial.curvature is None:
        return None
    bound = lipschitz_bound(partial.curvature)
    step = 1e-4 * (_norm(x) or 1.0)
    gradient = partial.gradient(x)
    change = np.asarray(rng.standard_normal(x.shape))
    for _ in range(POWER_ITERATIONS):
        change = partial.gradient(x + step * change / _norm(change)) - gradient
        if not _norm(change) > 1e-12 * _norm(gradient):  # H is linear in this block, up to rounding
            return None
    rate = _norm(change) / step
    if rate > 1.001 * bound:
        return (
            f"its Lipschitz bound is {bound:.6g}, but its gradient changes at the rate {rate:.6g}"
        )
    return None


def _random_step(x: Array, relative_length: float, rng: np.random.Generator) -> Array:
    direction = np.asarray(rng.standard_normal(x.shape))
    return direction * (relative_length * (_norm(x) or 1.0) / _norm(direction))


def _find_quadratic_fault(
    partial: Partial, x: Array, rng: np.random.Generator, tol: float
) -> str | None:
    """Check that G and B give the gradient at x, and that G bounds the curvature."""
    quadratic = getattr(partial, "quadratic", None)
    if quadratic is None:
        return None
    gram, cross = map(np.asarray, quadratic())
    is_square = gram.ndim == 2 and len(gram) == gram.shape[1]
    if not is_square or x.size % len(gram) or cross.size != x.size:
        return (
            f"it has shape {x.shape}, which does not fit a Gram matrix of shape {gram.shape} and a "
            f"cross term of shape {cross.shape}"
        )

    def times_gram(v: Array) -> Array:
        return (v.reshape(-1, len(gram)) @ gram).reshape(x.shape)

    gradient = partial.gradient(x)
    error = _norm(times_gram(x) - cross.reshape(x.shape) - gradient)
    if not error <= tol * (_norm(times_gram(x)) + _norm(cross)):
        return f"its Gram matrix and cross term miss its gradient by a distance of {error:.6g}"
    for _ in range(3):
        step = _random_step(x, 1.0, rng)
        curvature = inner(step, partial.gradient(x + step) - gradient)
        if curvature > (1 + 100 * tol) * inner(step, times_gram(step)) + tol * _norm(gradient):
            return "its Gram matrix is below the coupling's curvature"
    return None


def _find_kernel_fault(
    partial: Partial, penalty: Penalty, x: Array, rng: np.random.Generator, tol: float
) -> str | None:
    """Check a Bregman kernel's gradient, the coupling's relative smoothness, and the step."""
    kernel: BregmanKernel | None = getattr(partial, "bregman", None)
    if kernel is None:
        return None
    if _find_gradient_fault(Partial(kernel.value, kernel.gradient), x, rng, tol):
        return "its Bregman kernel's gradient does not match the kernel's value"
    value = partial.value(x)
    gradient = partial.gradient(x)

    def model(point: Array) -> float:
        """The function that the step minimises."""
        return inner(gradient, point - x) + penalty.value(point) + kernel.distance(point, x)

    def nearby_points(centre: Array) -> Iterator[Array]:
        for length in PROBE_DISTANCES:
            along_gradient = gradient * (length * _norm(centre) / (_norm(gradient) or 1.0))
            for step in (_random_step(centre, length, rng), along_gradient, length * centre):
                for point in (centre + step, centre - step):
                    yield penalty.prox(point, PROJECTION_STEP)

    rounding = tol**2 * (abs(value) + abs(kernel.value(x)))
    with np.errstate(all="ignore"):  # a distant point may be outside the kernel's domain
        for point in nearby_points(x):
            remainder = partial.value(point) - value - inner(gradient, point - x)
            distance = kernel.distance(point, x)
            if abs(remainder) > 1.001 * distance + rounding:
                return (
                    f"the coupling differs from its linearisation by {remainder:.6g} at a Bregman "
                    f"distance of only {distance:.6g}, so the kernel is too small"
                )
        result = np.asarray(kernel.step(x, gradient))
        if result.shape != x.shape or not math.isfinite(model(result)):
            return "its Bregman step does not return a feasible value of the block"
        rivals = [*nearby_points(result), *(result + t * (x - result) for t in (-0.1, 0.1, 1))]
        if any(model(point) < model(result) - rounding for point in rivals):
            return "its Bregman step does not minimise ⟨g, x⟩ + f(x) + D(x, y)"
    return None


def _find_batch_fault(
    problem: Any, index: int, blocks: Sequence[Array], rng: np.random.Generator, tol: float
) -> str | None:
    """Check each batch of a random partition of the samples, and that they add up to the whole."""
    if not has_batches(problem):
        return None
    x = blocks[index]
    count = problem.n_samples(index)
    gradients = []
    for batch in np.array_split(rng.permutation(count), min(count, 3)):
        partial = problem.batch_partial(index, blocks, np.sort(batch))
        fault = _find_gradient_fault(partial, x, rng, tol) or _find_bound_fault(partial, x, rng)
        if fault:
            return f"on a mini-batch, {fault}"
        gradients.append(partial.gradient(x))
    error = _norm(sum(gradients) - problem.partial(index, blocks).gradient(x))
    if not error <= tol * sum(map(_norm, gradients)):
        return (
            f"the gradients of mini-batches that cover its samples miss the full gradient by a "
            f"distance of {error:.6g}; they must add up to it, without rescaling"
        )
    return None
