"""A few steps of conjugate gradients."""

from collections.abc import Callable

import numpy as np

from palmrun.core.arrays import Array


def improve(
    x: Array, residual: Array, product: Callable[[Array], Array], scales: Array | float, steps: int
) -> None:
    """Move x towards the solution of product(x) = b, given the residual b − product(x).

    Both change in place. `scales` is a diagonal preconditioner.
    """
    direction = scales * residual
    error = float(np.vdot(residual, direction))
    for _ in range(steps):
        image = product(direction)
        if not (curvature := float(np.vdot(direction, image))) > 0 or error <= 0:
            return
        x += error / curvature * direction
        residual -= error / curvature * image
        shaped = scales * residual
        before, error = error, float(np.vdot(residual, shaped))
        direction *= error / before
        direction += shaped
