"""`problem=nmf`, `sparse_nmf` and `ntf` from the command line: files, figures and messages."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import tifffile
from scipy import sparse

from palmrun.data.datasets.generators import low_rank

COUNTS = low_rank(np.random.default_rng(0), 12, 8, 2)


@pytest.mark.parametrize(
    ("arguments", "algo", "shapes"),
    [
        ("problem=nmf", "hals", {"X": (625, 25), "Y": (25, 100)}),
        ("dataset=synthetic problem=nmf", "hals", {"X": (500, 30), "Y": (30, 1000)}),
        ("problem=sparse_nmf problem.rank=4", "ipalm", {"X": (625, 4), "Y": (4, 100)}),
        ("problem=ntf problem.rank=5", "hals", {"A1": (32, 5), "A2": (32, 5), "A3": (256, 5)}),
    ],
)
@pytest.mark.slow
def test_each_problem_runs_offline_and_continues_from_its_solution(
    palmrun_cli, arguments, algo, shapes
):
    call = palmrun_cli(*arguments.split(), "stop.max_iter=5", "figures=true")
    record = call.record
    assert (call.code, record["algo"]) == (0, algo)
    assert {name: array.shape for name, array in np.load("out/solution.npz").items()} == shapes
    assert {"parts.png", "convergence.png"} <= {*record["files"]}
    again = palmrun_cli(*arguments.split(), "problem.init=out/solution.npz", "stop.max_iter=0")
    assert again.record["objective"] == pytest.approx(record["objective"])


def test_output_tables_keep_the_labels_of_the_input(palmrun_cli):
    table = pd.DataFrame(COUNTS, [f"$row_{i}" for i in range(12)], list("abcdefgh"))
    incomplete = table.copy()
    incomplete.iloc[4, 3] = np.nan
    incomplete.to_csv("counts.csv")
    call = palmrun_cli("problem=nmf", "dataset.path=counts.csv", "problem.rank=2", "figures=true")
    x, y, filled = (pd.read_csv(f"out/{name}.csv", index_col=0) for name in ("X", "Y", "filled"))
    pd.testing.assert_frame_equal(x @ y, table, atol=1e-3)
    pd.testing.assert_frame_equal(filled, table, atol=1e-3)
    assert call.record["metrics"]["missing"] == 1
    assert call.record["warnings"] == []
    assert "12x8, float64, a header, row labels" in call.out


def test_a_sparse_file_is_filled_in_as_sparse(palmrun_cli):
    sparse.save_npz("gaps.npz", sparse.csr_array(np.where(np.eye(12, 8, 7), np.nan, COUNTS)))
    call = palmrun_cli("problem=nmf", "dataset.path=gaps.npz", "problem.rank=2", "figures=true")
    assert "parts.png" in call.record["files"]
    np.testing.assert_allclose(sparse.load_npz("out/filled.npz").toarray(), COUNTS, atol=1e-3)


@pytest.mark.slow
def test_a_sweep_over_the_rank_shares_its_holdout(palmrun_cli):
    np.save("a.npy", low_rank(np.random.default_rng(0), 40, 30, 2))
    palmrun_cli(
        "-m", "problem=nmf", "dataset.path=a.npy", "problem.holdout=0.1", "problem.rank=1,2"
    )
    first, second = pd.read_csv("out/summary.csv")["holdout_error"]
    assert second < 1e-3 < 0.1 < first


@pytest.mark.parametrize("problem", ["nmf", "ntf"])
def test_a_cube_is_drawn_as_maps_with_the_correct_orientation(palmrun_cli, problem, drawn):
    scene = np.outer([1, 2, 3.0], [1, 0, 2, 5.0])
    np.save("cube.npy", scene[..., None] * np.arange(1, 7))
    palmrun_cli(f"problem={problem}", "dataset.path=cube.npy", "problem.rank=1", "figures=true")
    image = drawn[1].axes[0].images[0].get_array()
    spectrum = drawn[1].axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(image / image.max(), scene / 15, atol=1e-6)
    np.testing.assert_allclose(spectrum, np.arange(1, 7) / 6, atol=1e-6)
    assert Path("out/parts.png").exists()


@pytest.fixture
def drawn(monkeypatch):
    """The figures of a run, of which the second shows the parts."""
    figures = []

    def record(figure):
        figures.append(figure)
        return b""

    monkeypatch.setattr("palmrun.plots.figures.as_png", record)
    return figures


def test_a_four_way_tensor_gets_a_heat_map_per_factor(palmrun_cli, drawn):
    np.save("a.npy", np.ones((1, 2, 3, 4)))
    palmrun_cli("problem=ntf", "dataset.path=a.npy", "problem.rank=1", "figures=true")
    assert [axes.get_title() for axes in drawn[1].axes[:4]] == ["A1", "A2", "A3", "A4"]


def test_spectra_are_drawn_along_their_wavelengths(palmrun_cli, drawn):
    pd.DataFrame(COUNTS, pd.Index(range(400, 520, 10), name="nm")).add_prefix("s").to_csv("a.csv")
    palmrun_cli("problem=nmf", "dataset.path=a.csv", "problem.rank=2", "figures=true")
    np.testing.assert_array_equal(drawn[1].axes[0].lines[0].get_xdata(), range(400, 520, 10))


def test_a_scenes_maps_are_saved_with_nan_at_missing_pixels(palmrun_cli):
    scene = np.outer([1, 2, 3.0], [1, 7, 2, 5.0])
    scene[1, 2] = np.nan
    np.save("cube.npy", scene[..., None] * np.arange(1, 7))
    palmrun_cli("problem=nmf", "dataset.path=cube.npy", "problem.rank=1")
    np.testing.assert_allclose(tifffile.imread("out/maps.tif").squeeze(), 21 * scene, rtol=1e-5)


def test_a_fitted_model_encodes_new_samples_whose_rows_are_in_another_order(palmrun_cli):
    table = pd.DataFrame(COUNTS, [f"=gene {i}" for i in range(12)], list("abcdefgh"))
    table.to_csv("old.csv")
    table.iloc[::-1, :3].to_csv("new.csv")
    palmrun_cli("problem=nmf", "dataset.path=old.csv", "problem.rank=2", "hydra.run.dir=model")
    for basis in "model", "model/X.csv", "model/solution.npz":
        call = palmrun_cli("problem=nmf", "dataset.path=new.csv", f"problem.basis={basis}")
        old, new = (pd.read_csv(f"{each}/Y.csv", index_col=0) for each in ("model", "out"))
        pd.testing.assert_frame_equal(new, old.iloc[:, :3], atol=1e-4)
        assert call.record["status"] == "converged"


def test_rank_selection_and_several_starts_write_their_tables(palmrun_cli):
    rng = np.random.default_rng(0)
    counts = rng.poisson(5 * rng.gamma(0.5, size=(40, 2)) @ rng.gamma(0.5, size=(2, 30)))
    pd.DataFrame(counts).add_prefix("s").add_prefix("g", axis=0).to_csv("a.csv")
    keys = "problem.loss=kl", "problem.rank=auto", "problem.starts=3", "figures=true"
    call = palmrun_cli("problem=nmf", "dataset.path=a.csv", *keys)
    curve, starts, parts = (pd.read_csv(f"out/{k}.csv") for k in ("ranks", "starts", "parts"))
    assert call.record["config"]["problem"]["rank"] == curve["holdout_loss"].idxmin() + 1 == 2
    assert call.record["objective"] == pytest.approx(starts["objective"].min())
    assert parts["weight"].sum() == pytest.approx(counts.sum(), rel=1e-4)
    leader = pd.read_csv("out/X.csv", index_col=0)["component_1"].idxmax()
    assert parts["leading_rows"][0].startswith(f"{leader};")
    assert f"led by {leader}," in call.out
    assert "ranks.png" in call.record["files"]


@pytest.mark.filterwarnings("error")
def test_labels_with_missing_glyphs_cause_no_warning(palmrun_cli):
    pd.DataFrame(COUNTS, [f"遺伝子{i}" for i in range(12)], list("甲乙丙丁戊己庚辛")).to_csv(
        "a.csv"
    )
    call = palmrun_cli("problem=nmf", "dataset.path=a.csv", "problem.rank=2", "figures=true")
    assert (call.code, call.err, call.record["warnings"]) == (0, "", [])


def test_an_empty_model_is_a_failure(palmrun_cli):
    np.save("a.npy", COUNTS)
    call = palmrun_cli("problem=sparse_nmf", "dataset.path=a.npy", "problem.lam=1e9")
    assert (call.code, call.record["status"]) == (1, "failed")
    assert "Every component is zero" in call.out + call.err


def test_dictionary_learning_reports_unused_atoms_and_an_exact_fit(palmrun_cli):
    rng = np.random.default_rng(0)
    np.save("a.npy", np.tile(rng.standard_normal((10, 3)), 20) * rng.uniform(1, 2, 60))
    keys = "algo=ksvd", "problem.atoms=8", "problem.sparsity=1"
    call = palmrun_cli("problem=dictionary", "dataset.path=a.npy", *keys)
    unused = 8 - np.load("out/solution.npz")["C"].any(axis=0).sum()
    assert f"{unused} of the 8 atoms are used by no signal" in call.out
    assert call.record["status"] == "converged"
    assert "max_iter" not in call.out
