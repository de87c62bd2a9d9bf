"""Starting factors."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, Blocks
from palmrun.errors import InputError


def random_start(
    shape: Sequence[int], rank: int, energy: float, rng: np.random.Generator
) -> Blocks:
    """Return the slides' start: max(0, randn), each of the N factors scaled to norm ‖A‖^(1/N)."""
    blocks = []
    for length in shape:
        draw = rng.standard_normal((length, rank))
        # In a short factor a whole column may be negative, and its component would start dead.
        block = np.maximum(np.where((draw > 0).any(axis=0), draw, -draw), 0)
        blocks.append(block * energy ** (0.5 / len(shape)) / np.linalg.norm(block))
    return tuple(blocks)


def nndsvd(matrix: Array | csr_array, rank: int) -> Blocks:
    """Return Boutsidis and Gallopoulos's start: each singular pair's larger one-signed part."""
    if rank > min(matrix.shape):
        raise InputError(
            f"problem.init=nndsvd needs a rank of at most {min(matrix.shape)}, the matrix's "
            "shorter side. Lower problem.rank or use problem.init=random."
        )
    x, y = (np.zeros((length, rank)) for length in matrix.shape)
    left, values, right = _leading_svd(matrix.astype(np.float64, copy=False), rank)
    for k in range(rank):
        parts = [(np.maximum(s * left[:, k], 0), np.maximum(s * right[k], 0)) for s in (1, -1)]
        u, v = max(parts, key=lambda pair: float(np.linalg.norm(pair[0]) * np.linalg.norm(pair[1])))
        if u.any() and v.any():
            balance = math.sqrt(np.linalg.norm(v) / np.linalg.norm(u))
            length = math.sqrt(values[k])
            x[:, k], y[:, k] = length * balance * u, length / balance * v
    return x, y


def _leading_svd(matrix: Array | csr_array, rank: int) -> tuple[Array, Array, Array]:
    """Subspace iteration from a fixed draw. ARPACK restarts unseeded when singular values tie."""
    width = min(rank + 10, *matrix.shape)
    right = np.random.default_rng(0).standard_normal((matrix.shape[1], width))
    for _ in range(7):
        basis = np.linalg.qr(matrix @ right).Q
        right, values, rotation = np.linalg.svd(matrix.T @ basis, full_matrices=False)
    return basis @ rotation.T, values, right.T


def given_start(named: dict[str, Array], shape: Sequence[int], rank: int | None) -> Blocks:
    """Check a user's factors, given by name in order. `Y` is rank×n; the rest are n×rank."""
    blocks = tuple(array.T if name == "Y" else array for name, array in named.items())
    rank = rank or (blocks[0].shape[-1] if blocks[0].ndim else 1) or 1
    for (name, array), block, length in zip(named.items(), blocks, shape, strict=True):
        if block.shape != (length, rank):
            needed = (rank, length) if name == "Y" else (length, rank)
            raise InputError(
                f"The starting {name} has shape {array.shape}, but this data at rank {rank} needs "
                f"{needed}."
            )
        if block.dtype.kind not in "iuf" or not np.isfinite(block).all() or block.min() < 0:
            raise InputError(f"The starting {name} must hold finite, nonnegative numbers.")
    return blocks
