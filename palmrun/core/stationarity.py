"""The scale-free stationarity residual, which is what `Stop.tol` tests.

At a point z, let xᵢ⁺ be a prox-gradient step on block i alone, of length 1/(K·Lᵢ). Then

    residual = √( Σ Lᵢ‖K(xᵢ⁺ − xᵢ)‖² / Σ Lᵢ‖xᵢ‖² ).

It is zero only at a critical point of Ψ. Every term has the objective's units, so rescaling the
data or any one block leaves it unchanged. Without penalties it is the relative length of a 1/L
gradient step, whatever K is.
"""

import math
from collections.abc import Sequence

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.core.problem import Problem, local_constant

# K in the formula above. Under a nonconvex penalty, a method's limit is a fixed point only of steps
# no longer than its own, so the probing step must be shorter. This holds for γ up to K.
PROBE_STEP_DIVISOR = 8


def relative_residual(weighted_steps: float, weighted_norms: float) -> float:
    """Return the residual from its sums, Σ Lᵢ‖xᵢ⁺ − xᵢ‖² and Σ Lᵢ‖xᵢ‖²."""
    if weighted_steps == 0:
        return 0.0
    return (
        PROBE_STEP_DIVISOR * math.sqrt(weighted_steps / weighted_norms)
        if weighted_norms > 0
        else 1.0
    )


def stationarity(problem: Problem, blocks: Sequence[Array], start: Sequence[Array]) -> float:
    """Return the residual at `blocks`.

    Each block's norm is bounded below by the rounding error of its start, so that a run that
    converges to the origin can also stop.
    """
    weighted_steps = weighted_norms = 0.0
    for index, (x, penalty) in enumerate(zip(blocks, problem.penalties, strict=True)):
        partial = problem.partial(index, blocks)
        gradient = partial.gradient(x)
        size = max(squared_norm(x), epsilon(x) ** 2 * squared_norm(start[index]))
        constant = local_constant(partial, x, gradient)
        step = 1 / (PROBE_STEP_DIVISOR * constant)
        weighted_steps += constant * squared_norm(penalty.prox(x - step * gradient, step) - x)
        weighted_norms += constant * size
    return relative_residual(weighted_steps, weighted_norms)
