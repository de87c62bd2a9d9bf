import numpy as np
import pytest

import palmrun
from palmrun import InputError, Stop
from palmrun.warning_codes import Code, codes_of

RNG = np.random.default_rng(0)
LOW_RANK = RNG.standard_normal((50, 2)) @ RNG.standard_normal((2, 40))
IS_OUTLIER = RNG.random(LOW_RANK.shape) < 0.08
A = LOW_RANK + IS_OUTLIER * RNG.uniform(3, 30, LOW_RANK.shape) + RNG.normal(0, 0.01, LOW_RANK.shape)
IS_MISSING = RNG.random(A.shape) < 0.2


@pytest.mark.parametrize("scale", [1, 1e-8])
@pytest.mark.parametrize("penalty", ["l1", "mcp", "lhalf", "l0"])
def test_it_separates_the_outliers(penalty, scale):
    arrays = palmrun.robust_pca(scale * A, rank=2, penalty=penalty).arrays
    assert np.abs(arrays["L"] / scale - LOW_RANK).max() < 0.1
    np.testing.assert_array_equal(np.abs(arrays["S"]) > scale, IS_OUTLIER)


@pytest.mark.parametrize("penalty", ["l1", "mcp", "l0"])
@pytest.mark.parametrize("observed", [1, 0.6])
def test_large_entries_of_the_low_rank_part_are_not_taken_for_outliers(observed, penalty):
    rng = np.random.default_rng(0)
    L = rng.standard_t(3, (80, 3)) @ rng.standard_t(3, (3, 90))
    data = L + (rng.random(L.shape) < 0.05) * 20 + rng.normal(0, 0.01, L.shape)
    data[rng.random(L.shape) > observed] = np.nan
    found = palmrun.robust_pca(data, rank=3, penalty=penalty).arrays["L"]
    assert np.linalg.norm(found - L) < 0.01 * np.linalg.norm(L)


@pytest.mark.parametrize("algo", ["apg", "bcd"])
def test_it_meets_the_optimality_conditions_of_the_convex_problem(algo):
    """The residual must be a subgradient of both λ‖S‖₁ and μ‖L‖_*, on the observed entries."""
    keys = {"rank": 4, "lam": 0.3, "ridge": 3.0, "stop": Stop(5000, 1e-9)}
    arrays = palmrun.robust_pca(np.where(IS_MISSING, np.nan, A), algo, **keys).arrays
    L, S = arrays["L"], arrays["S"]
    residual = np.where(IS_MISSING, 0, A - L - S)
    assert not S[IS_MISSING].any()
    assert np.abs(residual).max() <= 0.3 + 1e-5
    assert np.vdot(residual, S) == pytest.approx(0.3 * np.abs(S).sum(), rel=1e-5)
    assert np.linalg.norm(residual, 2) <= 3.0 + 1e-4
    assert np.vdot(residual, L) == pytest.approx(3.0 * np.linalg.norm(L, "nuc"), rel=1e-5)


def test_the_default_weights_do_not_depend_on_the_seed_or_the_start():
    first = palmrun.robust_pca(A, rank=2, stop=Stop(0))
    second = palmrun.robust_pca(A, rank=2, stop=Stop(0), seed=1, init="random")
    for key in ("lam", "ridge"):
        assert first.metrics[key] == pytest.approx(second.metrics[key])


def test_a_useless_split_does_not_read_as_a_success():
    assert palmrun.robust_pca(A, rank=2, ridge=1e4).run.status == "failed"
    dense = palmrun.robust_pca(A, rank=1, lam=1e-3, ridge=1e-3, stop=Stop(5)).run
    assert Code.DENSE_OUTLIERS in codes_of(dense.warnings)


@pytest.mark.parametrize(
    ("data", "keys", "text"),
    [
        (np.zeros((3, 4)), {}, "zero or missing"),
        (np.full((3, 4), np.nan), {}, "zero or missing"),
        (A, {"rank": 41}, "shorter side"),
        (A, {"penalty": "scad"}, "penalty"),
        (np.where(IS_MISSING, np.inf, A), {}, "infinite"),
    ],
)
def test_refusals(data, keys, text):
    with pytest.raises(InputError, match=text):
        palmrun.robust_pca(data, **keys)
