"""Turns the keys of `sparse_nmf` into a penalty on each factor."""

import math

from palmrun.core.penalties import SparseNonnegative
from palmrun.errors import InputError
from palmrun.problems.factorisation.settings import DEFAULT_DENSITY_X, SparseKeys


def sparse_penalties(
    keys: SparseKeys, shape: tuple[int, ...], rank: int
) -> list[SparseNonnegative]:
    """Return the penalties on X and on Yᵀ, whose rows are the columns of Y."""
    for key, count, room in (
        ("sparsity", keys.sparsity, rank),
        ("sparsity_x", keys.sparsity_x, shape[0]),
    ):
        if count and count > room:
            raise InputError(f"problem.{key}={count} is above the {room} entries of a column.")
    budget_x = _budget(keys.alpha, keys.density_x, shape[0] * rank, "alpha", "density_x")
    budget_y = _budget(keys.beta, keys.density_y, shape[1] * rank, "beta", "density_y")
    weight_x, weight_y = (keys.lam if each is None else each for each in (keys.lam_x, keys.lam_y))
    if not any((budget_x, budget_y, keys.sparsity, keys.sparsity_x, weight_x, weight_y)):
        budget_x = _budget(None, DEFAULT_DENSITY_X, shape[0] * rank, "alpha", "density_x")
    l0, l1 = keys.penalty == "l0", keys.penalty == "l1"
    return [
        SparseNonnegative(budget_x, keys.sparsity_x, 0, l0 * weight_x, l1 * weight_x),
        SparseNonnegative(budget_y, keys.sparsity, 1, l0 * weight_y, l1 * weight_y),
    ]


def _budget(count: int | None, density: float | None, size: int, *names: str) -> int | None:
    if count and density:
        raise InputError("Give problem.{} or problem.{}, not both.".format(*names))
    # Rounded down, so that the share is never exceeded; but 0.29 of 100 is 29, not 28.999….
    return max(1, math.floor(density * size + 1e-6)) if density else count
