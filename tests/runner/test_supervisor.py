"""A job that raises, exits, hangs or leaks is recorded with its trace, and harms no other."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs libc, signals and /proc")

BAD = "--config-dir", "mine", "problem=powell", "algo=bad", "stop.max_iter=5", "stop.tol=0"
JOBLIB = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
LIMIT = "limits.seconds=8"  # a new worker on a busy machine needs a few seconds to reach the method
METHOD = """
import ctypes, os, resource, subprocess, sys, threading, time
from pathlib import Path
import numpy as np
import palmrun

LEAKED = []
FOLDER = Path(__file__).parents[1]  # a reused joblib worker is still in an earlier test's folder

def misbehave(fate):
    Path(FOLDER, f"pid-{fate}").write_text(str(os.getpid()))
    if fate == "raises":
        raise RuntimeError("no good")
    if fate == "exits":
        sys.exit(0)
    if fate == "vanishes":
        os._exit(0)
    if fate == "crashes":
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        ctypes.string_at(0)
    if fate == "sleeps":
        time.sleep(600)
    if fate == "deadlocks":  # in native code that holds the GIL
        Path(FOLDER, "pid-child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
        libc, mutex = ctypes.PyDLL(None), ctypes.create_string_buffer(64)
        libc.pthread_mutex_lock(mutex)
        libc.pthread_mutex_lock(mutex)
    while fate == "ignores":
        try:
            time.sleep(600)
        except BaseException:
            pass
    if fate == "exhausts":
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + 2**28, -1))
        while True:
            LEAKED.append(np.empty(2**17))
    if fate == "hoards":
        LEAKED.append(np.ones(2**27 + 2**24))
    print("misbehaving")
    if fate == "closes":
        sys.stdout.close()
        sys.stderr.close()
    if fate == "spawns":
        threading.Thread(target=time.sleep, args=[600], daemon=True).start()

def build(problem, start, fate="well"):
    def points():
        for k in range(6):
            yield [x / (k + 1) for x in start], {"mine": k}
            if k == 2:
                misbehave(fate)

    return palmrun.as_iteration(problem, points())
"""


@pytest.fixture(autouse=True)
def user_method(workspace, monkeypatch):
    Path("mine/algo").mkdir(parents=True)
    Path("mine/bad.py").write_text(METHOD)
    Path("mine/algo/bad.yaml").write_text("build: bad:build\n")
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    sys.modules.pop("bad", None)


def assert_failed_with_its_trace(folder, cause):
    record = json.loads(Path(folder, "result.json").read_text())
    assert (record["status"], record["iterations"]) == ("failed", 2)
    assert cause in record["error"]
    assert list(pd.read_csv(f"{folder}/trace.csv")["mine"]) == [0, 1, 2]
    assert {file.name for file in Path(folder).iterdir()} == {*record["files"], "result.json"}


def read_pid(name):
    return int(Path(f"pid-{name}").read_text())


def ends_soon(pid):
    for _ in range(100):
        try:
            if Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] == "Z":
                return True
        except OSError:
            return True
        time.sleep(0.05)
    return False


@pytest.mark.parametrize(("fate", "cause"), [("raises", "no good"), ("exits", "sys.exit(0)")])
def test_a_single_run_keeps_its_trace_and_its_iterate(palmrun_cli, fate, cause):
    call = palmrun_cli(*BAD, f"algo.fate={fate}")
    assert (call.code, cause in call.err, "bad.py, line" in call.err) == (1, True, True)
    assert_failed_with_its_trace("out", cause)
    arrays = np.load("out/solution.npz")
    assert arrays["x"] == pytest.approx(arrays["path"][0] / 3)


@pytest.mark.parametrize(
    "keys",
    [
        "problem=nmf problem.starts=3",
        "problem=sensing problem.trials=3",
        "problem=denoise dataset.path=noisy.png problem.samples=300",
        "problem=rstls dataset.path=clean.png dataset.degrade=true problem.trials=1",
    ],
)
def test_a_run_of_several_stages_fails_as_a_whole(palmrun_cli, keys):
    assert palmrun_cli(*BAD, *keys.split(), "algo.fate=raises").code == 1
    assert_failed_with_its_trace("out", "no good")


def test_a_module_that_exits_as_it_is_imported_fails(palmrun_cli):
    Path("mine/bad.py").write_text("import sys\nsys.exit()")
    call = palmrun_cli(*BAD)
    assert (call.code, call.record["status"]) == (1, "failed")


@pytest.mark.slow
@pytest.mark.parametrize(
    "launcher", [(), JOBLIB, ("hydra.output_subdir=null", "hydra.job.chdir=1")]
)
def test_each_bad_job_is_recorded_and_the_rest_run(palmrun_cli, launcher):
    causes = {
        "exits": "sys.exit(0)",
        "vanishes": "exited with 0",
        "crashes": "SIGSEGV",
        "sleeps": LIMIT,
        "deadlocks": LIMIT,
        "ignores": LIMIT,
        "exhausts": "MemoryError",
    }
    if "hydra.job.chdir=1" in launcher:  # each job is then a task of Hydra's
        causes = {"deadlocks": LIMIT}
    fates = ",".join([*causes, "well"])
    assert palmrun_cli(*BAD, "-m", f"algo.fate={fates}", LIMIT, *launcher).code == 1
    for job, cause in enumerate(causes.values()):
        assert_failed_with_its_trace(f"out/{job}", cause)
    assert pd.read_csv("out/summary.csv")["status"].iloc[-1] == "max_iter"
    assert ends_soon(read_pid("deadlocks"))
    assert ends_soon(read_pid("child"))


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["exhausts", "hoards", "spawns", "raises", "closes"])
def test_a_worker_is_replaced_after_a_leak_and_only_then(palmrun_cli, fate):
    palmrun_cli(*BAD, "-m", f"algo.fate={fate},well")
    assert pd.read_csv("out/summary.csv")["status"][1] == "max_iter"
    assert (read_pid(fate) == read_pid("well")) == (fate in ("raises", "closes"))


@pytest.mark.slow
@pytest.mark.parametrize("fate", ["sleeps", "deadlocks"])
def test_the_time_limit_holds_for_a_single_run(palmrun_cli, fate):
    assert palmrun_cli(*BAD, f"algo.fate={fate}", LIMIT).code == 1
    assert_failed_with_its_trace("out", LIMIT)
    assert Path("out/solution.npz").exists() == (fate == "sleeps")


@pytest.mark.slow
def test_a_single_run_within_its_time_limit_is_like_any_other(palmrun_cli):
    call = palmrun_cli(*BAD, "limits.seconds=100", "algo.fat=3")
    assert (call.code, "Did you mean 'algo.fate'" in call.err) == (2, True)
    assert not Path("out").exists()
    call = palmrun_cli(*BAD, "limits.seconds=100")
    assert (call.code, call.record["fingerprint"], "Results: out" in call.out) == (0, None, True)


@contextlib.contextmanager
def stuck_sweep(fate, *keys):
    """Start a sweep in a process group of its own, and wait until its first job is stuck."""
    arguments = [*BAD, "-m", f"algo.fate={fate},{fate}2", "figures=false", "hydra.sweep.dir=out"]
    process = subprocess.Popen(
        [sys.executable, "-m", "palmrun", *arguments, *keys],
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while not Path(f"pid-{fate}").exists():
            assert process.poll() is None
            time.sleep(0.05)
        time.sleep(0.5)
        yield process
    finally:
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fate", "send", "number", "launcher"),
    [
        ("deadlocks", os.killpg, signal.SIGINT, ()),
        ("deadlocks", os.kill, signal.SIGTERM, JOBLIB),
        ("ignores", os.killpg, signal.SIGINT, (JOBLIB[0], "hydra.launcher.n_jobs=3")),
    ],
)
def test_a_signal_ends_a_sweep_whose_job_does_not_respond(fate, send, number, launcher):
    with stuck_sweep(fate, *launcher) as process:
        send(process.pid, number)
        assert process.wait(60) == 130
        assert ends_soon(read_pid(fate))
    assert_failed_with_its_trace("out/0", "did not stop")


@pytest.mark.slow
@pytest.mark.parametrize(("send", "launcher"), [(os.kill, ()), (os.killpg, JOBLIB)])
def test_a_signal_wakes_a_sleeping_method_and_saves_it(send, launcher):
    with stuck_sweep("sleeps", *launcher) as process:
        send(process.pid, signal.SIGTERM)
        assert process.wait(60) == 130
    assert pd.read_csv("out/summary.csv")["status"][0] == "interrupted"
    assert Path("out/0/solution.npz").exists()


@pytest.mark.slow
@pytest.mark.parametrize("numbers", [[signal.SIGTERM] * 2, [signal.SIGKILL]])
def test_a_deadlocked_worker_does_not_outlive_a_sweep_that_is_forced_to_end(numbers):
    with stuck_sweep("deadlocks") as process:
        for number in numbers:
            process.send_signal(number)
            time.sleep(0.5)
        assert process.wait(60) in (130, -signal.SIGKILL)
        assert ends_soon(read_pid("deadlocks"))
