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


def with_noise(clean: Array, share: float, rng: np.random.Generator) -> Array:
    """Add white Gaussian noise whose level is this share of the root mean square."""
    return clean + share * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)


def unit_columns(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Return directions drawn evenly from the sphere."""
    draws = rng.standard_normal((rows, columns))
    return draws / np.linalg.norm(draws, axis=0)


def sparse_rows(rng: np.random.Generator, rows: int, columns: int, nonzeros: int) -> Array:
    """Return rows with this many Gaussian entries each, in random places."""
    support = rng.permuted(np.tile(np.arange(columns) < nonzeros, (rows, 1)), axis=1)
    return support * rng.standard_normal((rows, columns))


def subspace_classes(rng: np.random.Generator, length: int, count: int) -> tuple[Array, Array]:
    """Return samples, by rows, and their labels. Each of ten classes spans six directions."""
    labels = np.arange(count) % 10
    bases = rng.standard_normal((10, 6, length))
    weights = rng.standard_normal((count, 6)) + np.eye(6)[0] * 2
    return np.einsum("sk,skn->sn", weights, bases[labels]), labels + 1


def decaying_correlations(size: int) -> Array:
    """Return Cᵢⱼ = 0.5 + 0.5·exp(−0.05|i − j|), the usual model of forward rates."""
    return 0.5 + 0.5 * np.exp(-0.05 * np.abs(np.subtract.outer(np.arange(size), np.arange(size))))
