"""Converts the keys of `sparse_nmf` into a penalty on each factor."""

import math

from palmrun.core.penalties import SparseNonnegative
from palmrun.errors import InputError
from palmrun.problems.factorisation.settings import DEFAULT_DENSITY_X, SparseNmfKeys


def build_sparse_penalties(
    keys: SparseNmfKeys, shape: tuple[int, ...], rank: int
) -> list[SparseNonnegative]:
    """Return the penalties on X and on Yᵀ, whose rows are the columns of Y."""
    for key, count, length in (
        ("sparsity", keys.sparsity, rank),
        ("sparsity_x", keys.sparsity_x, shape[0]),
    ):
        if count and count > length:
            raise InputError(f"problem.{key}={count} is above the {length} entries of a column.")
    if keys.alpha and keys.density_x:
        raise InputError("Give problem.alpha or problem.density_x, not both.")
    if keys.beta and keys.density_y:
        raise InputError("Give problem.beta or problem.density_y, not both.")
    budget_x = _to_count(keys.density_x, shape[0] * rank) if keys.density_x else keys.alpha
    budget_y = _to_count(keys.density_y, shape[1] * rank) if keys.density_y else keys.beta
    weight_x = keys.lam if keys.lam_x is None else keys.lam_x
    weight_y = keys.lam if keys.lam_y is None else keys.lam_y
    if not any((budget_x, budget_y, keys.sparsity, keys.sparsity_x, weight_x, weight_y)):
        budget_x = _to_count(DEFAULT_DENSITY_X, shape[0] * rank)

    def split_weight(weight: float) -> tuple[float, float]:
        """Return the weights of L0 and L1."""
        return (weight, 0.0) if keys.penalty == "l0" else (0.0, weight)

    return [
        SparseNonnegative(budget_x, keys.sparsity_x, 0, *split_weight(weight_x)),
        SparseNonnegative(budget_y, keys.sparsity, 1, *split_weight(weight_y)),
    ]


def _to_count(density: float, size: int) -> int:
    # Round down so that the density is not exceeded, but let 0.29 of 100 be 29 and not 28.999….
    return max(1, math.floor(density * size + 1e-6))
