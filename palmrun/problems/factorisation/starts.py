"""Initial factors: random, NNDSVD, or given by the user."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, Blocks
from palmrun.core.penalties import Penalty
from palmrun.errors import InputError
from palmrun.problems.factorisation.components import compute_weights
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.observations import DataSplit

SVD_OVERSAMPLING = 10
SVD_ITERATIONS = 7


def build_start(
    split: DataSplit, rule: str, rank: int, loss: Loss, rng: np.random.Generator
) -> Blocks:
    """Return the start that `rule` names. Under a divergence it has no zeros."""
    shape = split.data.shape
    if rule == "nndsvd":
        if len(shape) > 2:
            raise InputError(
                "problem.init=nndsvd needs a matrix. Use problem.init=random for a tensor."
            )
        start = nndsvd(split.training, rank)
        return start if loss.beta == 2 else fill_zeros(start)
    if loss.beta == 2:
        return _draw_rectified_gaussian(shape, rank, split.data.energy, rng)
    blocks = [np.abs(rng.standard_normal((length, rank))) for length in shape]
    scale = (float(split.training.sum()) / compute_weights(blocks).sum()) ** (1 / len(shape))
    return tuple(scale * x for x in blocks)


def _draw_rectified_gaussian(
    shape: Sequence[int], rank: int, energy: float, rng: np.random.Generator
) -> Blocks:
    """Return max(0, randn), with each of the N factors scaled to the norm ‖A‖^(1/N).

    It is the start of the lecture slides after Xu and Yin (`slides` in docs/references.md).
    """
    blocks = []
    for length in shape:
        draw = rng.standard_normal((length, rank))
        # In a short factor a whole column may be negative, and its component would start at zero.
        block = np.maximum(np.where((draw > 0).any(axis=0), draw, -draw), 0)
        blocks.append(block * energy ** (0.5 / len(shape)) / np.linalg.norm(block))
    return tuple(blocks)


def build_uniform_weights(fixed: Mapping[int, Array], sums: Array) -> Array:
    """Return the free factor that weights all components equally, and gives each slice its sum."""
    weights = compute_weights(list(fixed.values()))
    return np.repeat(np.maximum(sums, 0)[:, np.newaxis] / weights.sum(), len(weights), axis=1)


def fill_zeros(blocks: Blocks) -> Blocks:
    """Replace each factor's zeros with a hundredth of its mean, or with 1 if it is all zero."""
    return tuple(np.where(x > 0, x, x.mean() / 100 or 1) for x in blocks)


def enforce_budgets(blocks: Blocks, penalties: Sequence[Penalty], *, fill_rows: bool) -> Blocks:
    """Zero entries to meet the budgets. With `fill_rows`, each row's largest has priority."""

    def enforce(x: Array, penalty: Penalty) -> Array:
        priority = x
        if fill_rows:
            priority = x + (x == x.max(axis=1, keepdims=True)) * x.max()
        return x * (penalty.prox(priority, 0.0) > 0)

    return tuple(map(enforce, blocks, penalties))


def nndsvd(matrix: Array | csr_array, rank: int) -> Blocks:
    """Return Boutsidis and Gallopoulos's NNDSVD start.

    Of each pair of singular vectors, it keeps the positive or negative parts, whichever are larger.
    """
    if rank > min(matrix.shape):
        raise InputError(
            f"problem.init=nndsvd needs a rank of at most {min(matrix.shape)}, the matrix's "
            "shorter side. Lower problem.rank or use problem.init=random."
        )
    x, y = (np.zeros((length, rank)) for length in matrix.shape)
    left, values, right = _compute_truncated_svd(matrix.astype(np.float64, copy=False), rank)
    for k in range(rank):
        pairs = [
            (np.maximum(sign * left[:, k], 0), np.maximum(sign * right[k], 0)) for sign in (1, -1)
        ]
        u, v = max(pairs, key=lambda pair: float(np.linalg.norm(pair[0]) * np.linalg.norm(pair[1])))
        if u.any() and v.any():
            balance = math.sqrt(np.linalg.norm(v) / np.linalg.norm(u))
            scale = math.sqrt(values[k])
            x[:, k] = scale * balance * u
            y[:, k] = scale / balance * v
    return x, y


def _compute_truncated_svd(matrix: Array | csr_array, rank: int) -> tuple[Array, Array, Array]:
    """Subspace iteration with a fixed seed. ARPACK restarts unseeded when singular values tie."""
    width = min(rank + SVD_OVERSAMPLING, *matrix.shape)
    right = np.random.default_rng(0).standard_normal((matrix.shape[1], width))
    for _ in range(SVD_ITERATIONS):
        basis = np.linalg.qr(matrix @ right).Q
        right, values, rotation = np.linalg.svd(matrix.T @ basis, full_matrices=False)
    return basis @ rotation.T, values, right.T


def validate_start(named: dict[str, Array], shape: Sequence[int], rank: int | None) -> Blocks:
    """Validate a user's factors, given by name in order. `Y` is rank×n; the rest are n×rank."""
    blocks = tuple(array.T if name == "Y" else array for name, array in named.items())
    if not rank:
        rank = max(blocks[0].shape[-1], 1) if blocks[0].ndim else 1
    for (name, array), block, length in zip(named.items(), blocks, shape, strict=True):
        if block.shape != (length, rank):
            expected = (rank, length) if name == "Y" else (length, rank)
            raise InputError(
                f"The starting {name} has shape {array.shape}, but this data at rank {rank} needs "
                f"{expected}."
            )
        if block.dtype.kind not in "iuf" or not np.isfinite(block).all() or block.min() < 0:
            raise InputError(f"The starting {name} must hold finite, nonnegative numbers.")
    return blocks
