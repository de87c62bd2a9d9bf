"""Containers, Slurm, NFS, Windows and closed pipes, with stand-ins for what is not at hand."""

import contextlib
import errno
import io
import json
import os
import pickle
import signal
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest import mock

import pandas as pd
import pytest
from hydra._internal.config_loader_impl import ConfigLoaderImpl
from hydra.core.plugins import Plugins
from hydra.utils import get_class

from palmrun import machine
from palmrun.runner import (
    composition,
    control,
    environment,
    failures,
    processes,
    slurm,
    streams,
    sweep,
)
from palmrun.runner.plan import Plan
from palmrun.runner.spec import JobSpec

posix = pytest.mark.skipif(sys.platform == "win32", reason="needs a shell and a Unix home")

PALMRUN = [sys.executable, "-m", "palmrun", "hydra.run.dir=out"]
PROBE = "--config-dir", "mine", "problem=probe"
MODULE = """
import os, stat
import numpy as np
import palmrun

def build(data, rng, exits=0):
    if exits:
        os._exit(exits)
    print("a line of the user's own")
    seen = {
        "stdin_is_a_pipe": int(stat.S_ISFIFO(os.fstat(0).st_mode)),
        "numba": int(os.environ.get("NUMBA_NUM_THREADS", 0)),
        "omp": int(os.environ.get("OMP_NUM_THREADS", 0)),
    }
    problem = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()])
    return problem, [np.ones(2)], lambda x: seen
"""


@pytest.fixture
def probe(workspace):
    """A user's problem that reports on the process in which it runs."""
    Path("mine/problem").mkdir(parents=True)
    Path("mine/probe.py").write_text(MODULE)
    Path("mine/problem/probe.yaml").write_text(
        "# @package _global_\ndefaults: [/algo: palm, /dataset: generated, _self_]\n"
        "problem: {name: probe, build: 'probe:build'}\n"
    )


@pytest.fixture
def variables():
    """An environment with no thread variables, whose changes do not outlast the test."""
    with mock.patch.dict(os.environ):
        for name in (*environment.THREAD_VARIABLES, "LOKY_MAX_CPU_COUNT"):
            os.environ.pop(name, None)
        yield os.environ


def summary():
    return pd.read_csv("out/summary.csv")


@pytest.mark.slow
def test_a_worker_needs_no_sigkill_and_does_not_read_from_stdin(palmrun_cli, probe, monkeypatch):
    monkeypatch.delattr(signal, "SIGKILL", raising=False)
    palmrun_cli(*PROBE, "-m", "problem.exits=3,0")
    assert summary()["error"][0] == "its process exited with 3"
    assert summary()["stdin_is_a_pipe"][1] == 0


def test_a_signal_without_a_name_is_reported():
    assert processes.describe_exit(-40) == "was killed by signal 40"


def test_a_config_folder_may_be_on_another_drive(palmrun_cli, probe, monkeypatch):
    def across_drives(*_):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    monkeypatch.setattr(os.path, "relpath", across_drives)
    monkeypatch.setattr(sys, "path", [*sys.path])
    assert palmrun_cli(*PROBE).code == 0
    del sys.modules["probe"]


@pytest.mark.slow
def test_a_timed_experiment_has_the_commands_threads_and_not_joblibs(probe, variables):
    Path("mine/experiment").mkdir()
    Path("mine/experiment/race.yaml").write_text(
        "# @package _global_\ndefaults: [/mode: experiment, _self_]\n"
        "experiment: {name: race, timed: true, grids: [problem=probe figures=false]}\n"
    )
    race = "experiment=race", "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    chosen = variables | {"OMP_NUM_THREADS": "3"}
    subprocess.run([*PALMRUN, *race, "--config-dir", "mine"], env=chosen, check=True)
    assert summary()[["numba", "omp"]].to_numpy().tolist() == [[0, 3]]


def test_blas_and_joblib_follow_a_cpu_quota_unless_told_otherwise(variables, monkeypatch):
    monkeypatch.setattr(machine, "visible_cores", lambda: 64)
    monkeypatch.setattr(machine, "cores", lambda: 3)
    environment.configure()
    assert variables["OMP_NUM_THREADS"] == variables["LOKY_MAX_CPU_COUNT"] == "3"
    variables["OMP_NUM_THREADS"] = "8"
    environment.configure()
    assert variables["OMP_NUM_THREADS"] == "8"


@pytest.fixture
def scontrol(workspace, monkeypatch):
    """Put on the path an `scontrol` that prints this."""

    def install(text):
        Path("scontrol").write_text(f"#!/bin/sh\necho '{text}'\n")
        Path("scontrol").chmod(0o755)

    monkeypatch.setenv("PATH", str(workspace))
    return install


@posix
@pytest.mark.parametrize(
    ("config", "size"),
    [
        ("MaxArraySize            = 40001\nMaxJobCount = 10", 40001),
        ("MaxArraySize = 40001\nSchedulerParameters = defer,max_array_tasks=500", 500),
        ("MaxArraySize = 0", 1),
        (None, 1001),
    ],
)
def test_the_maximum_array_size_comes_from_the_cluster(scontrol, config, size):
    if config:
        scontrol(config)
    assert slurm.max_array_size() == size


@pytest.fixture
def submitted(monkeypatch):
    """The size and the set-up lines of each batch that submitit is given. None is run."""
    batches = []

    def launch(self, lines, initial_job_idx):
        batches.append((len(lines), self.params.get("setup")))
        return []

    Plugins.instance()  # its first use imports every plugin anew
    base = "hydra_plugins.hydra_submitit_launcher.submitit_launcher.BaseSubmititLauncher"
    monkeypatch.setattr(get_class(base), "launch", launch)
    monkeypatch.setattr("palmrun.runner.reporting.report_sweep", lambda _: [])
    return batches


@posix
def test_slurm_gets_arrays_that_it_takes_and_srun_gets_the_cores(palmrun_cli, scontrol, submitted):
    scontrol("MaxArraySize = 3")
    own = "hydra.launcher.cpus_per_task=4", "hydra.launcher.setup=[hostname]"
    palmrun_cli("-m", "problem=powell", "seed=range(7)", "hydra/launcher=submitit_slurm", *own)
    assert submitted == [(n, ["export SRUN_CPUS_PER_TASK=4", "hostname"]) for n in (3, 3, 1)]


def test_submitit_local_keeps_to_a_cpu_quota(palmrun_cli, submitted, variables, monkeypatch):
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(machine, "cores", lambda: 3)
    palmrun_cli("-m", "problem=powell", "seed=range(7)", "hydra/launcher=submitit_local")
    assert [size for size, _ in submitted] == [3, 3, 1]


@pytest.fixture
def nfs(tmp_path, monkeypatch):
    """Within this context, a name that `stat` has not found stays missing until its folder is
    opened. What is done outside it is done on another machine."""
    missing, stat, scandir = set(), os.stat, os.scandir

    def cached_stat(path, **keys):
        for place in reversed([Path(path), *Path(path).parents]):
            if place.is_relative_to(tmp_path) and not os.access(place, os.F_OK):
                missing.add(place)
            if place in missing:
                raise FileNotFoundError(errno.ENOENT, "No such file or directory")
        return stat(path, **keys)

    def revalidating_scandir(path):
        cached_stat(path)
        missing.difference_update([each for each in missing if each.parent == Path(path)])
        return scandir(path)

    @contextlib.contextmanager
    def mounted():
        with monkeypatch.context() as patch:
            patch.setattr(os, "stat", cached_stat)
            patch.setattr(os, "scandir", revalidating_scandir)
            yield

    return mounted


@pytest.mark.parametrize("name", ["0", "palm/0"])
def test_a_job_that_ended_on_another_machine_is_seen_at_once(tmp_path, nfs, name):
    spec = JobSpec({}, [], [], "fingerprint")
    with nfs():
        watcher = sweep._JobWatcher(Plan({name: spec}, {}, None, None), tmp_path, 1)
    (tmp_path / name).mkdir(parents=True)
    with nfs():
        assert watcher.poll() == [name]
    failures.record_failure(spec, tmp_path / name, "no good")
    with nfs():
        assert watcher.poll() == []


def test_a_job_whose_result_the_launcher_missed_keeps_its_own_record(
    tmp_path, nfs, monkeypatch, capsys
):
    spec = JobSpec({}, [], [], "fingerprint")

    def launch(*_, **__):
        raise RuntimeError("Job 1 has not produced any output")

    def end_elsewhere(*_):
        mounted.close()
        failures.record_failure(spec, tmp_path / "0", "its own words")
        mounted.enter_context(nfs())

    monkeypatch.setattr(sweep, "_await_submitted", end_elsewhere)
    with contextlib.ExitStack() as mounted:
        mounted.enter_context(nfs())
        watcher = sweep._JobWatcher(Plan({"0": spec}, {"0": ()}, None, None), tmp_path, 1)
        sweep._launch(mock.Mock(launch=launch), "SlurmLauncher", 1, None, watcher)
    assert json.loads((tmp_path / "0/result.json").read_text())["error"] == "its own words"
    assert capsys.readouterr().err == ""


def test_a_worker_on_another_machine_sees_ctrl_c_at_once(tmp_path, nfs):
    with nfs():
        assert not control.Control(tmp_path).is_halted
    (tmp_path / control.HALT).touch()
    with nfs():
        assert control.Control(tmp_path).is_halted


@contextlib.contextmanager
def closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as pipe:
        yield pipe


@pytest.mark.slow
@pytest.mark.parametrize("unbuffered", ["", "1"])
@pytest.mark.parametrize(("more", "count"), [((), 1), (("-m", "seed=0,1"), 2)])
def test_a_closed_pipe_ends_quietly_with_the_results_saved(workspace, more, count, unbuffered):
    command = [*PALMRUN, "problem=powell", "figures=false", *more]
    with closed_pipe() as pipe:
        chosen = os.environ | {"PYTHONUNBUFFERED": unbuffered}
        call = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, env=chosen)
    assert (call.returncode, call.stderr) == (0, b"")
    assert len(list(Path("out").rglob("result.json"))) == count
    assert Path("out/report.html").exists() == bool(more)
    with closed_pipe() as pipe:
        command = [sys.executable, "-m", "palmrun", "report", "out"]
        call = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, env=chosen)
    assert (call.returncode, call.stderr) == (0, b"")


@pytest.mark.slow
def test_a_job_that_prints_to_a_closed_pipe_does_not_fail(probe):
    with closed_pipe() as pipe:
        chosen = os.environ | {"PYTHONUNBUFFERED": "1"}
        command = [*PALMRUN, *PROBE, "figures=false", "-m"]
        subprocess.run(command, stdout=pipe, stderr=pipe, env=chosen, check=True)
    assert list(summary()["status"]) == ["converged"]


def test_windows_closed_pipe_is_quiet_but_a_full_disk_is_not(tmp_path):
    class Failing(io.TextIOWrapper):
        def write(self, text):
            raise OSError(int(text), "failed")

    with Failing((tmp_path / "log").open("wb")) as file:
        streams._PipeSafeStream(file).write(str(errno.EINVAL))
        with pytest.raises(OSError, match="failed"):
            streams._PipeSafeStream(file).write(str(errno.ENOSPC))


@pytest.fixture
def unwritable_home(workspace, variables):
    """A home in which not even root can make a folder."""
    for name in ("MPLCONFIGDIR", "XDG_CONFIG_HOME", "XDG_CACHE_HOME"):
        variables.pop(name, None)
    variables["HOME"] = str(workspace / "clean.png")
    return variables


@posix
@pytest.mark.slow
def test_a_read_only_home_brings_no_warning_and_keeps_the_list_of_fonts(workspace, unwritable_home):
    Path("temporary").mkdir()
    unwritable_home["TMPDIR"] = str(workspace / "temporary")
    call = subprocess.run([*PALMRUN, "problem=powell"], capture_output=True, env=unwritable_home)
    assert (call.returncode, call.stderr) == (0, b"")
    assert json.loads(Path("out/result.json").read_text())["warnings"] == []
    assert list(Path("temporary").glob("palmrun-*/matplotlib/fontlist-*.json"))


@posix
def test_matplotlib_borrows_the_result_folder_if_there_is_no_other(
    palmrun_cli, unwritable_home, monkeypatch
):
    seen = []

    def run_job(spec, folder):
        seen.append(Path(unwritable_home["MPLCONFIGDIR"]))
        seen[0].mkdir()
        raise KeyboardInterrupt

    monkeypatch.setattr(tempfile, "tempdir", unwritable_home["HOME"])
    monkeypatch.setattr("palmrun.runner.job.run_job", run_job)
    palmrun_cli("problem=powell")
    assert seen[0].parent == Path("out").absolute()
    assert not Path("out").exists()


@pytest.mark.slow
@pytest.mark.parametrize("is_pickled", [False, True])
def test_jobs_that_differ_in_numbers_are_composed_once(palmrun_cli, monkeypatch, is_pickled):
    """joblib and submitit pickle the loader with every job."""
    composed, compose = [], ConfigLoaderImpl.load_sweep_config
    load = composition.LauncherLoader.load_sweep_config

    def counted(self, master, overrides):
        composed.append(overrides)
        return compose(self, master, overrides)

    def elsewhere(self, *arguments):
        return load(pickle.loads(pickle.dumps(self)), *arguments)

    monkeypatch.setattr(ConfigLoaderImpl, "load_sweep_config", counted)
    if is_pickled:
        monkeypatch.setattr(composition.LauncherLoader, "load_sweep_config", elsewhere)
    assert palmrun_cli("-m", "problem=powell", "seed=range(4)").code == 0
    assert summary()[["job", "seed"]].to_numpy().tolist() == [[n, n] for n in range(4)]
    assert len(composed) == 1 + is_pickled
