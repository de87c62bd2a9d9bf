"""Bregman kernels, for blocks whose gradient has no global Lipschitz constant."""

from collections.abc import Callable
from dataclasses import dataclass

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.penalties import Penalty


@dataclass(frozen=True)
class BregmanKernel:
    """A convex function h relative to which H is smooth in one block, and its proximal step.

    With the Bregman distance D(x, y) = h(x) − h(y) − ⟨∇h(y), x − y⟩, the kernel must be scaled so
    that |H(x) − H(y) − ⟨∇H(y), x − y⟩| ≤ D(x, y) for all x and y.

    Parameters
    ----------
    value : callable
        The function x ↦ h(x).
    gradient : callable
        The function x ↦ ∇h(x).
    step : callable
        The function (y, g) ↦ argminₓ ⟨g, x⟩ + f(x) + D(x, y), where f is the block's penalty.
        With g = ∇H(y), it is a Bregman proximal gradient step from y.

    See Also
    --------
    bmme : A method that uses it.
    check_gradients : Verify a kernel and its step.

    References
    ----------
    J. Bolte, S. Sabach, M. Teboulle and Y. Vaisbourd, "First order methods beyond convexity and
    Lipschitz gradient continuity with applications to quadratic inverse problems", SIAM Journal on
    Optimization 28(3), 2018.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> kernel = palmrun.BregmanKernel.euclidean(2.0, palmrun.Box(lower=0))
    >>> kernel.step(np.array([1.0, 1.0]), np.array([1.0, 4.0])).tolist()
    [0.5, 0.0]
    >>> kernel.distance(np.array([3.0]), np.array([1.0]))
    4.0
    """

    value: Callable[[Array], float]
    gradient: Callable[[Array], Array]
    step: Callable[[Array, Array], Array]

    @classmethod
    def euclidean(cls, lipschitz: float, penalty: Penalty) -> "BregmanKernel":
        """Return the kernel (L/2)‖x‖², whose step is the ordinary proximal gradient step.

        Parameters
        ----------
        lipschitz : float
            A Lipschitz constant L of the gradient, above 0.
        penalty : Penalty
            The block's penalty.

        Returns
        -------
        BregmanKernel
            The kernel.
        """
        return cls(
            value=lambda x: lipschitz / 2 * squared_norm(x),
            gradient=lambda x: lipschitz * x,
            step=lambda y, gradient: penalty.prox(y - gradient / lipschitz, 1 / lipschitz),
        )

    def distance(self, x: Array, y: Array) -> float:
        """Return the Bregman distance D(x, y).

        Parameters
        ----------
        x : ndarray
            A value of the block.
        y : ndarray
            The value at which the kernel is linearised.

        Returns
        -------
        float
            h(x) − h(y) − ⟨∇h(y), x − y⟩.
        """
        return self.value(x) - self.value(y) - inner(self.gradient(y), x - y)
