"""Starting factors."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import svds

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


def nndsvd(matrix: Array | csr_array, rank: int, energy: float) -> Blocks:
    """Return Boutsidis and Gallopoulos's start: each singular pair's larger one-signed part."""
    if rank > min(matrix.shape):
        raise InputError(
            f"problem.init=nndsvd needs a rank of at most {min(matrix.shape)}, the matrix's "
            "shorter side. Lower problem.rank or use problem.init=random."
        )
    x, y = (np.zeros((length, rank)) for length in matrix.shape)
    if energy == 0:
        return x, y
    unit = matrix.astype(np.float64) / math.sqrt(energy)  # ARPACK's tolerance is not scale-free
    if rank < min(matrix.shape):
        left, values, right = svds(unit, rank, v0=np.random.default_rng(0).random(min(unit.shape)))
    else:  # then the matrix is no larger than a factor
        left, values, right = np.linalg.svd(csr_array(unit).toarray(), full_matrices=False)
    for k, j in enumerate(np.argsort(-values)):
        parts = [(np.maximum(s * left[:, j], 0), np.maximum(s * right[j], 0)) for s in (1, -1)]
        u, v = max(parts, key=lambda pair: float(np.linalg.norm(pair[0]) * np.linalg.norm(pair[1])))
        if u.any() and v.any():
            balance = math.sqrt(np.linalg.norm(v) / np.linalg.norm(u))
            length = math.sqrt(values[j] * math.sqrt(energy))
            x[:, k], y[:, k] = length * balance * u, length / balance * v
    return x, y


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
