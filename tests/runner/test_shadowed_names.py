"""A user's files from before a built-in of the same name still run the user's code."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from palmrun.runner.usage import list_options
from palmrun.tasks.registry import OVERRIDABLE_CONFIGS

RELEASE = Path(__file__).parents[1] / "fixtures" / "released-interface-67da081.json"
MODULE = """
import palmrun

def method(problem, start, inner=None, stride=1.0):
    points = ([x + k * stride for x in start] for k in range(3))
    return palmrun.as_iteration(problem, ((x, {"own": inner or 0}) for x in points))

def problem(data, rng, rank=0, penalty="huber", centre=0.0):
    bowl = palmrun.Composite(
        lambda x: (x - centre) @ (x - centre), [lambda x: 2 * (x - centre)], [palmrun.Zero()]
    )
    return bowl, {"z": [5.0]}, lambda z: {"own_rank": rank, "is_huber": penalty == "huber"}
"""
PROBLEM = """# @package _global_
defaults: [/algo: palm, /dataset: generated, _self_]
problem: {name: %s, build: "shadowing:problem", centre: 2.0}
"""


def later(group):
    return sorted(name.partition("/")[2] for name in OVERRIDABLE_CONFIGS if name.startswith(group))


@pytest.fixture
def run(palmrun_cli, monkeypatch):
    """Write files into the user's config folder, and run a command with it."""
    monkeypatch.setattr(sys, "path", list(sys.path))

    def run(files, command):
        for name, text in {"shadowing.py": MODULE, **files}.items():
            Path("mine", name).parent.mkdir(parents=True, exist_ok=True)
            Path("mine", name).write_text(text)
        call = palmrun_cli("--config-dir", "mine", *command.split())
        assert call.code == 0, call.err
        return call

    yield run
    sys.modules.pop("shadowing", None)


def test_every_config_that_is_newer_than_the_release_can_be_overridden():
    for group, released in json.loads(RELEASE.read_text())["groups"].items():
        assert sorted({*list_options(group)} - {*released}) == later(group)


@pytest.mark.parametrize("name", later("algo"))
def test_a_method(run, name):
    files = {f"algo/{name}.yaml": f"name: {name}\nbuild: shadowing:method\ninner: 5\n"}
    record = run(files, f"problem=powell algo={name}").record
    assert record["config"]["algo"] == {"name": name, "build": "shadowing:method", "inner": 5}
    assert list(pd.read_csv("out/trace.csv")["own"]) == [5, 5, 5]


def test_a_method_that_has_the_name_in_another_file(run):
    files = {"algo/mine.yaml": "name: ao_admm\nbuild: shadowing:method\ninner: 5\n"}
    assert run(files, "problem=powell algo=mine").record["config"]["algo"]["inner"] == 5


def test_a_variant_of_a_users_variant(run):
    files = {
        "algo/titan.yaml": "defaults: [palm, _self_]\nname: titan\ngamma: 3.0\n",
        "algo/mine.yaml": "defaults: [titan, _self_]\nname: mine\n",
    }
    algo = run(files, "problem=powell algo=mine stop.max_iter=1").record["config"]["algo"]
    assert (algo["base"], algo["gamma"]) == ("palm", 3.0)


@pytest.mark.parametrize(
    ("file", "name"), [*zip(later("problem"), later("problem"), strict=True), ("mine", "rpca")]
)
def test_a_problem(run, file, name):
    record = run({f"problem/{file}.yaml": PROBLEM % name}, f"problem={file}").record
    assert record["problem"] == name
    assert record["metrics"] == {"own_rank": 0, "is_huber": 1}
    assert np.load("out/solution.npz")["z"] == pytest.approx([2.0], abs=1e-4)


def test_a_data_set(run):
    np.save("faces.npy", np.ones((4, 6)))
    files = {"dataset/orl.yaml": "name: orl\npath: faces.npy\n"}
    run(files, "problem=nmf dataset=orl problem.rank=1")
    assert np.load("out/solution.npz")["Y"].shape == (1, 6)


@pytest.mark.slow
def test_an_experiment_with_all_of_them(run):
    np.save("faces.npy", np.ones((4, 6)))
    files = {
        "experiment/suite.yaml": "# @package _global_\ndefaults: [/mode: experiment, _self_]\n"
        "experiment:\n  name: suite\n  grids: ['problem=rpca algo=palm,titan dataset=orl']\n",
        "problem/rpca.yaml": PROBLEM % "rpca",
        "algo/titan.yaml": "name: titan\nbuild: shadowing:method\nstride: -1.0\n",
        "dataset/orl.yaml": "name: orl\npath: faces.npy\n",
    }
    run(files, "experiment=suite problem.rank=7 tune.trials=2 tune.seeds=1")
    summary = pd.read_csv("out/summary.csv")
    assert list(summary["algo"]) == ["palm", "titan"]
    assert list(summary["own_rank"]) == [7, 7]
    assert summary["objective"][1] == pytest.approx(1.0)
    assert "titan" not in Path("out/tuned.yaml").read_text()
    page = Path("out/report.html").read_text("utf-8")
    assert not any(word in page for word in ("benchmark suite", "Hien", "Candès", "Samaria"))
