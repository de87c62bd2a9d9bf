"""Generators of synthetic data."""

import itertools

import numpy as np

from palmrun.core.arrays import Array


def component_weights(rank: int, condition: float | None) -> Array:
    """Return weights that fall geometrically from 1 to 1/condition."""
    return np.geomspace(1, 1 / (condition or 1), rank)


def gaussian_low_rank(
    rng: np.random.Generator, shape: tuple[int, int], rank: int, condition: float | None
) -> Array:
    """Return a product of two Gaussian factors, with `component_weights`."""
    left, right = (rng.standard_normal((side, rank)) for side in shape)
    return (left * component_weights(rank, condition)) @ right.T


def low_rank(
    rng: np.random.Generator, rows: int, columns: int, rank: int, condition: float | None = None
) -> Array:
    """Return Xu and Yin's synthetic matrix, a product of two max(0, randn) factors."""
    left = rng.standard_normal((rows, rank))
    right = rng.standard_normal((rank, columns))
    return (np.maximum(left, 0) * component_weights(rank, condition)) @ np.maximum(right, 0)


def stick_figures() -> Array:
    """Return 32×32×256 images of a torso whose four limbs take four poses each.

    It follows the idea of Donoho and Stodden's swimmer. No two parts overlap. A straight part is
    one rank-one term and a diagonal limb is five, so the tensor has an exact fit of rank 49.
    """
    torso = np.zeros((32, 32))
    torso[9:23, 15] = 1
    limbs = np.zeros((4, 4, 32, 32))  # limb, pose, row, column
    steps = np.arange(1, 6)
    for limb, (down, right) in zip(limbs, itertools.product((-1, 1), repeat=2), strict=True):
        joint_row = 9 if down < 0 else 22
        joint_column = 15 + right
        directions = ((down, 0), (down, right), (0, right), (-down, right))
        for pose, (dy, dx) in zip(limb, directions, strict=True):
            pose[joint_row + dy * steps, joint_column + dx * steps] = 1
    return np.stack([torso + sum(poses) for poses in itertools.product(*limbs)], axis=-1)


def add_gaussian_noise(clean: Array, level: float, rng: np.random.Generator) -> Array:
    """Add white Gaussian noise whose standard deviation is `level` times the RMS of `clean`."""
    return clean + level * np.sqrt(np.mean(clean**2)) * rng.standard_normal(clean.shape)


def unit_columns(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Return columns drawn uniformly from the unit sphere."""
    draws = rng.standard_normal((rows, columns))
    return draws / np.linalg.norm(draws, axis=0)


def sparse_rows(rng: np.random.Generator, rows: int, columns: int, nonzeros: int) -> Array:
    """Return rows with this many Gaussian entries each, at random positions."""
    support = rng.permuted(np.tile(np.arange(columns) < nonzeros, (rows, 1)), axis=1)
    return support * rng.standard_normal((rows, columns))


def subspace_classes(rng: np.random.Generator, length: int, count: int) -> tuple[Array, Array]:
    """Return samples as rows, and their labels. Each of ten classes spans a 6-D subspace."""
    labels = np.arange(count) % 10
    bases = rng.standard_normal((10, 6, length))
    weights = rng.standard_normal((count, 6)) + np.eye(6)[0] * 2
    return np.einsum("sk,skn->sn", weights, bases[labels]), labels + 1


def decaying_correlations(size: int) -> Array:
    """Return Cᵢⱼ = 0.5 + 0.5·exp(−0.05|i − j|), the usual model of forward rates."""
    return 0.5 + 0.5 * np.exp(-0.05 * np.abs(np.subtract.outer(np.arange(size), np.arange(size))))
