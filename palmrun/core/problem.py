"""The engine's interface to a problem: minimise Ψ(x₁, …, xₚ) = H(x₁, …, xₚ) + Σ fᵢ(xᵢ)."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.core.bregman import BregmanKernel
from palmrun.core.penalties import Penalty


@dataclass(frozen=True)
class Partial:
    """The smooth coupling H as a function of one block, with the other blocks fixed.

    Parameters
    ----------
    value : callable
        The function x ↦ H(…, x, …), including its constant terms.
    gradient : callable
        The function x ↦ ∇ᵢH(…, x, …).
    curvature : float or ndarray, default=None
        A Lipschitz constant of the gradient, or a Gram matrix whose norm is one. If None, step
        sizes are found by backtracking.
    minimise : callable, default=None
        The function (v, w) ↦ argminₓ H(…, x, …) + fᵢ(x) + (w/2)‖x − v‖², if it can be computed
        exactly. `pam` and `bcd` need it.
    convexity : float, default=None
        A modulus of strong convexity. By default it is the Gram matrix's smallest eigenvalue.
    quadratic : callable, default=None
        If H is quadratic in this block, a function of no arguments that returns the Gram matrix G
        and the cross term B. The gradient is `x @ G - B`, with x and B reshaped to rows of length
        `len(G)`. G may also be that of an upper bound on H which touches it at the current blocks.
        `ao_admm` needs it.
    bregman : BregmanKernel, default=None
        A kernel relative to which H is smooth in this block. `bmme` uses it if `curvature` is None.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> gram = np.diag([1.0, 4.0])
    >>> partial = palmrun.Partial(lambda x: x @ gram @ x / 2, lambda x: gram @ x, curvature=gram)
    >>> partial.lipschitz(np.ones(2))
    4.0
    """

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    curvature: float | Array | None = None
    minimise: Callable[[Array, float], Array] | None = None
    convexity: float | None = None
    quadratic: Callable[[], tuple[Array, Array]] | None = field(default=None, kw_only=True)
    bregman: BregmanKernel | None = field(default=None, kw_only=True)

    def lipschitz(self, x: Array) -> float:
        """Return the Lipschitz constant of the gradient, or a local estimate if it is unknown.

        Parameters
        ----------
        x : ndarray
            The point at which to estimate it.

        Returns
        -------
        float
            A number above 0.
        """
        if self.curvature is not None:
            bound = lipschitz_bound(self.curvature)
            if bound:
                return bound
        return local_constant(self, x, self.gradient(x))


class Problem(Protocol):
    """The protocol of a problem: minimise Ψ(x₁, …, xₚ) = H(x₁, …, xₚ) + Σ fᵢ(xᵢ).

    A problem holds the data and does not iterate. Any object with `penalties` and `partial` is one.

    See Also
    --------
    Composite : A problem defined by plain functions.
    FiniteSum : A problem that also has mini-batch gradients.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> class Gap:
    ...     penalties = [palmrun.Box(0, 1), palmrun.Box(2, 3)]
    ...
    ...     def partial(self, index, blocks):
    ...         other = blocks[1 - index]
    ...         box = self.penalties[index]
    ...         return palmrun.Partial(
    ...             value=lambda x: (x - other) @ (x - other) / 2,
    ...             gradient=lambda x: x - other,
    ...             minimise=lambda v, w: box.prox((other + w * v) / (1 + w), 1.0),
    ...         )
    >>> result = palmrun.solve(palmrun.palm(Gap(), [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """

    @property
    def penalties(self) -> Sequence[Penalty]:
        """One penalty per block, in the order in which blocks are visited."""

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """Return H as a function of one block. Compute Gram and cross products here, once.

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


def lipschitz_bound(curvature: float | Array, norm: str = "spectral") -> float:
    """Return the Lipschitz constant that `curvature` gives, by the spectral or Frobenius norm."""
    if not isinstance(curvature, np.ndarray) or curvature.ndim == 0:
        return float(curvature)
    frobenius = squared_norm(curvature) ** 0.5
    if norm == "frobenius" or not np.isfinite(frobenius):  # LAPACK rejects non-finite values
        return float(frobenius)
    return float(np.abs(np.linalg.eigvalsh(curvature)).max())


def secant_curvature(partial: Partial, x: Array, gradient: Array) -> float:
    """Estimate the Lipschitz constant at x by a secant along the gradient. Return 0 on failure."""
    gradient_norm = math.sqrt(squared_norm(gradient))
    size = math.sqrt(squared_norm(x))
    if gradient_norm == 0:
        return 0.0
    length = math.sqrt(epsilon(x)) * (size or 1.0)
    with np.errstate(all="ignore"):  # the probe may leave the set on which H is defined
        change = partial.gradient(x - length / gradient_norm * gradient) - gradient
    estimate = math.sqrt(squared_norm(change)) / length
    return estimate if math.isfinite(estimate) else 0.0


def flat_constant(x: Array, gradient: Array) -> float:
    """Return a constant for a block without curvature, such that its step is as long as x."""
    return math.sqrt(squared_norm(gradient) / (squared_norm(x) or 1.0)) or 1.0


def local_constant(partial: Partial, x: Array, gradient: Array) -> float:
    """Return a constant above 0: the Lipschitz bound if it is known, or else an estimate at x."""
    if partial.curvature is None:
        constant = secant_curvature(partial, x, gradient)
    else:
        constant = lipschitz_bound(partial.curvature)
    return constant or flat_constant(x, gradient)
