"""Loading, merging, analysing and archiving real results."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import palmrun
from palmrun.runner import cli

pytestmark = pytest.mark.slow

NMF = "--config-dir", "mine", "problem=nmf", "problem.rank=2", "stop.max_iter=30", "figures=false"
FIXTURES = Path(__file__).parents[1] / "fixtures"
METHOD = """
import json, palmrun
from helper import FACTOR

def build(problem, start, gamma):
    return palmrun.palm(problem, start, gamma=FACTOR * gamma * json.load(open("extra.json")))
"""


@pytest.fixture(autouse=True)
def user_files(workspace, monkeypatch):
    for folder in ("mine/algo", "mine/search", "mine/experiment", "lib"):
        Path(folder).mkdir(parents=True)
    Path("mine/own.py").write_text(METHOD)
    Path("mine/algo/own.yaml").write_text("build: own:build\ngamma: 3.0\n")
    Path("mine/search/own.yaml").write_text("gamma: {low: 1.0, high: 2.0}\n")
    Path("lib/helper.py").write_text("FACTOR = 1.1\n")
    Path("extra.json").write_text("1.2")
    values = np.random.default_rng(0).random((12, 9))
    values[0, 0] = np.nan
    np.savetxt("mine/data.csv", values, delimiter=",")
    monkeypatch.setenv("PYTHONPATH", str(workspace / "lib"))
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "argv", ["palmrun"])
    yield
    sys.modules.pop("myanalysis", None)


def run_sweep(folder, *keys):
    assert (
        cli.run([*NMF, "-m", "dataset.path=mine/data.csv", *keys, f"hydra.sweep.dir={folder}"]) == 0
    )


def test_folders_are_merged_by_instance(capsys):
    shutil.copy("mine/data.csv", "moved.csv")
    run_sweep("a", "algo=palm,apg", "seed=0,1,2")
    run_sweep("b", "algo=own", "seed=2,1,7", "dataset.path=moved.csv", "problem.init=random")
    run_sweep("other_rank", "algo=own", "seed=0", "problem.rank=3")
    assert (
        cli.run([*NMF, "dataset.path=moved.csv", "algo=mu", "seed=1", "hydra.run.dir=single"]) == 0
    )
    assert (
        cli.run(["report", "a", "b", "other_rank", "--output", "both", "report.cost=iterations"])
        == 0
    )
    ranking = pd.read_csv("both/tables/ranking.csv")
    assert (list(ranking["algo"]), {*ranking["instances"]}) == (["apg", "palm", "own"], {2})
    assert len(pd.read_csv("both/summary.csv")) == 10
    shutil.rmtree("both/tables")
    assert cli.run(["report", "both"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("both/tables/ranking.csv"), ranking)

    results = palmrun.load("a", Path("b"), "single")
    assert results.runs["job"].is_unique
    assert results.runs.query("seed == 1")["instance"].nunique() == 1
    last = results.traces.groupby("job", sort=False)["objective"].last()
    assert list(last) == pytest.approx(list(results.runs["objective"]))
    assert {"algo.gamma", "problem.rank", "relative_error", "solver_seconds"} <= {*results.runs}

    Path("lib/helper.py").write_text("FACTOR = 5.0\n")
    run_sweep("c", "algo=own", "seed=1,2")
    assert cli.run(["report", "b", "c", "--output=both", "report.cost=iterations"]) == 0
    assert list(pd.read_csv("both/tables/ranking.csv")["algo"]) == ["own (b)", "own (c)"]


@pytest.mark.parametrize("fixture", ["format-1", "format-1-67da081"])
def test_an_earlier_releases_folder_is_compared_as_far_as_its_columns_allow(fixture, capsys):
    shutil.copytree(FIXTURES / fixture, ".", dirs_exist_ok=True)
    assert list(palmrun.load("sweep").runs["algo"]) == ["hals", "palm"]
    assert cli.run(["report", "sweep", "report.cost=iterations"]) == 0
    assert list(pd.read_csv("sweep/tables/ranking.csv")["algo"]) == ["hals", "palm"]
    assert cli.run(["report", "sweep", "report.cost=gradients"]) == 0
    assert "reporting no gradients: hals and palm" in capsys.readouterr().out
    assert not Path("sweep/tables/ranking.csv").exists()
    run_sweep("new", "algo=apg", "dataset.path=counts.csv", "stop.max_iter=5")
    assert cli.run(["report", "sweep", "new", "--output", "both"]) == 0
    assert len(pd.read_csv("both/tables/ranking.csv")) == 3
    assert "earlier release" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("target", "body", "message"),
    [
        (
            "myanalysis:run",
            "return {'ends': results.runs[['algo', 'objective']], 'own': figure}",
            "",
        ),
        ("myanalysis:run", "raise KeyError('oops')", "raised KeyError('oops') (line 5)"),
        ("myanalysis:run", "return {'../x': results.runs}", "names that suit a file"),
        ("myanalysis:run", "return {'ranking': results.runs}", "the report already uses"),
        ("myanalysis:rnu", "pass", "Did you mean 'run'"),
        ("missing:run", "pass", "No module named 'missing'"),
    ],
)
def test_a_users_analysis_is_called_or_is_an_error(palmrun_cli, target, body, message):
    Path("mine/experiment/study.yaml").write_text(
        "# @package _global_\ndefaults: [/mode: experiment, _self_]\n"
        "experiment: "
        f"{{name: study, analysis: '{target}', grids: ['problem=powell algo=palm,pam']}}"
    )
    Path("mine/myanalysis.py").write_text(
        "from matplotlib.figure import Figure\ndef run(results):\n"
        "    (results.folder / 'called').write_text(str(len(results.traces)))\n"
        f"    (figure := Figure()).add_subplot().plot([1, 2], [3, 4])\n    {body}\n"
    )
    call = palmrun_cli("--config-dir", "mine", "experiment=study")
    assert (call.code, message in call.err) == (int(bool(message)), True), call.err
    assert "score" in pd.read_csv("out/tables/ranking.csv")
    if not message:
        assert list(pd.read_csv("out/tables/ends.csv")["algo"]) == ["palm", "pam"]
        assert list(pd.read_csv("out/figures/own.csv")["y"]) == [3, 4]
        Path("out/called").unlink()
        assert (cli.run(["report", "out"]), Path("out/called").exists()) == (0, False)


def run_reproduce_script(folder):
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    command = [sys.executable, "reproduce.py"]
    return subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)


def test_an_archive_holds_no_data_and_repeats_the_results_elsewhere(tmp_path_factory):
    run_sweep("out", "algo=own,apg", "seed=0,1", "tune.trials=2", "tune.seeds=1", "figures=true")
    assert cli.run(["archive", "out"]) == 0
    elsewhere, data = tmp_path_factory.mktemp("elsewhere"), Path("mine/data.csv").read_bytes()
    with zipfile.ZipFile("out.zip") as archive:
        archive.extractall(elsewhere)
        assert not [name for name in archive.namelist() if data[30:48] in archive.read(name)]
    assert "filled" in np.load("out/0/solution.npz")
    assert list(np.load(elsewhere / "archived/results/0/solution.npz")) == ["X", "Y"]
    assert f"numpy=={np.__version__}" in (elsewhere / "requirements.txt").read_text().split()
    assert (elsewhere / "archived/results/tables/ranking.tex").exists()
    shutil.rmtree("lib")

    refused = run_reproduce_script(elsewhere)
    assert (refused.returncode, "mine/data.csv is missing" in refused.stdout) == (2, True)
    (elsewhere / "mine/data.csv").write_bytes(data)
    done = run_reproduce_script(elsewhere)
    assert (done.returncode, "4 of 4 jobs have the archived" in done.stdout) == (0, True), (
        done.stdout
    )
    (elsewhere / "extra.json").write_text("1.3")
    done = run_reproduce_script(elsewhere)
    assert (done.returncode, "2 of 4 jobs have the archived" in done.stdout) == (1, True)


def test_a_single_run_with_configs_from_outside_is_archived(tmp_path_factory, monkeypatch):
    Path("work").mkdir()
    monkeypatch.chdir("work")
    Path("../mine/algo/long.yaml").write_text("base: palm\ngamma: 1.01\n")
    assert (
        cli.run(["--config-dir", "../mine", "problem=powell", "algo=long", "hydra.run.dir=run"])
        == 0
    )
    assert cli.run(["archive", "run", "--output", "one.zip"]) == 0
    shutil.unpack_archive("one.zip", elsewhere := tmp_path_factory.mktemp("elsewhere"))
    assert run_reproduce_script(elsewhere).returncode == 0
    assert json.loads((elsewhere / "repeated/result.json").read_text())["algo"] == "long"


@pytest.mark.parametrize("file", ["lib/helper.py", "mine/data.csv"])
def test_results_whose_inputs_have_changed_are_not_archived(capsys, file):
    run_sweep("out", "algo=own")
    Path(file).write_text(Path(file).read_text() + "\n")
    assert cli.run(["archive", "out"]) == 2
    assert f"'{file}' has changed" in capsys.readouterr().err
    assert not list(Path().glob("*.zip*"))
