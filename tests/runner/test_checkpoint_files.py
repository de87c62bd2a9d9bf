"""Checkpoints, and what each kind of stage keeps when it is interrupted."""

import json
import math
import os
import pty
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from palmrun.runner.checkpoint_files import CheckpointFiles
from palmrun.tasks.checkpoints import Checkpoints
from palmrun.tasks.registry import PROBLEMS
from palmrun.tasks.stages import Stages
from palmrun.warning_codes import Code

ENDLESS = ["problem=completion", "problem.lam=1", "stop.max_iter=100000000", "stop.tol=0"]
WITH_FREQUENT_CHECKPOINTS = [
    sys.executable,
    "-c",
    "from palmrun.tasks import checkpoints; checkpoints.INTERVAL = checkpoints.MAX_INTERVAL = 0.1;"
    "from palmrun.runner import cli; cli.main()",
    "figures=false",
    "hydra.run.dir=out",
]
SMALL_DATA = {
    "denoise": ["dataset.path=noisy.png", "problem.patch=4", "problem.sigma=15"],
    "completion": ["problem.lam=1"],
    "sensing": ["dataset.rows=20", "dataset.columns=40", "problem.sparsity=3"],
    "recovery": ["dataset.rows=8", "dataset.columns=8"],
    "rstls": ["dataset.path=noisy.png", "problem.psf_width=1", "problem.prior=tv"],
    "classify": ["dataset.rows=30", "dataset.columns=90"],
    "dictionary": ["dataset.rows=10", "dataset.columns=120"],
    "nmf": ["dataset.path=counts.csv", "problem.rank=2", "problem.normalise=rows"],
    "sparse_nmf": ["dataset.path=counts.csv", "problem.rank=2"],
    "ntf": ["dataset.path=cube.npy", "problem.rank=2"],
}


def wait_for(path, process):
    deadline = time.monotonic() + 300
    while not Path(path).exists():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.fixture
def start(workspace):
    processes = []

    def start_process(command, **options):
        processes.append(subprocess.Popen(command, **options))
        return processes[-1]

    yield start_process
    for process in processes:
        process.kill()
        process.wait()


def test_a_killed_run_continues_from_its_checkpoint(start, palmrun_cli):
    process = start([*WITH_FREQUENT_CHECKPOINTS, *ENDLESS], stderr=subprocess.DEVNULL)
    wait_for("out/checkpoint.txt", process)
    first = Path("out/checkpoint.npz").read_bytes()  # it may hold the start itself
    while Path("out/checkpoint.npz").read_bytes() == first:
        assert process.poll() is None
        time.sleep(0.02)
    process.kill()
    process.wait()
    assert not Path("out/result.json").exists()
    saved = dict(np.load("out/checkpoint.npz"))
    [key] = [word for word in shlex.split(Path("out/checkpoint.txt").read_text()) if "=" in word]

    call = palmrun_cli(*ENDLESS[:2], key, "stop.max_iter=0")
    assert call.code == 0
    for name, array in np.load("out/solution.npz").items():
        np.testing.assert_allclose(array, saved[name])
    assert Path("out/earlier-1/checkpoint.npz").exists()
    continued = call.record["objective"]
    assert continued < palmrun_cli(*ENDLESS[:2], "stop.max_iter=0").record["objective"]


@pytest.mark.slow
@pytest.mark.parametrize("sweep", [False, True])
def test_a_closed_terminal_saves_the_run(start, sweep):
    primary, secondary = pty.openpty()
    command = [*WITH_FREQUENT_CHECKPOINTS, *ENDLESS]
    folder = Path("out")
    ready = "checkpoint.npz"
    if sweep:
        command += ["hydra.sweep.dir=out", "seed=0,1", "-m"]
        folder = Path("out/0")
        ready = ".trace.part"
    process = start(command, stdout=secondary, stderr=secondary, start_new_session=True)
    os.close(secondary)
    wait_for(folder / ready, process)
    time.sleep(0.5)
    os.close(primary)
    os.killpg(process.pid, signal.SIGHUP)
    assert process.wait(120) == 130
    assert json.loads((folder / "result.json").read_text())["status"] == "interrupted"
    assert (folder / "solution.npz").exists()
    assert not list(folder.glob("checkpoint*"))


@pytest.mark.slow
def test_a_run_under_nohup_ignores_a_closed_terminal(start):
    command = ["nohup", *WITH_FREQUENT_CHECKPOINTS, *ENDLESS, "stop.max_seconds=0.5"]
    process = start(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    wait_for("out/checkpoint.npz", process)
    process.send_signal(signal.SIGHUP)
    assert process.wait(120) == 0


@pytest.fixture
def last_checkpoint(monkeypatch):
    """Write a checkpoint at every opportunity, and copy the last one to `kept/`."""
    remove = CheckpointFiles.remove
    write_if_due = Checkpoints.write_if_due

    def copy_and_remove(self):
        shutil.copytree(self.folder.path, "kept", dirs_exist_ok=True)
        remove(self)

    def write_now(self):
        self._due = -math.inf
        write_if_due(self)

    monkeypatch.setattr(Checkpoints, "write_if_due", write_now)
    monkeypatch.setattr(CheckpointFiles, "remove", copy_and_remove)


@pytest.mark.slow
@pytest.mark.usefixtures("users_files", "last_checkpoint")
@pytest.mark.parametrize("problem", PROBLEMS)
def test_a_checkpoint_continues_as_the_solution_does(palmrun_cli, problem):
    keys = [f"problem={problem}", *SMALL_DATA.get(problem, []), "stop.max_iter=2"]
    assert palmrun_cli(*keys).code == 0
    assert not list(Path("out").glob("checkpoint*"))
    assert {*np.load("kept/checkpoint.npz")} == {*np.load("kept/solution.npz")} - {"path"}
    Path("kept").rename("first")
    starts = []
    for file in ("checkpoint.npz", "solution.npz"):
        assert palmrun_cli(*keys, f"problem.init=first/{file}", "stop.max_iter=0").code == 0
        starts.append(pd.read_csv("out/trace.csv")["objective"][0])
    assert starts[0] == pytest.approx(starts[1], rel=1e-6)


@pytest.mark.usefixtures("last_checkpoint")
def test_a_checkpoint_made_in_strips_holds_the_denoised_image(palmrun_cli, monkeypatch):
    monkeypatch.setattr("palmrun.data.images.decoded_image.VALUES_PER_STRIP", 500)
    image = np.random.default_rng(0).normal(100, 10, (30, 24, 3)).round()
    image[20:23, 4] = -1
    np.save("colour.npy", image)
    keys = "dataset.missing=-1", "algo=dct", "problem.grouping=false", "problem.patch=4"
    assert palmrun_cli("dataset.path=colour.npy", *keys).code == 0
    saved, final = (np.load(f"kept/{name}.npz")["image"] for name in ("checkpoint", "solution"))
    assert np.isnan(saved).sum() == 9
    np.testing.assert_allclose(saved, final, rtol=1e-5)


@pytest.mark.usefixtures("last_checkpoint")
def test_a_checkpoint_holds_the_finished_images_of_a_folder(palmrun_cli):
    Path("photos").mkdir()
    for name in ("a.png", "b.png"):
        shutil.copy("noisy.png", f"photos/{name}")
    assert palmrun_cli("dataset.path=photos", "algo=dct", "problem.grouping=false").code == 0
    finished = Path("kept/checkpoint-denoised-a.png").read_bytes()
    assert finished == Path("out/denoised-a.png").read_bytes()


@pytest.fixture
def interrupt_at(monkeypatch):
    """Send a real SIGINT when a stage first reports that it has done this much."""
    progress = Stages.progress

    def arm(name, count):
        def report(self, stage, done, total):
            if (self._label + stage, done) == (name, count):
                os.kill(os.getpid(), signal.SIGINT)
            progress(self, stage, done, total)

        monkeypatch.setattr(Stages, "progress", report)

    return arm


@pytest.mark.parametrize("problem", ["nmf", "sparse_nmf"])
def test_an_interrupted_rank_search_keeps_its_best_fit(palmrun_cli, interrupt_at, problem):
    rng = np.random.default_rng(0)
    np.save("rank5.npy", rng.random((40, 5)) ** 4 @ rng.random((5, 30)) ** 4)
    keys = [f"problem={problem}", "dataset.path=rank5.npy", "problem.rank=auto"]
    interrupt_at("trying rank 4", 1)
    call = palmrun_cli(*keys)
    assert (call.code, call.record["status"]) == (130, "interrupted")
    assert Code.UNFINISHED in call.record["warning_codes"]
    assert list(pd.read_csv("out/ranks.csv")["rank"]) == [1, 2, 3]
    solution = np.load("out/solution.npz")
    data = np.load("rank5.npy")
    error = np.linalg.norm(data - solution["X"] @ solution["Y"]) / np.linalg.norm(data)
    assert call.record["metrics"]["relative_error"] == pytest.approx(error)

    advice = [word for word in call.record["guidance"].split() if "=" in word]
    continued = palmrun_cli(*keys, *advice)
    assert (continued.code, continued.record["config"]["problem"]["rank"]) == (0, 3)


@pytest.mark.usefixtures("users_files")
def test_an_interrupted_start_leaves_the_best_of_the_earlier_ones(palmrun_cli, interrupt_at):
    keys = ["problem=nmf", "dataset.path=counts.csv", "problem.rank=4", "stop.max_iter=9"]
    two_starts = palmrun_cli(*keys, "problem.starts=2").record
    interrupt_at("start 3 of 5, solving", 2)
    record = palmrun_cli(*keys, "problem.starts=5").record
    assert (record["status"], record["metrics"]["starts"]) == ("interrupted", 2)
    assert record["objective"] == pytest.approx(two_starts["objective"])


def test_interrupted_trials_report_the_completed_ones(palmrun_cli, interrupt_at):
    keys = ["problem=sensing", "dataset.rows=20", "dataset.columns=40", "problem.sparsity=3"]
    two_trials = palmrun_cli(*keys, "problem.trials=2").record
    interrupt_at("trials", 2)
    record = palmrun_cli(*keys, "problem.trials=5").record
    assert (record["status"], record["guidance"]) == ("interrupted", None)
    assert record["metrics"] == pytest.approx(two_trials["metrics"])


@pytest.mark.usefixtures("users_files")
def test_an_interrupted_blind_estimate_keeps_its_psf(palmrun_cli, interrupt_at):
    interrupt_at("finding the kernel", 5)  # after the finest scale
    photo = ["problem=rstls", "dataset.path=blurred.png"]
    call = palmrun_cli(*photo, "problem.psf=estimate", "problem.psf_size=13")
    assert (call.code, call.record["status"]) == (130, "interrupted")
    assert Code.UNFINISHED in call.record["warning_codes"]
    assert "deblurred.png" not in call.record["files"]
    psf = np.loadtxt("out/psf.csv", delimiter=",")
    assert (psf.shape, psf.sum()) == ((13, 13), pytest.approx(1))
    assert np.trace(psf) > 1.5 * np.trace(psf[::-1])  # the true blur is along the diagonal
