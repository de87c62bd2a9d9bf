"""Powell's function, F(x) = −x₁x₂ − x₂x₃ − x₃x₁ + Σ (|xᵢ| − 1)₊².

It is unbounded below along (1, 1, 1), so it has a minimum only within a box.
"""

import math
from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.penalties import Box
from palmrun.core.problem import Partial

DIMENSION = 3


class PowellFunction:
    """Powell's function as a `palmrun.Problem`, with each coordinate as a block of shape (1,).

    A problem needs only `penalties`, one for each block, and the method `partial`.

    Parameters
    ----------
    bound : float or None
        Every coordinate is constrained to [−bound, bound]. None means no constraint.
    """

    def __init__(self, bound: float | None) -> None:
        limit = math.inf if bound is None else bound
        self.box = Box(-limit, limit)
        self.penalties = (self.box,) * DIMENSION

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """Return F as a function of coordinate `index`: constant − a·x + (|x| − 1)₊².

        Here a is the sum of the other two coordinates.
        """
        others = np.delete(np.concatenate(blocks), index)
        a = others.sum()
        constant = squared_norm(_excess(others)) - others.prod()

        def value(x: Array) -> float:
            return float(constant - a * x[0] + squared_norm(_excess(x)))

        def gradient(x: Array) -> Array:
            return 2 * _excess(x) - a

        def minimise(centre: Array, weight: float) -> Array:
            """Minimise value(x) + (weight/2)·(x − centre)² over the box."""
            linear_term = a + weight * centre
            if abs(linear_term[0]) > weight:
                # The minimiser is outside [−1, 1]. With no weight, it is sign(a)·(1 + |a|/2).
                x = (linear_term + 2 * np.sign(linear_term)) / (2 + weight)
            elif weight:
                x = linear_term / weight
            else:
                # Here a = 0, so all of [−1, 1] is optimal. Take the point nearest to the centre.
                x = np.clip(centre, -1, 1)
            # In one dimension, projecting the minimiser of a convex function is exact.
            return self.box.prox(x, 1)

        # PALM uses the gradient and its Lipschitz constant. PAM and BCD use `minimise`.
        return Partial(value=value, gradient=gradient, curvature=2.0, minimise=minimise)


def _excess(x: Array) -> Array:
    """Return the signed distance of each entry from [−1, 1]."""
    return x - np.clip(x, -1, 1)


def cycling_start(epsilon: float) -> Array:
    """Return a start from which each exact step halves the distance to a cycle of six points."""
    return np.array([-1 - epsilon, 1 + epsilon / 2, -1 - epsilon / 4])


def coordinate_path(iterates: Array) -> Array:
    """Return the start and the point after each coordinate's step, given one row per sweep."""
    before = iterates[:-1, np.newaxis]
    after = iterates[1:, np.newaxis]
    is_updated = np.tri(DIMENSION, dtype=bool)  # step i of a sweep has updated coordinates 0 to i
    steps = np.where(is_updated, after, before)
    return np.vstack([iterates[:1], steps.reshape(-1, DIMENSION)])
