"""A problem defined by plain functions, and a numerical check of any problem's gradients."""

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

# Finite-difference steps, relative to the block's norm. A gradient passes if any of them agrees.
DIFFERENCE_STEPS = (1e-4, 1e-6, 1e-2, 1e-8)
POWER_ITERATIONS = 20


@dataclass(frozen=True)
class Composite:
    """A problem Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ) that is defined by plain functions.

    Each function takes all the blocks as positional arguments.

    Parameters
    ----------
    coupling : callable
        The smooth coupling H.
    gradients : sequence of callables
        The partial gradient ∇ᵢH of each block.
    penalties : sequence of Penalty
        The penalty fᵢ of each block.
    lipschitz : sequence, default=None
        For each block: a Lipschitz constant of its gradient, a function that returns one or a Gram
        matrix whose norm is one, or None to use backtracking. By default every block backtracks.

    See Also
    --------
    check_gradients : Verify the gradients and the Lipschitz constants.
    Problem : The protocol to implement for exact block solves or shared products.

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
    >>> result = palmrun.solve(palmrun.palm(problem, [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """

    coupling: Callable[..., float]
    gradients: Sequence[Callable[..., Array]]
    penalties: Sequence[Penalty]
    lipschitz: Sequence[Callable[..., float | Array] | float | None] | None = None

    def __post_init__(self) -> None:
        counts = {len(items) for items in (self.gradients, self.penalties, self.lipschitz) if items}
        if len(counts) != 1 or not self.gradients:
            raise InputError("give one gradient, one penalty and one bound, if any, for each block")

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """Return H as a function of one block.

        Parameters
        ----------
        index : int
            The block that varies.
        blocks : sequence of arrays
            The current value of every block.

        Returns
        -------
        Partial
            The coupling with the other blocks fixed.
        """
        before = tuple(blocks[:index])
        after = tuple(blocks[index + 1 :])
        bound = self.lipschitz[index] if self.lipschitz else None
        return Partial(
            value=lambda x: float(self.coupling(*before, x, *after)),
            gradient=lambda x: np.asarray(self.gradients[index](*before, x, *after)),
            curvature=bound(*blocks) if callable(bound) else bound,
        )


def check_gradients(problem: Problem, point: Sequence[ArrayLike], *, tol: float = 1e-5) -> None:
    """Check a problem's gradients by central differences, and check its Lipschitz bounds.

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
        If a gradient is wrong, or a bound is below the curvature at `point`. The message names the
        block.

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
        fault = _find_gradient_fault(partial, x, rng, tol) or _find_bound_fault(partial, x, rng)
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
