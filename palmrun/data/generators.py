"""Data that is made rather than read."""

import itertools

import numpy as np

from palmrun.core.arrays import Array


def low_rank(rng: np.random.Generator, rows: int, columns: int, rank: int) -> Array:
    """Return Xu and Yin's synthetic matrix, a product of two max(0, randn) factors."""
    left, right = rng.standard_normal((rows, rank)), rng.standard_normal((rank, columns))
    return np.maximum(left, 0) @ np.maximum(right, 0)


def stick_figures() -> Array:
    """Return 32×32×256 pictures of a torso whose four limbs take four poses each.

    It follows the idea of Donoho and Stodden's swimmer. No two parts overlap. A straight part is
    one rank-one term and a diagonal limb is five, so the tensor has an exact fit of rank 49.
    """
    torso, limbs = np.zeros((32, 32)), np.zeros((4, 4, 32, 32))
    torso[9:23, 15] = 1
    along = np.arange(1, 6)
    for limb, (down, right) in zip(limbs, itertools.product((-1, 1), repeat=2), strict=True):
        top, left = (9 if down < 0 else 22), 15 + right
        for pose, (dy, dx) in zip(
            limb, ((down, 0), (down, right), (0, right), (-down, right)), strict=True
        ):
            pose[top + dy * along, left + dx * along] = 1
    poses = itertools.product(*limbs)
    return np.stack([torso + sum(four) for four in poses], axis=-1)
