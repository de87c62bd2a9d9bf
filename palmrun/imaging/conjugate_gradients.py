"""Preconditioned conjugate gradients, in place and on arrays of any shape."""

from collections.abc import Callable

import numpy as np

from palmrun.core.arrays import Array


def run_conjugate_gradients(
    x: Array,
    residual: Array,
    apply_matrix: Callable[[Array], Array],
    max_steps: int,
    *,
    precondition: Callable[[Array], Array] = np.copy,
    tolerance: float = 0.0,
) -> None:
    """Move x towards the solution of Ax = b, for a symmetric positive definite A.

    Parameters
    ----------
    x : array
        The start, which is updated in place.
    residual : array
        b − Ax, which is updated in place.
    apply_matrix : callable
        Returns the product of A and its argument.
    max_steps : int
    precondition : callable, optional
        Returns M⁻¹r as a new array. By default M is the identity.
    tolerance : float, default=0
        The value of rᵀM⁻¹r at which to stop.
    """
    direction = precondition(residual)
    error = float(np.vdot(residual, direction))
    for _ in range(max_steps):
        if error <= tolerance:
            return
        product = apply_matrix(direction)
        curvature = float(np.vdot(direction, product))
        if not curvature > 0:  # also stops at NaN
            return
        step_size = error / curvature
        x += step_size * direction
        residual -= step_size * product
        preconditioned = precondition(residual)
        previous_error = error
        error = float(np.vdot(residual, preconditioned))
        direction *= error / previous_error
        direction += preconditioned
