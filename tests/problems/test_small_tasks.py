"""The smaller problems from the command line: known answers, users' files, bad input."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.fft
import scipy.io
from scipy import sparse
from sklearn.datasets import load_wine

from palmrun.data.datasets import generators
from palmrun.problems.bss.model import min_source_cosine
from palmrun.warning_codes import Code

pytestmark = pytest.mark.slow

RNG = np.random.default_rng(0)
DISJOINT = "do not meet"  # in the headline; one test needs it and another forbids it


def solution():
    return dict(np.load("out/solution.npz"))


def table(name):
    return pd.read_csv(f"out/{name}.csv", index_col=0)


@pytest.mark.parametrize("seed", range(3))
def test_ksvd_finds_a_planted_dictionary(palmrun_cli, seed):
    call = palmrun_cli("problem=dictionary", "algo=ksvd", "problem.init=random", f"seed={seed}")
    assert call.record["metrics"]["recovered"] >= 0.9
    assert (solution()["D"].shape, solution()["C"].shape) == ((20, 50), (1500, 50))


def test_incoherence_lowers_the_overlaps(palmrun_cli):
    def overlaps(mu):
        palmrun_cli("problem=dictionary", "algo=alg3", "problem.lam=0.05", f"problem.mu={mu}")
        return np.linalg.norm(solution()["D"].T @ solution()["D"] - np.eye(50))

    assert overlaps(10) < 0.95 * overlaps(0)


def test_a_saved_dictionary_codes_a_new_table(palmrun_cli):
    D = generators.unit_columns(RNG, 30, 8)
    codes = generators.sparse_rows(RNG, 5, 8, 2)
    np.savez("saved.npz", D=D)
    pd.DataFrame(codes @ D.T, index=list("abcde")).add_prefix("band").to_csv("new.csv")
    call = palmrun_cli(
        *("problem=dictionary", "dataset.path=new.csv", "dataset.transpose=true"),
        *("problem.init=saved.npz", "problem.learn=false", "problem.sparsity=2"),
    )
    assert call.record["status"] == "converged"
    np.testing.assert_array_equal(solution()["D"], D)
    np.testing.assert_allclose(table("C"), codes, atol=1e-10)
    assert (list(table("C").index), table("D").index[0]) == (list("abcde"), "band0")


@pytest.mark.parametrize(
    ("algo", "lam"), [("apg", "auto"), *((a, 1e-3) for a in ("apg", "palm", "ipalm", "pam", "bcd"))]
)
def test_completion_recovers_rank_five_from_three_tenths(palmrun_cli, algo, lam):
    call = palmrun_cli("problem=completion", f"algo={algo}", f"problem.lam={lam}")
    assert (Code.START_MODIFIED in call.record["warning_codes"]) == (lam == "auto")
    metrics = call.record["metrics"]
    assert metrics["missing"] == pytest.approx(0.7 * 200**2, rel=0.02)
    assert metrics["recovery_error"] < 1e-3


def test_completion_chooses_a_weight_that_suits_noise(palmrun_cli):
    noisy = "problem=completion", "dataset.noise=0.7", "dataset.observed=0.08"
    chosen, tiny = (palmrun_cli(*noisy, f"problem.lam={lam}").record for lam in ("auto", 1e-4))
    assert chosen["metrics"]["recovery_error"] < 0.7 * tiny["metrics"]["recovery_error"]


def test_completion_fills_a_table_and_treats_stored_entries_as_observed(palmrun_cli):
    true = RNG.standard_normal((40, 2)) @ RNG.standard_normal((2, 30))
    is_observed = RNG.random(true.shape) < 0.6
    pd.DataFrame(np.where(is_observed, true, np.nan)).add_prefix("c").add_prefix(
        "r", axis=0
    ).to_csv("m.csv")
    sparse.save_npz("m.npz", sparse.csr_array(true * is_observed))
    palmrun_cli("problem=completion", "dataset.path=m.csv", "problem.rank=2")
    np.testing.assert_allclose(table("filled"), true, atol=1e-3)
    assert table("X").index[0] == "r0"
    call = palmrun_cli(
        "problem=completion", "dataset.path=m.npz", "problem.rank=2", "problem.holdout=0.1"
    )
    np.testing.assert_allclose(solution()["X"] @ solution()["Y"], true, atol=1e-3)
    assert call.record["metrics"]["holdout_error"] < 1e-3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("algo", ["apg", "bcd"])
def test_bss_finds_planted_sources(palmrun_cli, algo, seed):
    call = palmrun_cli("problem=bss", f"algo={algo}", f"seed={seed}")
    assert call.record["metrics"]["source_match"] > 0.98


@pytest.mark.parametrize("basis", ["dct", "basis.npy"])
def test_bss_separates_tones_with_one_mixture_in_each_column(palmrun_cli, basis):
    rng = np.random.default_rng(0)
    atoms = scipy.fft.idct(np.eye(300), norm="ortho")
    np.save("basis.npy", atoms)
    sources = generators.sparse_rows(rng, 2, 300, 12) @ atoms
    pd.DataFrame(sources.T @ [[1, 0.4, 0.2], [0.5, 1, -1]], columns=list("LCR")).to_csv("mics.csv")
    palmrun_cli("problem=bss", "dataset.path=mics.csv", "problem.rank=2", f"problem.basis={basis}")
    cosines = np.abs(np.corrcoef(sources, table("sources").T)[:2, 2:])
    assert sorted(cosines.argmax(axis=1)) == [0, 1]
    assert cosines.max(axis=1).min() > 0.999
    assert list(table("A").index) == list("LCR")


@pytest.mark.parametrize("algo", ["pam", "bcd", "palm"])
def test_the_rate_distinguishes_transverse_sets_from_tangent_ones(palmrun_cli, algo):
    crossing = palmrun_cli("problem=feasibility", f"algo={algo}").record
    assert (crossing["status"], crossing["convergence"]["rate"]["kind"]) == ("converged", "linear")
    touching = palmrun_cli("problem=feasibility", f"algo={algo}", "dataset=tangent").record
    rate = touching["convergence"]["rate"]
    assert (touching["status"], rate["kind"]) == ("max_iter", "sublinear")
    assert rate["exponent"] == pytest.approx(0.5, abs=0.02)


def test_von_neumanns_rate_is_the_squared_cosine(palmrun_cli):
    np.savez("lines.npz", A1=[0, 1], A2=[np.sin(0.4), -np.cos(0.4)], x0=[1, 0])
    call = palmrun_cli(
        "problem=feasibility", "algo=bcd", "problem.second=affine", "dataset.path=lines.npz"
    )
    assert call.record["convergence"]["rate"]["factor"] == pytest.approx(np.cos(0.4) ** 2)


@pytest.mark.parametrize("first", ["affine", "box", "sphere"])
@pytest.mark.parametrize("second", ["affine", "box", "ball", "sphere", "sparse", "rank", "psd"])
def test_the_gap_between_generated_sets_shrinks(palmrun_cli, first, second):
    call = palmrun_cli("problem=feasibility", f"problem.first={first}", f"problem.second={second}")
    gaps = pd.read_csv("out/trace.csv")["gap"]
    assert gaps.iloc[-1] <= gaps[0] / 20
    assert call.record["convergence"]["monotone"]


def test_the_gap_between_disjoint_sets_is_their_distance(palmrun_cli):
    scipy.io.savemat("balls.mat", {"centre1": [0, 0], "centre2": [3, 4], "radius2": 2})
    call = palmrun_cli(
        "problem=feasibility", "problem.first=ball", "problem.second=ball", "dataset.path=balls.mat"
    )
    assert call.record["metrics"]["gap"] == pytest.approx(2)
    assert DISJOINT in call.out


def test_a_table_with_gaps_is_completed_to_a_semidefinite_one(palmrun_cli):
    Path("gaps.csv").write_text(",a,b,c\na,1,0.9,\nb,0.9,1,0.9\nc,,0.9,1\n")
    palmrun_cli("problem=feasibility", "problem.second=psd", "dataset.path=gaps.csv")
    assert table("x").loc["a", "c"] == pytest.approx(0.62)


@pytest.mark.parametrize("algo", ["pam", "palm"])
@pytest.mark.parametrize(("rank", "best"), [(2, 5.9650), (3, 3.1706), (5, 1.4400)])
def test_correlation_reaches_the_best_known_distances(palmrun_cli, algo, rank, best):
    call = palmrun_cli("problem=correlation", f"algo={algo}", f"problem.rank={rank}")
    assert call.record["metrics"]["distance"] == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("blank", [np.nan, 0])
def test_one_triangle_gives_a_whole_correlation_matrix(palmrun_cli, blank):
    C = generators.decaying_correlations(5)
    pd.DataFrame(np.where(np.tri(5), C, blank), list("abcde"), list("abcde")).to_csv("c.csv")
    palmrun_cli("problem=correlation", "dataset.path=c.csv", "problem.rank=5")
    np.testing.assert_allclose(table("correlation"), C, atol=1e-4)
    assert (np.diag(table("correlation")) == 1).all()


@pytest.mark.parametrize(("nonzeros", "min_recovered"), [(33, 26), (40, 20)])
def test_reweighting_recovers_what_plain_l1_cannot(palmrun_cli, nonzeros, min_recovered):
    study = "problem=sensing", "problem.trials=30", f"problem.sparsity={nonzeros}"
    pam, l1 = (
        palmrun_cli(*study, f"algo={a}").record["metrics"]["recovered"] for a in ("pam", "l1")
    )
    assert pam >= min_recovered > l1


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_sensing_from_a_file_in_any_units(palmrun_cli, unit):
    rng = np.random.default_rng(2)
    A, x = rng.standard_normal((100, 256)), unit * generators.sparse_rows(rng, 1, 256, 38)[0]
    scipy.io.savemat("s.mat", {"A": A, "b": A @ x, "x": x})
    np.savetxt("s.csv", np.column_stack([A, A @ x]), delimiter=",")
    assert palmrun_cli("problem=sensing", "dataset.path=s.mat").record["metrics"]["recovered"]
    assert palmrun_cli("problem=sensing", "dataset.path=s.csv").record["status"] == "converged"
    np.testing.assert_allclose(np.loadtxt("out/x.csv"), x, atol=1e-6 * unit)


@pytest.mark.parametrize("sweeps", [[], ["stop.max_iter=1000"]])
def test_exact_descent_takes_the_slides_six_steps_and_does_not_converge(palmrun_cli, sweeps):
    call = palmrun_cli("problem=powell", "algo=bcd", *sweeps)
    e = 0.5  # the default problem.epsilon
    slides = [
        (1 + e / 8, 1 + e / 2, -1 - e / 4),
        (1 + e / 8, -1 - e / 16, -1 - e / 4),
        (1 + e / 8, -1 - e / 16, 1 + e / 32),
        (-1 - e / 64, -1 - e / 16, 1 + e / 32),
        (-1 - e / 64, 1 + e / 128, 1 + e / 32),
        (-1 - e / 64, 1 + e / 128, -1 - e / 256),
    ]
    np.testing.assert_array_equal(solution()["path"][1:7], slides)
    assert call.record["status"] == "max_iter"
    assert ("it cycles" in call.out) == (not sweeps)


def test_pam_converges_in_the_box(palmrun_cli):
    assert palmrun_cli("problem=powell").record["status"] == "converged"
    assert abs(solution()["x"].sum()) == 6


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("problem=dictionary problem.sparsity=9 problem.atoms=5", "above the number of atoms"),
        ("problem=dictionary problem.mu=1", "algo=alg3"),
        ("problem=dictionary algo=ksvd problem.penalty=l1", "needs unit atoms"),
        ("problem=dictionary dataset.path=gap.csv", "missing at (1, 0)"),
        ("problem=dictionary problem.learn=false", "needs a dictionary"),
        ("problem=completion problem.rank=3 dataset.path=gap.csv", "shorter side"),
        ("problem=completion algo=hybrid algo.updates=[exact,exact,exact]", "2 blocks"),
        ("problem=completion dataset.path=gap.csv dataset.rows=3", "applies only to"),
        ("problem=bss problem.basis=wavelet", "neither identity"),
        ("problem=feasibility dataset=camera", "does not apply"),
        ("problem=feasibility dataset.path=wide.csv", "needs arrays A and b"),
        ("problem=feasibility problem.first=box problem.lower=2", "box is empty"),
        ("problem=correlation dataset.path=wide.csv", "square"),
        ("problem=correlation dataset.path=gap.csv", "covariance"),
        ("problem=sensing dataset.path=wide.csv", "no solution"),
        ("problem=powell dataset.path=wide.csv", "needs (3)"),
    ],
)
def test_bad_input_is_refused(palmrun_cli, arguments, message):
    Path("gap.csv").write_text("4,1\nNA,9\n")
    Path("wide.csv").write_text("1,1,1\n1,1,2\n")
    call = palmrun_cli(*arguments.split())
    assert call.code == 2
    assert message in call.err


def test_completion_of_very_noisy_data_beats_filling_in_zeros(palmrun_cli):
    call = palmrun_cli("problem=completion", "dataset.noise=1", "dataset.observed=0.1")
    assert call.record["metrics"]["recovery_error"] < 0.95


def test_completion_of_a_table_in_mixed_units(palmrun_cli):
    true = load_wine().data
    hidden = np.random.default_rng(0).random(true.shape) < 0.1
    np.save("wine.npy", np.where(hidden, np.nan, true))
    call = palmrun_cli("problem=completion", "dataset.path=wine.npy")
    assert Code.OFFSETS in call.record["warning_codes"]
    assert "problem.standardise=true" in call.out
    palmrun_cli("problem=completion", "dataset.path=wine.npy", "problem.standardise=true")
    ours, means = (
        ((x - true) / true.std(axis=0))[hidden] for x in (solution()["filled"], true.mean(0))
    )
    assert np.linalg.norm(ours) < 0.9 * np.linalg.norm(means)


def test_completion_with_a_generous_rank_still_predicts(palmrun_cli):
    rng = np.random.default_rng(0)
    true = rng.standard_normal((60, 3)) @ rng.standard_normal((3, 40))
    np.save("m.npy", np.where(rng.random(true.shape) < 0.5, true, np.nan))
    palmrun_cli("problem=completion", "dataset.path=m.npy")
    assert np.std(solution()["filled"] - true) < 0.02


def test_bss_warns_about_offsets_and_can_remove_them(palmrun_cli):
    sources = generators.sparse_rows(np.random.default_rng(0), 2, 500, 40)
    np.save("m.npy", np.array([[1, 0.4], [-0.3, 1]]) @ sources + 0.5)
    call = palmrun_cli("problem=bss", "dataset.path=m.npy")
    assert Code.OFFSETS in call.record["warning_codes"]
    assert "problem.centre=true" in call.out
    palmrun_cli("problem=bss", "dataset.path=m.npy", "problem.centre=true")
    assert min_source_cosine(sources, solution()["sources"]) > 0.99


def test_a_projection_onto_the_origin_is_feasible(palmrun_cli):
    np.savez("plane.npz", A=np.ones((1, 3)), b=[0.0], x0=np.ones(3))
    call = palmrun_cli("problem=feasibility", "dataset.path=plane.npz", "problem.second=ball")
    assert call.code == 0
    assert call.record["metrics"]["gap"] < 1e-12


def test_tangent_sets_are_not_reported_as_disjoint(palmrun_cli):
    call = palmrun_cli("problem=feasibility", "dataset=tangent", "stop.tol=1e-3")
    assert call.record["status"] == "converged"
    assert DISJOINT not in call.out
