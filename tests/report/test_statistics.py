"""The comparison's statistics, against SciPy and against their definitions."""

import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats

from palmrun.report.comparison import statistics, tables
from palmrun.report.comparison.pairing import Pairing


def random_costs(seed):
    rng = np.random.default_rng(seed)
    costs = np.round(rng.lognormal(2, 2, (17, 4, 3))) + 1  # rounded, so that there are ties
    return np.where(rng.random(costs.shape) < 0.3, math.inf, costs)


@pytest.mark.parametrize("seed", range(3))
def test_profiles_and_their_areas_follow_the_definition(seed):
    costs = random_costs(seed)
    ratios = statistics.performance_ratios(costs)
    factors = np.geomspace(1, statistics.MAX_FACTOR, 2001)
    for method, tau in np.ndindex(4, 3):
        rows = costs[:, :, tau].tolist()
        shares = [
            sum(math.isfinite(row[method]) and row[method] / min(row) <= factor for row in rows)
            / 17
            for factor in factors
        ]
        assert statistics.profile(ratios[:, method, tau], factors) == pytest.approx(shares)
        area = scipy.integrate.trapezoid(shares, np.linspace(0, 1, len(factors)))
        computed = statistics.profile_areas(ratios[:, method, tau]).mean()
        assert computed == pytest.approx(area, abs=1e-3)


def test_a_method_that_does_not_apply_sets_no_best_and_gets_no_ratio():
    ratios = statistics.performance_ratios(np.array([[np.nan, 4, 2], [0, 0, 1], [math.inf] * 3]))
    np.testing.assert_array_equal(ratios, [[np.nan, 2, 1], [1, 1, math.inf], [math.inf] * 3])


def test_costs_need_not_be_sorted():
    cost = np.array([0, 5, 3, 9.0])
    gap = np.array([1, 0.05, 0.005, 0.5])
    assert list(statistics.costs_to_targets(cost, gap)[:3]) == [3, 3, math.inf]
    assert list(statistics.best_gap_within(cost, gap, np.array([1, 3, 10]))) == [1, 0.005, 0.005]


def test_win_shares():
    values = np.array([[1, 2, 2], [math.inf, math.inf, 0], [np.nan, 3, 1]])
    expected = [[1, 0.25, 0.25], [0, 0, 1], [np.nan, 0, 1]]
    np.testing.assert_array_equal(statistics.win_shares(values), expected)


def test_the_interval_matches_scipys_stratified_bootstrap():
    rng = np.random.default_rng(0)
    low = rng.beta(2, 9, 30)
    high = rng.beta(9, 2, 20)
    reference = scipy.stats.bootstrap(
        (low, high),
        lambda a, b, axis: (a.sum(axis) + b.sum(axis)) / 50,
        method="percentile",
        rng=1,
    ).confidence_interval
    scores = np.concatenate([low, high])
    interval = statistics.bootstrap_interval(scores, ["a"] * 30 + ["b"] * 20)
    assert interval == pytest.approx(reference, abs=0.1 * (reference.high - reference.low))
    assert np.ptp(statistics.bootstrap_interval(scores, ["a"] * 50)) > 2 * np.ptp(interval)
    assert np.ptp(statistics.bootstrap_interval(scores[28:32], list("abcd"))) > 0.2


@pytest.mark.parametrize(("count", "tolerance"), [(4, 1e-12), (12, 1e-12), (30, 0.015)])
def test_the_paired_test_matches_scipy(count, tolerance):
    differences = np.random.default_rng(count).normal(0.3, 1, count)
    reference = scipy.stats.permutation_test(
        (differences,), np.mean, permutation_type="samples", n_resamples=50_000, rng=0
    )
    assert statistics.paired_p_value(differences) == pytest.approx(reference.pvalue, abs=tolerance)


def test_holm_correction_and_the_minimum_number_of_instances():
    corrected = statistics.holm_correction(np.array([0.01, 0.04, 0.03, 0.005]), 4)
    assert corrected == pytest.approx([0.03, 0.06, 0.06, 0.02])
    assert [statistics.min_instances(methods) for methods in (2, 4, 12)] == [6, 8, 12]


@pytest.mark.slow
@pytest.mark.parametrize(("methods", "instances"), [(2, 10), (2, 18), (4, 12)])
def test_the_false_positive_rate_is_the_significance_level(methods, instances):
    rng = np.random.default_rng(0)
    names = list("abcd"[:methods])
    rejections = []
    for _ in range(1500):
        costs = rng.lognormal(0, 0.5, (instances, methods, 1)) * rng.lognormal(
            0, 2, (instances, 1, 6)
        )
        scores = statistics.profile_areas(statistics.performance_ratios(costs)).mean(axis=2)
        order = [names[k] for k in np.argsort(-scores.mean(axis=0))]
        pairs = tables.tabulate_pairs(
            Pairing(names, [], []), scores, order, False, [*range(instances)]
        )
        rejections.append(pairs["significant"].any())
    assert 0.02 < np.mean(rejections) < 0.062  # 0.05, and two standard errors


def test_a_family_of_one_instance_still_widens_the_interval():
    low, high = statistics.bootstrap_interval(np.array([1.0, 1, 1, 0]), list("aaab"))
    assert low < 0.75 < high


@pytest.mark.parametrize("count", range(1, 9))
def test_quartiles_match_numpy_and_allow_infinite_values(count):
    values = np.random.default_rng(count).random((count, 3))
    expected = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    np.testing.assert_allclose(statistics.quartiles(values, axis=0), expected)
    unsolved = np.append(values[1:, 0], np.inf)
    expected = np.quantile(np.minimum(unsolved, 1e9), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(
        statistics.quartiles(unsolved), np.where(expected > 1, np.inf, expected)
    )
