from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from palmrun.data.generators import low_rank
from palmrun.data.matrices import Matrix
from palmrun.problems.factorisation.figures import parts_of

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


def test_a_table_comes_back_as_tables_with_its_labels(palmrun_cli):
    table = pd.DataFrame(COUNTS, [f"$row_{i}" for i in range(12)], list("abcdefgh"))
    gappy = table.copy()
    gappy.iloc[4, 3] = np.nan
    gappy.to_csv("counts.csv")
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
def test_a_cube_is_drawn_as_maps_the_right_way_round(palmrun_cli, problem, monkeypatch):
    scene, drawn = np.outer([1, 2, 3.0], [1, 0, 2, 5.0]), []
    np.save("cube.npy", scene[..., None] * np.arange(1, 7))
    monkeypatch.setattr("palmrun.plots.figures.as_png", lambda figure: drawn.append(figure) or b"")
    palmrun_cli(f"problem={problem}", "dataset.path=cube.npy", "problem.rank=1", "figures=true")
    picture, spectrum = (
        drawn[1].axes[0].images[0].get_array(),
        drawn[1].axes[1].lines[0].get_ydata(),
    )
    np.testing.assert_allclose(picture / picture.max(), scene / 15, atol=1e-6)
    np.testing.assert_allclose(spectrum, np.arange(1, 7) / 6, atol=1e-6)
    assert Path("out/parts.png").exists()


def test_a_four_way_tensor_gets_a_heat_map_per_factor():
    factors = {f"A{n}": np.ones((n, 2)) for n in range(1, 5)}
    figure = parts_of(factors, Matrix(np.ones((1, 2, 3, 4))))
    assert [axes.get_title() for axes in figure.axes[:4]] == [*factors]
