"""Gaps, costs, profiles, intervals and paired tests, on plain arrays.

References
----------
E. D. Dolan and J. J. Moré, "Benchmarking optimization software with performance profiles",
Mathematical Programming 91, 2002.

J. J. Moré and S. M. Wild, "Benchmarking derivative-free optimization algorithms", SIAM Journal on
Optimization 20(1), 2009.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array

TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6)
MAX_FACTOR = 100.0  # the right end of a performance profile
QUARTILES = (0.25, 0.5, 0.75)
SIGNIFICANCE = 0.05
RESAMPLES = 2000
MAX_SIGN_FLIPS = 2**14


def costs_to_targets(cost: Array, gap: Array) -> Array:
    """Return the least cost at which the gap is at most each of the `TOLERANCES`, or infinity."""
    return np.array([cost[gap <= tau].min(initial=math.inf) for tau in TOLERANCES])


def best_gap_within(cost: Array, gap: Array, budgets: Array) -> Array:
    """Return the lowest gap reached within each budget. It is 1 before the first iterate."""
    order = np.argsort(cost, kind="stable")
    lowest = np.minimum.accumulate(np.concatenate([[1.0], gap[order]]))
    return lowest[np.searchsorted(cost[order], budgets, side="right")]


def performance_ratios(costs: Array) -> Array:
    """Divide each cost by the least along axis 1, which is that of the methods.

    A target that was not reached has the ratio infinity. NaN, for a method that does not apply,
    stays NaN.
    """
    best = np.fmin.reduce(costs, axis=1, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.where(costs == best, 1.0, costs / best)
    return np.where(np.isinf(costs), math.inf, ratios)


def profile(values: Array, limits: Array) -> Array:
    """Return the fraction of the `values` that are at most each limit. NaN is left out."""
    known = np.sort(values[~np.isnan(values)])
    return np.searchsorted(known, limits, side="right") / max(len(known), 1)


def profile_areas(ratios: Array) -> Array:
    """Return each ratio's share of the area under the performance profile.

    The profile runs from the factor 1 to `LARGEST_FACTOR` on a logarithmic axis, so a ratio r adds
    1 − log r / log `LARGEST_FACTOR`, or 0 beyond it. The mean of these is the area.
    """
    return np.maximum(1 - np.log(ratios) / math.log(MAX_FACTOR), 0)


def win_shares(values: Array) -> Array:
    """Return for each entry the fraction of its row's others that are higher, with ties as halves.

    Infinity marks a failure, which wins nothing. NaN stays NaN, and is no rival.
    """
    entries = values[:, :, np.newaxis]
    others = values[:, np.newaxis, :]
    wins = (entries < others).sum(axis=2)
    ties = (entries == others).sum(axis=2) - 1  # each entry equals itself
    points = wins + ties / 2
    rivals = np.maximum((~np.isnan(values)).sum(axis=1, keepdims=True) - 1, 1)
    shares = np.where(np.isposinf(values), 0.0, points / rivals)
    return np.where(np.isnan(values), np.nan, shares)


def quartiles(values: Array, axis: int | None = None) -> Array:
    """Return the three quartiles, interpolated linearly. Infinite values are allowed."""
    lower, higher = (
        np.quantile(values, QUARTILES, axis=axis, method=method) for method in ("lower", "higher")
    )
    with np.errstate(invalid="ignore", over="ignore"):
        count = values.size if axis is None else values.shape[axis]
        position = np.array(QUARTILES) * (count - 1)
        weight = (position % 1).reshape(-1, *[1] * (lower.ndim - 1))
        return np.where(lower == higher, lower, (1 - weight) * lower + weight * higher)


def bootstrap_interval(scores: Array, strata: Sequence[str]) -> tuple[float, float]:
    """Return the 95 % percentile interval of a mean of scores in [0, 1], by a seeded bootstrap.

    The instances are resampled within their strata. Strata of one instance are pooled, since they
    would otherwise show no variation. If there is only one such, it joins the smallest other.
    """
    if len(scores) < 2:
        return 0.0, 1.0
    _, groups, sizes = np.unique(strata, return_inverse=True, return_counts=True)
    is_alone = sizes[groups] == 1
    pool = np.argmin(np.where(sizes == 1, math.inf, sizes)) if is_alone.sum() == 1 else -1
    groups = np.where(is_alone, pool, groups)
    rng = np.random.default_rng(0)
    totals = np.zeros(RESAMPLES)
    for group in np.unique(groups):
        stratum = scores[groups == group]
        totals += stratum[rng.integers(len(stratum), size=(RESAMPLES, len(stratum)))].sum(axis=1)
    low, high = np.quantile(totals / len(scores), [SIGNIFICANCE / 2, 1 - SIGNIFICANCE / 2])
    return float(low), float(high)


def paired_p_value(differences: Array) -> float:
    """Return the two-sided p-value of a paired permutation test of the mean difference.

    It is exact for up to 14 differences that are not zero, and otherwise seeded.
    """
    differences = differences[differences != 0]
    sums = np.einsum("i,ij->j", differences, _sign_patterns(len(differences)))
    return float(np.mean(np.abs(sums) >= abs(differences.sum()) * (1 - 1e-12)))


@functools.lru_cache(maxsize=4)
def _sign_patterns(count: int) -> Array:
    """Return patterns of `count` signs as columns: all of them, or a seeded sample.

    The first pattern flips no sign.
    """
    if 2**count <= MAX_SIGN_FLIPS:
        is_flipped = (np.arange(2**count) >> np.arange(count)[:, np.newaxis]) & 1
    else:
        rng = np.random.default_rng(0)
        is_flipped = rng.integers(2, size=(count, MAX_SIGN_FLIPS), dtype=np.int8)
        is_flipped[:, 0] = 0
    return (1 - 2 * is_flipped).astype(np.int8)


def holm_correction(p_values: Array, tests: int) -> Array:
    """Correct p-values by Holm's method, for a family of `tests` that includes them."""
    order = np.argsort(p_values, kind="stable")
    scaled = p_values[order] * (tests - np.arange(len(p_values)))
    corrected = np.empty(len(p_values))
    corrected[order] = np.minimum(np.maximum.accumulate(scaled), 1)
    return corrected


def min_instances(methods: int) -> int:
    """Return the fewest instances on which a pair of this many methods can differ significantly."""
    pairs = math.comb(methods, 2)
    return next(count for count in itertools.count(1) if pairs * 2 / 2**count <= SIGNIFICANCE)
