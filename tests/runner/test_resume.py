"""Sweeps resume after crashes, kills, signals and changed inputs, under every launcher."""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import palmrun

pytestmark = pytest.mark.slow

JOBLIB = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
LAUNCHERS = {"basic": (), "joblib": JOBLIB, "submitit": ("hydra/launcher=submitit_local",)}
FRAGILE = "--config-dir", "mine", "-m", "problem=fragile"
MODULE = """
import os, signal, time
from pathlib import Path
import numpy as np
import palmrun

def build(data, rng, fate="well", number=0):
    with open("calls.txt", "a") as log:
        print(fate, number, file=log)
    print("done")
    if fate == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if fate == "orphaned":
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(60)
    if fate == "slow":
        time.sleep(2)
    if fate == "raises":
        raise RuntimeError("no good")
    target = rng.random(3) + number

    def gradient(x):
        if number >= 2 and Path("hold").exists():
            Path(f"held-{number}").touch()
            time.sleep(60)
        return x - target

    problem = palmrun.Composite(lambda x: sum((x - target) ** 2) / 2, [gradient], [palmrun.Zero()])
    threads = int(os.environ.get("NUMBA_NUM_THREADS", 0))
    return problem, [np.zeros(3)], lambda x: {"threads": threads}
"""


@pytest.fixture(autouse=True)
def fragile(workspace, monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    Path("mine/problem").mkdir(parents=True)
    Path("mine/fragile.py").write_text(MODULE)
    Path("mine/problem/fragile.yaml").write_text(
        "# @package _global_\ndefaults: [/algo: palm, /dataset: generated, _self_]\n"
        "problem: {name: fragile, build: 'fragile:build'}\n"
    )


def summary(folder="out"):
    return pd.read_csv(f"{folder}/summary.csv").drop(columns=["seconds", "solver_seconds"])


def read_calls():
    return Path("calls.txt").read_text().splitlines()


def start_held_sweep(*arguments, count=1):
    """Start a sweep in a process group of its own, and return once jobs are held mid-run."""
    Path("hold").touch()
    command = [sys.executable, "-m", "palmrun", *arguments, "figures=false", "hydra.sweep.dir=out"]
    process = subprocess.Popen(command, start_new_session=True, stdout=subprocess.DEVNULL)
    deadline = time.monotonic() + 90
    while len(list(Path().glob("held-*"))) < count:
        if time.monotonic() > deadline or process.poll() is not None:
            os.killpg(process.pid, signal.SIGKILL)
            pytest.fail("no job was held")
        time.sleep(0.05)
    Path("hold").unlink()
    return process


@pytest.mark.parametrize("launcher", LAUNCHERS)
def test_a_job_that_dies_does_not_affect_the_others(palmrun_cli, launcher):
    call = palmrun_cli(*FRAGILE, "problem.fate=killed,raises,well", *LAUNCHERS[launcher])
    table = summary()
    assert call.code == 1
    assert list(table["status"]) == ["failed", "failed", "converged"]
    assert "killed by SIGKILL" in table["error"][0]
    assert "no good" in call.out
    assert "no good" in Path("out/report.html").read_text()
    assert table["threads"][2] == (launcher != "basic")


@pytest.mark.parametrize("launcher", ["joblib", "submitit"])
def test_a_launcher_that_loses_a_process_loses_no_other_job(palmrun_cli, launcher):
    call = palmrun_cli(*FRAGILE, "problem.fate=orphaned,slow", *LAUNCHERS[launcher])
    assert call.code == 1
    assert list(summary()["status"]) == ["failed", "converged"]
    assert "launcher failed" in summary()["error"][0]


def test_a_killed_sweep_resumes_to_the_same_summary(palmrun_cli):
    sweep = *FRAGILE, "problem.number=0,1,2,3"
    process = start_held_sweep(*sweep)
    assert "Another run is using" in palmrun_cli(*sweep).err
    os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    assert "2 converged, 2 not run" in run_report_command("out")
    assert palmrun_cli(*sweep).code == 0
    assert read_calls() == ["well 0", "well 1", "well 2", "well 2", "well 3"]
    palmrun_cli(*sweep, "hydra.sweep.dir=unbroken")
    pd.testing.assert_frame_equal(summary(), summary("unbroken"))
    assert not list(Path("out").glob("**/earlier-*"))


def run_report_command(folder):
    command = [sys.executable, "-m", "palmrun", "report", folder]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


@pytest.mark.parametrize(
    ("send", "number"), [(os.killpg, signal.SIGINT), (os.kill, signal.SIGTERM)]
)
def test_a_signal_saves_every_running_job_under_joblib(send, number):
    Path("mine/fragile.py").write_text(
        MODULE.replace(
            "time.sleep(60)\n        return",
            "[time.sleep(0.01) for _ in range(6000)]\n        return",
        )
    )
    process = start_held_sweep(*FRAGILE, "problem.number=2,3,4,5", *JOBLIB, count=2)
    send(process.pid, number)
    assert process.wait(30) == 130
    assert list(summary()["status"]) == ["interrupted"] * 2
    assert len(list(Path("out").glob("*/solution.npz"))) == 2


def test_only_what_has_changed_is_run_again(palmrun_cli, monkeypatch):
    def rerun(*more):
        Path("calls.txt").write_text("")
        palmrun_cli(*FRAGILE, "dataset.path=a.csv", *more)
        return read_calls()

    Path("a.csv").write_text("1,2\n3,4\n")
    assert rerun("problem.number=1") == ["well 1"]
    assert rerun("problem.number=0,1", "stop.max_iter=1000") == ["well 0"]  # the default, spelt out
    assert list(summary()["job"]) == [1, 0]
    Path("a.csv").write_text("1,2\n3,5\n")
    assert rerun("problem.number=0,1") == ["well 0", "well 1"]
    assert json.loads(Path("out/0/earlier-1/result.json").read_text())["status"] == "converged"
    Path("out/1/solution.npz").unlink()
    assert rerun("problem.number=0,1") == ["well 1"]
    monkeypatch.setattr(palmrun, "__version__", "99")
    assert rerun("problem.number=0") == ["well 0"]


def test_every_launcher_gives_the_same_results(palmrun_cli):
    sweep = "-m", "problem=denoise,rstls", "dataset.path=noisy.png", "stop.max_iter=5"
    for name, launcher in LAUNCHERS.items():
        assert palmrun_cli(*sweep, *launcher).code == 0
        shutil.move("out", name)
    for name in ("joblib", "submitit"):
        pd.testing.assert_frame_equal(
            *(summary(n).drop(columns="learn_seconds") for n in (name, "basic"))
        )
        for job, array in (("0", "image"), ("1", "z")):
            ours, basic = (np.load(f"{n}/{job}/solution.npz")[array] for n in (name, "basic"))
            np.testing.assert_allclose(ours, basic, rtol=1e-12)


def test_killing_the_sweep_alone_leaves_no_process_behind():
    Path("hold").touch()
    command = [sys.executable, "-m", "palmrun", *FRAGILE, "problem.number=2,3", *JOBLIB]
    process = subprocess.Popen(command, start_new_session=True, stdout=subprocess.PIPE)
    try:
        for _ in range(1200):
            if len(list(Path().glob("held-*"))) == 2:
                break
            time.sleep(0.05)
        assert len(list(Path().glob("held-*"))) == 2
        process.kill()
        process.communicate(timeout=20)  # any survivor would hold the pipe open
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
