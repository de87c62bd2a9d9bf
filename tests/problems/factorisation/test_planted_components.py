"""Recovery of planted components from counts: their number, scale, stability and weights."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from palmrun import InputError, Stop, factorise
from palmrun.warning_codes import Code, codes_of


def draw_counts(rank, seed, shape=(96, 60), total=2000):
    """Return counts, and the components and weights of their mean."""
    rng = np.random.default_rng(seed)
    components = rng.dirichlet(np.full(shape[0], 0.3), rank).T
    weights = total * rng.dirichlet(np.full(rank, 0.5), shape[1]).T
    return rng.poisson(components @ weights), components, weights


def worst_match_cosine(components, estimated):
    a, b = (x / np.linalg.norm(x, axis=0) for x in (components, estimated))
    return (a.T @ b).max(axis=1).min()


@pytest.mark.parametrize("loss", ["kl", "frobenius"])
@pytest.mark.parametrize("rank", [1, 3, 6])
def test_the_planted_rank_is_chosen(loss, rank):
    result = factorise(draw_counts(rank, rank)[0], loss=loss, rank="auto")
    assert result.metrics["rank"] == result.factors["X"].shape[1] == rank


def test_components_sum_to_one_and_are_sorted_by_weight():
    counts = draw_counts(4, 0)[0]
    result = factorise(counts, rank=4)
    (X, Y) = result.factors.values()
    (x, y) = result.run.blocks
    np.testing.assert_allclose(X.sum(axis=0), 1)
    assert (np.diff(Y.sum(axis=1)) < 0).all()
    np.testing.assert_allclose(X @ Y, x @ y.T, atol=1e-9)


def test_surplus_components_are_unstable_and_the_best_start_is_kept():
    counts = draw_counts(3, 0)[0]
    correct, surplus = (
        factorise(counts, loss="kl", rank=k, starts=5, stop=Stop(150)) for k in (3, 9)
    )
    assert correct.metrics["stability"] > 0.99 > 0.9 > surplus.metrics["stability"]
    assert Code.UNSTABLE_COMPONENTS in codes_of(surplus.run.warnings)
    assert (
        surplus.run.objective <= factorise(counts, loss="kl", rank=9, stop=Stop(150)).run.objective
    )


def test_a_few_huge_samples_are_reported_and_scaling_still_recovers_the_components():
    _, components, weights = draw_counts(4, 0)
    weights[:, :3] = [[1e6, 2e6, 3e6], [0] * 3, [0] * 3, [0] * 3]
    counts = np.random.default_rng(0).poisson(components @ weights)
    warnings = factorise(counts, rank=4).run.warnings
    warning = warnings[codes_of(warnings).index(Code.DOMINANT_SLICES)]
    assert "'column_3', 'column_2'" in warning
    assert "problem.normalise=columns" in warning
    for keys in {"loss": "kl", "starts": 3}, {"normalise": "columns"}:
        result = factorise(counts, rank=4, **keys)
        assert worst_match_cosine(components, result.factors["X"]) > 0.98
        assert "normalise" not in keys or Code.DOMINANT_SLICES not in codes_of(result.run.warnings)
        assert np.matmul(*result.factors.values()).sum() == pytest.approx(counts.sum(), rel=0.02)


@pytest.mark.parametrize("algo", ["hals", "apg", "pam"])
def test_weights_for_a_fixed_basis_equal_scipys_nnls(algo):
    counts, components, _ = draw_counts(4, 0)
    result = factorise(counts, algo=algo, basis=components, stop=Stop(2000, 1e-9))
    expected = [optimize.nnls(components, column)[0] for column in counts.T]
    np.testing.assert_allclose(result.factors["Y"].T, expected, atol=1e-2)
    np.testing.assert_array_equal(result.factors["X"], components)


def test_the_rows_of_a_basis_are_matched_by_name():
    counts, components, weights = draw_counts(4, 0, total=10**6)
    names = [f"type {k}" for k in range(96)]
    data = pd.DataFrame(counts, names)
    basis = pd.DataFrame(components, names).iloc[:0:-1]
    result = factorise(data, basis=basis, loss="kl")
    np.testing.assert_allclose(result.factors["Y"], weights, atol=5000)
    warnings = result.run.warnings
    assert "left out: 'type 0'" in warnings[codes_of(warnings).index(Code.BASIS_ROWS_DROPPED)]
    with pytest.raises(InputError, match="Only 0 rows have the same name"):
        factorise(data, basis=basis.add_prefix("other ", axis=0))
    with pytest.raises(InputError, match="has 95 rows and the data 96"):
        factorise(counts, basis=components[1:])
