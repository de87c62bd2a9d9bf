"""Starting factors."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, Blocks
from palmrun.core.penalties import Penalty
from palmrun.errors import InputError
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.observations import Observations
from palmrun.problems.factorisation.parts import weights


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


def drawn(seen: Observations, rule: str, rank: int, loss: Loss, rng: np.random.Generator) -> Blocks:
    """Return the start that `rule` names. Under a divergence it has no zeros."""
    shape = seen.data.shape
    if rule == "nndsvd" and len(shape) > 2:
        raise InputError(
            "problem.init=nndsvd needs a matrix. Use problem.init=random for a tensor."
        )
    if rule == "nndsvd":
        return (
            nndsvd(seen.training, rank) if loss.beta == 2 else lifted(nndsvd(seen.training, rank))
        )
    if loss.beta == 2:
        return random_start(shape, rank, seen.data.energy, rng)
    blocks = [np.abs(rng.standard_normal((length, rank))) for length in shape]
    scale = (float(seen.training.sum()) / weights(blocks).sum()) ** (1 / len(shape))
    return tuple(scale * x for x in blocks)


def even_weights(basis: Array, matrix: Any) -> Array:
    """Return the Yᵀ in which every known part has one weight, and each column its own sum."""
    sums = np.maximum(np.ravel(matrix.sum(axis=0)), 0) / basis.sum()
    return np.repeat(sums[:, np.newaxis], basis.shape[1], axis=1)


def lifted(blocks: Blocks) -> Blocks:
    """Raise each factor's zeros to a hundredth of its mean."""
    return tuple(np.where(x > 0, x, x.mean() / 100 or 1) for x in blocks)


def within_budgets(blocks: Blocks, penalties: Sequence[Penalty], *, fill_rows: bool) -> Blocks:
    """Cut the factors to their budgets. With `fill_rows`, each row's largest entry goes last."""

    def cut(x: Array, penalty: Penalty) -> Array:
        lead = (x == x.max(axis=1, keepdims=True)) * x.max() * fill_rows
        return x * (penalty.prox(x + lead, 0.0) > 0)

    return tuple(map(cut, blocks, penalties))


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
