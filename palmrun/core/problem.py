"""What the engine asks of a problem: minimise Ψ(x₁, …, xₚ) = H(x₁, …, xₚ) + Σ fᵢ(xᵢ)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.penalties import Penalty


@dataclass(frozen=True)
class Partial:
    """The smooth coupling H as a function of one block, with the other blocks fixed."""

    value: Callable[[Array], float]
    """x ↦ H(…, x, …), constant terms included."""

    gradient: Callable[[Array], Array]
    """x ↦ ∇ᵢH(…, x, …)."""

    curvature: float | Array | None = None
    """A Lipschitz constant of the gradient, or a Gram matrix whose norm is one. None: unknown."""

    minimise: Callable[[Array, float], Array] | None = None
    """(v, w) ↦ argminₓ H(…, x, …) + fᵢ(x) + (w/2)‖x − v‖², where that can be solved exactly."""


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
