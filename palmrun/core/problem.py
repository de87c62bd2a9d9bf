"""What the engine asks of a problem: minimise Ψ(x₁, …, xₚ) = H(x₁, …, xₚ) + Σ fᵢ(xᵢ)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.core.penalties import Penalty


@dataclass(frozen=True)
class Partial:
    """The smooth coupling H as a function of one block, with the other blocks fixed.

    Parameters
    ----------
    value : callable
        x ↦ H(…, x, …), constant terms included.
    gradient : callable
        x ↦ ∇ᵢH(…, x, …).
    curvature : float or array, optional
        A Lipschitz constant of the gradient, or a Gram matrix whose norm is one.
    minimise : callable, optional
        (v, w) ↦ argminₓ H(…, x, …) + fᵢ(x) + (w/2)‖x − v‖², where that can be solved exactly.
    convexity : float, optional
        A modulus of strong convexity. By default a Gram matrix's least eigenvalue.
    """

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    curvature: float | Array | None = None
    minimise: Callable[[Array, float], Array] | None = None
    convexity: float | None = None

    def lipschitz(self, x: Array) -> float:
        """Return a number above 0: the Lipschitz bound if it is known, or else an estimate at x."""
        bound = self.curvature is not None and lipschitz_bound(self.curvature)
        return bound or local_constant(self, x, self.gradient(x))


class Problem(Protocol):
    """Holds the data and never iterates."""

    @property
    def penalties(self) -> Sequence[Penalty]:
        """One penalty per block, in the order in which blocks are visited."""

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """Return H as a function of block `index`. Form Gram and cross products here, once."""


def lipschitz_bound(curvature: float | Array, norm: str = "spectral") -> float:
    """Return the Lipschitz constant that `curvature` gives, by the spectral or Frobenius norm."""
    if not isinstance(curvature, np.ndarray) or curvature.ndim == 0:
        return float(curvature)
    frobenius = squared_norm(curvature) ** 0.5
    if norm == "frobenius" or not np.isfinite(frobenius):  # LAPACK refuses a diverged matrix
        return float(frobenius)
    return float(np.abs(np.linalg.eigvalsh(curvature)).max())


def secant_curvature(partial: Partial, x: Array, gradient: Array) -> float:
    """Estimate the Lipschitz constant at x from the gradient's change along itself, or return 0."""
    slope, size = math.sqrt(squared_norm(gradient)), math.sqrt(squared_norm(x))
    if slope == 0:
        return 0.0
    length = math.sqrt(epsilon(x)) * (size or 1.0)
    with np.errstate(all="ignore"):  # the probe may leave the set on which H is defined
        change = partial.gradient(x - length / slope * gradient) - gradient
    estimate = math.sqrt(squared_norm(change)) / length
    return estimate if math.isfinite(estimate) else 0.0


def flat_constant(x: Array, gradient: Array) -> float:
    """Return a constant for a block that shows no curvature: one whose step is as long as x."""
    return math.sqrt(squared_norm(gradient) / (squared_norm(x) or 1.0)) or 1.0


def local_constant(partial: Partial, x: Array, gradient: Array) -> float:
    """Return a constant above 0: the Lipschitz bound if it is known, or else an estimate at x."""
    if partial.curvature is None:
        return secant_curvature(partial, x, gradient) or flat_constant(x, gradient)
    return lipschitz_bound(partial.curvature) or flat_constant(x, gradient)
