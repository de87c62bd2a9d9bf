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

# K. Under a nonconvex penalty a method's limit is fixed only by steps no longer than its own, so
# the probe must be shorter than the method's step. It is for γ up to K.
SHORTENING = 8


def relative_residual(moves: float, sizes: float) -> float:
    """Return the residual from its sums, Σ Lᵢ‖xᵢ⁺ − xᵢ‖² and Σ Lᵢ‖xᵢ‖²."""
    if moves == 0:
        return 0.0
    return SHORTENING * math.sqrt(moves / sizes) if sizes > 0 else 1.0


def stationarity(problem: Problem, blocks: Sequence[Array], start: Sequence[Array]) -> float:
    """Return the residual at `blocks`.

    A block counts as no smaller than the rounding error of its start, so that a run whose limit
    is the origin can stop too.
    """
    moves = sizes = 0.0
    for index, (x, penalty) in enumerate(zip(blocks, problem.penalties, strict=True)):
        partial = problem.partial(index, blocks)
        gradient = partial.gradient(x)
        size = max(squared_norm(x), epsilon(x) ** 2 * squared_norm(start[index]))
        constant = local_constant(partial, x, gradient)
        step = 1 / (SHORTENING * constant)
        moves += constant * squared_norm(penalty.prox(x - step * gradient, step) - x)
        sizes += constant * size
    return relative_residual(moves, sizes)
