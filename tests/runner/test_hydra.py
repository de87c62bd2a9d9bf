"""Hydra's own features, as its users know them."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from palmrun.warning_codes import Code

pytestmark = pytest.mark.slow

MINE = "--config-dir", "mine"
NMF = "problem=nmf", "dataset.path=a.csv", "stop.max_iter=5"
MODES = pytest.mark.parametrize(("mode", "folder"), [([], "out"), (["-m"], "out/0")])
SPY = """
import os
from pathlib import Path
import palmrun
from hydra.experimental.callback import Callback

class Spy(Callback):
    def __getattribute__(self, name):
        def note(config, job_return=None, **_):
            with open(os.environ["LOG"], "a") as log:
                print(name, config.problem.name, job_return and job_return.return_value, file=log)
        return note if name.startswith("on_") else super().__getattribute__(name)

def build(problem, start):
    Path("seen.txt").write_text(os.environ.get("FLAVOUR", "none"))
    return palmrun.palm(problem, start)
"""


@pytest.fixture(autouse=True)
def user_method(workspace, monkeypatch):
    Path("mine/algo").mkdir(parents=True)
    Path("mine/spy.py").write_text(SPY)
    Path("mine/algo/spy.yaml").write_text("build: spy:build\n")
    np.savetxt("a.csv", np.random.default_rng(0).random((8, 6)), delimiter=",")
    monkeypatch.syspath_prepend("mine")
    monkeypatch.setenv("LOG", str(workspace / "log.txt"))
    yield
    sys.modules.pop("spy", None)


def read_record(folder):
    return json.loads(Path(folder, "result.json").read_text())


def test_a_sweep_can_be_written_in_yaml(palmrun_cli):
    Path("mine/study.yaml").write_text(
        "defaults: [config, {override problem: nmf}, _self_]\n"
        "hydra: {mode: MULTIRUN, sweeper: {params: {problem.rank: '2,3', algo: 'hals,palm', "
        "algo.gamma: 2, dataset.path: a.csv}}}\n"
    )
    call = palmrun_cli(*MINE, "--config-name", "study", "stop.max_iter=2")
    assert call.code == 0, call.err
    assert list(pd.read_csv("out/summary.csv")["problem.rank"]) == [2, 2, 3, 3]


def test_a_path_is_interpolated_unless_a_file_has_that_name(palmrun_cli):
    for seed in (0, 1):
        np.savetxt(f"fold{seed}.csv", np.ones((4 + seed, 3)), delimiter=",")
    assert palmrun_cli("-m", *NMF, "dataset.path=fold${seed}.csv", "seed=0,1").code == 0
    assert [len(np.load(f"out/{job}/solution.npz")["X"]) for job in (0, 1)] == [4, 5]
    assert palmrun_cli(*NMF, "dataset.path=${oc.env:UNSET,fold1}.csv").code == 0
    shutil.copy("a.csv", "fold${seed}.csv")
    assert "8x6" in palmrun_cli(*NMF, "dataset.path=fold${seed}.csv").out


@pytest.mark.parametrize(
    ("typed", "offered"),
    [
        ("problem=nmf problem.r", "problem.rank="),
        ("algo=ksvd algo.u", "algo.update="),
        ("problem=sp", "problem=sparse_nmf"),
    ],
)
def test_tab_completes_keys_and_names(typed, offered):
    command = [sys.executable, "-m", "palmrun", "-sc", "query=bash"]
    environment = os.environ | {"COMP_LINE": f"palmrun {typed}"}
    assert subprocess.check_output(command, env=environment, text=True).split() == [offered]


@MODES
def test_callbacks_see_the_job_and_its_figure_of_merit(palmrun_cli, mode, folder):
    palmrun_cli(*mode, *NMF, "+hydra.callbacks.spy._target_=spy.Spy", "merit=relative_error")
    whole, error = "multirun" if mode else "run", read_record(folder)["metrics"]["relative_error"]
    lines = Path("log.txt").read_text().splitlines()
    assert lines[:3] == [
        f"on_{whole}_start nmf None",
        "on_job_start nmf None",
        f"on_job_end nmf {error}",
    ]
    assert [line.split()[0] for line in lines[3:]] == [f"on_{whole}_end"]


@MODES
def test_chdir_env_set_and_output_subdir(palmrun_cli, mode, folder):
    keys = "hydra.job.chdir=true", "+hydra.job.env_set.FLAVOUR=mint", "hydra.output_subdir=.hydra"
    call = palmrun_cli(*MINE, *mode, *NMF, "algo=spy", *keys)
    assert call.code == 0, call.err
    assert Path(folder, "seen.txt").read_text() == "mint"
    saved = yaml.safe_load(Path(folder, ".hydra/config.yaml").read_text())
    assert (saved["problem"]["name"], saved["algo"]["build"]) == ("nmf", "spy:build")
    assert "FLAVOUR" not in os.environ


def test_each_job_of_a_sweep_gets_its_own_environment(palmrun_cli):
    palmrun_cli(
        *MINE,
        "-m",
        *NMF,
        "algo=spy",
        "seed=3,4",
        "hydra.job.chdir=true",
        "+hydra.job.env_set.FLAVOUR='s${hydra.job.num}'",
    )
    assert [Path(f"out/{job}/seen.txt").read_text() for job in (0, 1)] == ["s0", "s1"]


@pytest.mark.parametrize("launcher", ["basic", pytest.param("joblib", marks=pytest.mark.slow)])
def test_optuna_writes_each_trial_and_the_report_and_survives_failures(palmrun_cli, launcher):
    shutil.copy("a.csv", "my (1).csv")
    search = "hydra/sweeper=optuna", "hydra.sweeper.n_trials=6", "hydra.sweeper.sampler.seed=0"
    keys = (
        "problem=nmf",
        "dataset.path=my (1).csv",
        "algo=palm",
        "algo.gamma=interval(0,2)",
        "stop.max_iter=5",
    )
    palmrun_cli("-m", *search, *keys, f"hydra/launcher={launcher}")
    summary = pd.read_csv("out/summary.csv")
    assert list(summary["status"] == "failed") == list(summary["algo.gamma"] < 1)
    assert {*summary["status"]} == {"failed", "max_iter"}
    assert [read_record(f"out/{job}")["algo"] for job in range(6)] == ["palm"] * 6
    best = yaml.safe_load(Path("out/optimization_results.yaml").read_text())
    winner = summary.loc[summary["objective"].idxmin()]
    assert best["best_params"] == pytest.approx({"algo.gamma": winner["algo.gamma"]})
    assert Path("out/report.html").exists()


def test_an_unknown_merit_gives_a_warning(palmrun_cli):
    call = palmrun_cli(*NMF, "merit=psnr")
    assert Code.UNKNOWN_MERIT in call.record["warning_codes"]
    assert "merit=psnr" in call.out


def test_the_record_holds_the_values_that_were_used(palmrun_cli):
    used = palmrun_cli("dataset.path=clean.png", "dataset.degrade=true", "stop.max_iter=1").record
    assert [used["config"]["problem"][k] for k in ("sigma", "atoms", "lam", "gain")] == [
        25,
        256,
        9375,
        1.1,
    ]


@pytest.mark.parametrize(
    "problem",
    ["sparse_nmf", "dictionary", "classify", "bss", "correlation", "sensing", "denoise", "rstls"],
)
def test_the_recorded_values_repeat_the_run(palmrun_cli, problem):
    data = ["dataset.path=noisy.png"] * (problem in ("denoise", "rstls"))
    if problem == "rstls":
        data.append("problem.boundary=periodic")
    run = f"problem={problem}", "stop.max_iter=3", *data
    first = palmrun_cli(*run).record
    used = [
        f"problem.{k}={json.dumps(v)}" for k, v in first["config"]["problem"].items() if k != "name"
    ]
    assert palmrun_cli(*run, *used).record["objective"] == pytest.approx(
        first["objective"], rel=1e-5
    )


def test_a_sweeps_rows_are_grouped_by_the_values_that_were_given(palmrun_cli):
    palmrun_cli(
        "-m",
        "problem=completion",
        "problem.lam=auto,1",
        "seed=0,1",
        "dataset.rows=30",
        "stop.max_iter=1",
    )
    assert list(pd.read_csv("out/tables/medians.csv")["seeds"]) == [2, 2]


@pytest.mark.parametrize(
    ("chosen", "key", "expected"),
    [
        ("problem=small", "algo.gamma", 1.001),
        ("problem=small", "stop.max_iter", 30),
        ("problem=small algo.gamma=1.1", "algo.gamma", 1.1),
        ("problem=small algo=spelt", "algo.gamma", 1.1),
        ("problem=small algo=derived", "algo.gamma", 1.001),
        ("problem=boxed", "problem.bound", 2),
        ("problem=boxed", "stop.max_iter", 12),
        ("problem=powell algo=palm algo.name=bcd", "stop.max_iter", 12),
    ],
)
def test_a_users_file_for_a_built_in_keeps_its_own_values_and_the_pairs_defaults(
    palmrun_cli, chosen, key, expected
):
    Path("mine/problem").mkdir()
    for name, groups, keys in [
        ("small", "/algo: palm, /dataset: coins", "name: denoise, patch: 3, samples: 99"),
        ("boxed", "/algo: bcd, /dataset: generated", "name: powell, bound: 2.0"),
    ]:
        text = f"# @package _global_\ndefaults: [{groups}, _self_]\nproblem: {{{keys}}}\n"
        Path(f"mine/problem/{name}.yaml").write_text(text)
    Path("mine/algo/spelt.yaml").write_text("name: palm\ngamma: 1.1\n")
    Path("mine/algo/derived.yaml").write_text("defaults: [palm, _self_]\nlipschitz: frobenius\n")
    group, name = key.split(".")
    assert palmrun_cli(*MINE, *chosen.split()).record["config"][group][name] == expected


def test_a_search_over_a_misspelt_key_fails(palmrun_cli):
    search = "-m", "hydra/sweeper=optuna", "hydra.sweeper.n_trials=1"
    call = palmrun_cli(*search, *NMF, "algo=palm", "+algo.gama=interval(1,2)")
    assert (call.code, "Did you mean 'algo.gamma'" in call.out) == (1, True)


@pytest.mark.parametrize("source", ["override", "config file"])
def test_hydra_mode_starts_a_sweep_without_the_flag(palmrun_cli, source):
    Path("mine/extra").mkdir(parents=True)
    Path("mine/extra/sweep.yaml").write_text("# @package _global_\nhydra:\n  mode: MULTIRUN\n")
    keys = (
        ["hydra.mode=MULTIRUN"]
        if source == "override"
        else ["+extra=sweep", "--config-dir", "mine"]
    )
    assert palmrun_cli("problem=powell", "seed=0,1", *keys).code == 0
    assert Path("out/1/result.json").exists()
