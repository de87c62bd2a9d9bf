"""A basis along either axis, a start with one factor, and scores under a tensor model."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

from palmrun import InputError, Stop, factorise
from palmrun.warning_codes import Code, codes_of

import plain

RNG = np.random.default_rng(0)
X = pd.DataFrame(RNG.random((14, 3)), [f"g{k}" for k in range(14)], [1, 2, 3])
Y = RNG.random((3, 9))
A = pd.DataFrame(X.to_numpy() @ Y, X.index, range(9))
FACTORS = [RNG.random((length, 2)) for length in (6, 7, 8)]
EXACT = Stop(2000, 1e-9)


@pytest.mark.parametrize("data_by_row", [False, True])
@pytest.mark.parametrize("basis_by_row", [False, True])
def test_a_basis_is_matched_by_name_along_either_axis(basis_by_row, data_by_row):
    basis = X.iloc[::-1]
    result = factorise(A.T if data_by_row else A, basis=basis.T if basis_by_row else basis)
    assert_array_equal(result.factors["X"], X)
    assert_allclose(result.factors["Y"], Y, atol=1e-8)
    assert (Code.BASIS_AXIS_CHOSEN in codes_of(result.run.warnings)) == data_by_row


def test_the_other_factor_of_a_start_is_scipys_nnls():
    noisy = A.to_numpy() + RNG.random(A.shape)
    from_x = factorise(noisy, init=[X, None], stop=Stop(0)).factors
    assert_allclose(from_x["Y"].T, [optimize.nnls(X, column)[0] for column in noisy.T], atol=1e-9)
    from_y = factorise(noisy, init=[None, Y], stop=Stop(0)).factors
    assert_allclose(from_y["X"], [optimize.nnls(Y.T, row)[0] for row in noisy], atol=1e-9)


@pytest.mark.parametrize("name", ["X.npz", "Y.npz", "X.csv", "by_row.csv", "Y.npy"])
def test_a_file_with_one_factor_is_a_start(palmrun_cli, name):
    A.add_prefix("c").to_csv("a.csv")
    np.savez("X.npz", X=X)
    np.savez("Y.npz", Y=Y)
    np.save("Y.npy", Y)
    X.iloc[::-1].to_csv("X.csv")
    X.T.to_csv("by_row.csv")
    keys = "problem=nmf", "dataset.path=a.csv", "stop.max_iter=0"
    assert palmrun_cli(*keys, f"problem.init={name}").code == 0
    assert_allclose(np.load("out/solution.npz")["X"], X, atol=1e-8)


@pytest.mark.parametrize("keys", [{}, {"algo": "palm"}, {"loss": "kl"}, {"normalise": "rows"}])
@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("axis", [0, 1, 2])
def test_a_tensor_model_scores_new_samples(axis, store, keys):
    scores = np.random.default_rng(1).random((3, 2)) + 0.1
    new = plain.compose([*FACTORS[:axis], scores, *FACTORS[axis + 1 :]])
    new[0, 0, 0] = np.nan
    result = factorise(store(new), "ntf", basis=FACTORS, stop=EXACT, **keys)
    for k, factor in enumerate(result.factors.values()):
        assert_allclose(factor, scores if k == axis else FACTORS[k], atol=1e-4 if k == axis else 0)


@pytest.mark.parametrize("axis", [0, 2])
def test_as_many_new_samples_as_old_ones(axis):
    scores = np.random.default_rng(1).random(FACTORS[axis].shape)
    new = plain.compose([*FACTORS[:axis], scores, *FACTORS[axis + 1 :]])
    result = factorise(new, "ntf", basis=FACTORS)
    assert_allclose(result.factors[f"A{axis + 1}"], scores, atol=1e-8)
    assert Code.BASIS_AXIS_CHOSEN in codes_of(result.run.warnings)
    forced = factorise(new, "ntf", basis=FACTORS, sample_axis=2)
    assert_array_equal(forced.factors["A1"], FACTORS[0])


def test_a_tensor_basis_that_does_not_fit_is_refused():
    with pytest.raises(InputError, match=r"A1 has 6 rows, and the data 2\. A2 has 7 rows"):
        factorise(np.ones((2, 3, 8)), "ntf", basis=FACTORS)


def test_an_earlier_runs_folder_scores_its_own_samples(palmrun_cli):
    tensor = plain.compose(FACTORS)
    np.save("train.npy", tensor)
    np.save("new.npy", tensor[:2])
    palmrun_cli("problem=ntf", "dataset.path=train.npy", "problem.rank=2", "stop.tol=1e-10")
    Path("out").rename("model")
    assert (
        palmrun_cli(
            "problem=ntf", "dataset.path=new.npy", "problem.basis=model", "figures=true"
        ).code
        == 0
    )
    model, scored = np.load("model/solution.npz"), np.load("out/solution.npz")
    assert_allclose(scored["A1"], model["A1"][:2], atol=1e-6)
    assert_array_equal(scored["A3"], model["A3"])


def test_a_file_of_one_column_is_pointed_out(palmrun_cli):
    np.savetxt("a.csv", RNG.random(9))
    assert (
        Code.ONE_COLUMN in palmrun_cli("problem=nmf", "dataset.path=a.csv").record["warning_codes"]
    )


@pytest.mark.parametrize("start", ["model", "model/solution.npz"])
def test_an_earlier_solution_is_matched_to_the_data_by_name(palmrun_cli, start):
    table = A.add_prefix("c")
    table.to_csv("a.csv")
    table.iloc[::-1, ::-1].to_csv("b.csv")
    first = palmrun_cli("problem=nmf", "dataset.path=a.csv", "problem.rank=2").record
    Path("out").rename("model")
    keys = "dataset.path=b.csv", f"problem.init={start}", "stop.max_iter=0"
    assert palmrun_cli("problem=nmf", *keys).record["objective"] == pytest.approx(
        first["objective"]
    )


def test_a_table_starts_the_factor_of_its_length(palmrun_cli):
    np.save("tensor.npy", plain.compose(FACTORS))
    np.save("A3.npy", FACTORS[2])
    palmrun_cli("problem=ntf", "dataset.path=tensor.npy", "problem.init=A3.npy", "stop.max_iter=0")
    assert_array_equal(np.load("out/solution.npz")["A3"], FACTORS[2])
