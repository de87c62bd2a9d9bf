"""Powell's function, F = −x₁x₂ − x₂x₃ − x₃x₁ + Σ (|xᵢ| − 1)₊².

It is unbounded below along (1, 1, 1).
"""

import math
from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.penalties import Box
from palmrun.core.problem import Partial


def slides_start(epsilon: float) -> Array:
    """Return the start from which each exact step halves the distance to the six-cycle."""
    return np.array([-1 - epsilon, 1 + epsilon / 2, -1 - epsilon / 4])


def _excess(x: Array) -> Array:
    return x - np.clip(x, -1, 1)


class PowellFunction:
    """Each coordinate is a block."""

    def __init__(self, bound: float | None) -> None:
        self.box = Box(-(bound or math.inf), bound or math.inf)
        self.penalties = (self.box,) * 3

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        others = np.delete(np.concatenate(blocks), index)
        a = others.sum()
        constant = squared_norm(_excess(others)) - others.prod()

        def minimise(centre: Array, weight: float) -> Array:
            pull = a + weight * centre
            if abs(pull[0]) > weight:  # without a weight, the slides' sign(a)·(1 + |a|/2)
                return self.box.prox((pull + 2 * np.sign(pull)) / (2 + weight), 1)
            return self.box.prox(pull / weight if weight else np.clip(centre, -1, 1), 1)

        return Partial(
            value=lambda x: float(constant - a * x[0] + squared_norm(_excess(x))),
            gradient=lambda x: 2 * _excess(x) - a,
            curvature=2.0,
            minimise=minimise,
        )


def block_path(sweeps: Array) -> Array:
    """Return the start and the point after every single block's step, from those after sweeps."""
    done = np.tri(3, dtype=bool)
    steps = np.where(done, sweeps[1:, np.newaxis], sweeps[:-1, np.newaxis])
    return np.vstack([sweeps[:1], steps.reshape(-1, 3)])
