"""Each problem's Python function: its answer, and that the command line gives the same."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from scipy.sparse import csr_array

import palmrun
from palmrun import InputError, Stop
from palmrun.data.datasets import generators
from palmrun.tasks.registry import PROBLEMS

RNG = np.random.default_rng(0)
A = RNG.standard_normal((15, 30))
SPARSE = generators.sparse_rows(RNG, 1, 30, 3)[0]
LOW_RANK = RNG.standard_normal((30, 2)) @ RNG.standard_normal((2, 20))
INCOMPLETE = np.where(RNG.random(LOW_RANK.shape) < 0.6, LOW_RANK, np.nan)
SAMPLES, LABELS = generators.subspace_classes(RNG, 40, 200)
OPERATOR = A.reshape(15, 5, 6)
IMAGE = np.kron(np.eye(3), np.ones((12, 12))) / 2 + RNG.random((36, 36)) / 4
FACTORISATIONS = ["nmf", "sparse_nmf", "ntf"]
CALLS = {
    "dictionary": (palmrun.learn_dictionary, [A], A),
    "classify": (palmrun.classify, [SAMPLES, LABELS], {"features": SAMPLES, "labels": LABELS}),
    "completion": (palmrun.complete, [INCOMPLETE], INCOMPLETE),
    "recovery": (palmrun.recover_low_rank, [OPERATOR, A[:, 0]], {"A": OPERATOR, "b": A[:, 0]}),
    "bss": (palmrun.separate, [A[:3]], A[:3]),
    "feasibility": (palmrun.intersect, [{"A": A, "b": A @ SPARSE}], {"A": A, "b": A @ SPARSE}),
    "correlation": (palmrun.nearest_correlation, [np.corrcoef(A)], np.corrcoef(A)),
    "onmf": (palmrun.orthogonal_nmf, [np.abs(A)], np.abs(A)),
    "rpca": (palmrun.robust_pca, [INCOMPLETE], INCOMPLETE),
    "powell": (palmrun.powell, [[0.3, -1.2, 1.1]], np.array([0.3, -1.2, 1.1])),
    "sensing": (palmrun.recover_sparse, [A, A @ SPARSE], {"A": A, "b": A @ SPARSE}),
}


def save_input(data):
    if isinstance(data, dict):
        np.savez("in.npz", **data)
        return "in.npz"
    np.save("in.npy", data)
    return "in.npy"


@pytest.mark.parametrize("problem", CALLS)
def test_a_function_matches_the_command_line_and_continues_from_its_arrays(palmrun_cli, problem):
    function, arguments, saved = CALLS[problem]
    file = save_input(saved)
    record = palmrun_cli(
        f"problem={problem}", f"dataset.path={file}", "seed=2", "stop.max_iter=4", "stop.tol=0"
    ).record
    solution = function(*arguments, stop=Stop(4, 0), seed=2)
    assert solution.metrics == pytest.approx(record["metrics"])
    assert {"name": problem} | solution.settings == pytest.approx(record["config"]["problem"])
    if problem not in ("classify", "sensing", "rpca"):  # these recompute one block at the start
        again = function(*arguments, stop=Stop(0), seed=2, init=solution.arrays)
        assert again.run.objective == pytest.approx(solution.run.objective)


def test_a_masked_matrix_is_completed():
    masked = np.ma.masked_array(np.nan_to_num(INCOMPLETE, nan=1e9), np.isnan(INCOMPLETE))
    np.testing.assert_allclose(
        palmrun.complete(masked, rank=2).arrays["filled"], LOW_RANK, atol=0.01
    )


def test_l1_is_the_linear_programme():
    min_norm = linprog(np.ones(60), A_eq=np.hstack([A, -A]), b_eq=np.ones(15)).fun
    assert np.abs(palmrun.recover_sparse(A, np.ones(15), "l1").arrays["x"]).sum() == pytest.approx(
        min_norm
    )


def test_a_trained_classifier_labels_new_samples():
    model = palmrun.classify(SAMPLES[:150], LABELS[:150], holdout=0)
    predicted = palmrun.classify(SAMPLES[150:], learn=False, init=model.arrays).arrays["predicted"]
    assert np.mean(predicted == LABELS[150:].astype(str)) > 0.9


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"rnak": 2}, "Did you mean 'rank'"),
        ({"algo": "hals"}, "nonnegativity"),
        ({"algo": "pallm"}, "'palm'"),
        ({"init": {"X": 1}}, "no array Y"),
    ],
)
def test_invalid_settings_are_named_in_the_error(keys, message):
    with pytest.raises(InputError, match=message):
        palmrun.complete(INCOMPLETE, **keys)


@pytest.mark.parametrize("convert", [np.ndarray.tolist, pd.DataFrame, csr_array])
def test_nearest_correlation_accepts_any_array_like(convert):
    C = np.corrcoef(A[:4])
    expected = palmrun.nearest_correlation(C, stop=Stop(2)).arrays["correlation"]
    actual = palmrun.nearest_correlation(convert(C), stop=Stop(2)).arrays["correlation"]
    np.testing.assert_array_equal(actual, expected)


@pytest.mark.parametrize("algo", ["apg", "pam", "bcd"])
@pytest.mark.parametrize("scale", [1e-4, 1e4])
def test_a_low_rank_matrix_is_recovered_from_gaussian_measurements(algo, scale):
    operator = scale * np.random.default_rng(1).standard_normal((300, *LOW_RANK.shape))
    found = palmrun.recover_low_rank(operator, np.einsum("kij,ij->k", operator, LOW_RANK), algo)
    np.testing.assert_allclose(found.arrays["M"], LOW_RANK, atol=1e-3)


def test_an_operator_that_picks_entries_is_completion():
    observed = np.flatnonzero(~np.isnan(INCOMPLETE))
    picks = np.eye(INCOMPLETE.size)[observed].reshape(-1, *INCOMPLETE.shape)
    keys = {"rank": 2, "lam": 0.5, "stop": Stop(500, 1e-9)}
    general = palmrun.recover_low_rank(picks, INCOMPLETE.flat[observed], "bcd", **keys)
    assert general.run.objective == pytest.approx(
        palmrun.complete(INCOMPLETE, "bcd", **keys).run.objective
    )


def command_line_arrays(palmrun_cli, problem, data, *keys):
    file = save_input(data)
    call = palmrun_cli(f"problem={problem}", f"dataset.path={file}", "stop.max_iter=4", *keys)
    assert call.code == 0, call.err
    return np.load("out/solution.npz")


@pytest.mark.parametrize("problem", FACTORISATIONS)
def test_factorise_gives_what_the_command_line_does(palmrun_cli, problem):
    data = np.abs(OPERATOR if problem == "ntf" else A)
    keys = "problem.rank=2", "problem.starts=2", "problem.holdout=0.1", "seed=2"
    saved = command_line_arrays(palmrun_cli, problem, data, *keys)
    result = palmrun.factorise(data, problem, stop=Stop(4), seed=2, rank=2, starts=2, holdout=0.1)
    for name, factor in result.factors.items():
        np.testing.assert_allclose(factor, saved[name])


def test_rstls_gives_what_the_command_line_does(palmrun_cli):
    system = {"A": np.round(A.T), "b": LOW_RANK[:, 0]}
    saved = command_line_arrays(palmrun_cli, "rstls", system, "stop.tol=0")
    result = palmrun.rstls(**system, stop=Stop(4, 0))
    np.testing.assert_allclose(result.z, saved["z"])
    np.testing.assert_allclose(result.u, saved["u"])


@pytest.mark.parametrize("prior", ["gradient", "tv"])
def test_deblur_gives_what_the_command_line_does(palmrun_cli, prior):
    keys = "problem.psf_width=1", f"problem.prior={prior}", "stop.tol=0"
    saved = command_line_arrays(palmrun_cli, "rstls", IMAGE, *keys)
    result = palmrun.deblur(IMAGE, stop=Stop(4, 0), psf_width=1, prior=prior)
    np.testing.assert_allclose(result.z, saved["z"])


def test_denoise_differs_from_the_command_line_only_in_its_random_stream(palmrun_cli):
    keys = "problem.sigma=0.1", "problem.patch=4", "problem.samples=200", "stop.tol=0", "seed=2"
    saved = command_line_arrays(palmrun_cli, "denoise", IMAGE, *keys)

    def denoise(seed):
        return palmrun.denoise(IMAGE, stop=Stop(4, 0), seed=seed, sigma=0.1, patch=4, samples=200)

    start_stream = np.random.default_rng(2).spawn(3)[1]
    np.testing.assert_allclose(denoise(start_stream).image, saved["image"])
    assert not np.allclose(denoise(2).dictionary, saved["D"])


def test_every_problem_is_compared_with_its_command():
    assert {*CALLS, *FACTORISATIONS, "rstls", "denoise"} == {*PROBLEMS}
