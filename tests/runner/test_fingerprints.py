"""A job counts as finished exactly while the code and the bytes that made it are unchanged."""

import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import palmrun

pytestmark = pytest.mark.slow

SWEEP = "--config-dir", "mine", "-m", "problem=powell", "stop.max_iter=1"


@pytest.fixture(autouse=True)
def config_folder(workspace):
    Path("mine/algo").mkdir(parents=True)


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)


def write_method(name, gamma="2", header="", arguments="", keys=""):
    body = f"def build(problem, start{arguments}):\n    return palm(problem, start, gamma={gamma})"
    write(f"mine/{name}.py", f"from palmrun import palm\n{header}\n{body}\n")
    write(f"mine/algo/{name}.yaml", f"build: {name}:build\n{keys}\n")


def algos_run(output):
    """Return the algorithms of the jobs that a sweep has just run."""
    return sorted(re.findall(r"^\[\d+\].* algo=(\w+)", output, re.MULTILINE))


CACHED = "import functools\nread = functools.cache(lambda: float(open('gamma.txt').read()))"
INPUTS = {  # the method's header, its gamma, the file, and the file's text for a value
    "a helper on PYTHONPATH": ("import helper", "helper.G", "lib/helper.py", "G = {}"),
    "a helper with no __init__": (
        "from util import steps",
        "steps.G",
        "mine/util/steps.py",
        "G={}",
    ),
    "a dynamic import": ("", "__import__('hel' + 'per').G", "mine/helper.py", "G = {}"),
    "a file opened by NumPy": ("import numpy", "float(numpy.loadtxt('g.txt'))", "g.txt", "{}"),
    "a file read on import": (
        "G = float(open(__file__ + '.cfg').read())",
        "G",
        "mine/a.py.cfg",
        "{}",
    ),
    "a file read on another thread": (
        "import numpy, concurrent.futures as c",
        "float(c.ThreadPoolExecutor().submit(numpy.loadtxt, 'g.txt').result())",
        "g.txt",
        "{}",
    ),
    "a file read once and cached": (CACHED, "read()", "gamma.txt", "{}"),
}


@pytest.mark.parametrize("kind", INPUTS)
def test_editing_what_a_method_reads_reruns_its_jobs_and_no_others(palmrun_cli, monkeypatch, kind):
    header, gamma, file, text = INPUTS[kind]
    monkeypatch.setenv("PYTHONPATH", "lib")
    write_method("a", gamma, header)
    write_method("b")
    sweep = *SWEEP, "seed=0,1", "algo=a,b"
    write(file, text.format(2))
    assert palmrun_cli(*sweep).code == 0
    assert algos_run(palmrun_cli(*sweep).out) == []
    write(file, text.format(3))
    assert algos_run(palmrun_cli(*sweep).out) == ["a", "a"]
    objectives = pd.read_csv("out/summary.csv").groupby("algo")["objective"]
    assert objectives.min()["a"] > objectives.max()["b"]
    assert Path("out/0/earlier-1/result.json").exists()


def test_a_helper_that_is_shadowed_by_a_new_one_reruns_its_jobs(palmrun_cli, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", "lib")
    write_method("a", "helper.G", "import helper")
    write("lib/helper.py", "G = 2")
    palmrun_cli(*SWEEP, "algo=a")
    write("mine/helper.py", "G = 3")
    assert algos_run(palmrun_cli(*SWEEP, "algo=a").out) == ["a"]


def test_an_optional_helper_that_appears_reruns_its_jobs(palmrun_cli):
    write_method("a", "G", "try:\n    from helper import G\nexcept ImportError:\n    G = 2")
    palmrun_cli(*SWEEP, "algo=a")
    assert algos_run(palmrun_cli(*SWEEP, "algo=a").out) == []
    write("mine/helper.py", "G = 3")
    assert algos_run(palmrun_cli(*SWEEP, "algo=a").out) == ["a"]


def test_a_log_that_a_method_writes_is_not_a_dependency(palmrun_cli):
    log = "print(1, file=open('log.txt', 'a'), flush=True) or len(open('log.txt').read()) * 0 + 2"
    write_method("a", log)
    palmrun_cli(*SWEEP, "algo=a", "seed=0,1", "figures=true")
    assert list(json.loads(Path("out/1/result.json").read_text())["dependencies"]) == ["mine/a.py"]
    assert algos_run(palmrun_cli(*SWEEP, "algo=a", "seed=0,1", "figures=true").out) == []


def test_a_file_that_python_does_not_open_can_be_declared(palmrun_cli):
    gamma = "float(subprocess.check_output([sys.executable, '-c', 'print(open(\"g\").read())']))"
    write_method("a", gamma, "import subprocess, sys", keys="depends_on: [g]")
    assert "depends_on names 'g'" in palmrun_cli(*SWEEP, "algo=a").out
    write("g", "2")
    assert palmrun_cli(*SWEEP, "algo=palm,a").code == 0
    write("g", "3")
    assert algos_run(palmrun_cli(*SWEEP, "algo=palm,a").out) == ["a"]


def test_no_job_is_recorded_under_data_that_it_did_not_read(palmrun_cli):
    for name, values in {"data": np.eye(4) + 1, "same": np.eye(4) + 1, "other": np.eye(4)}.items():
        np.save(name, values)
    swap = "os.path.exists('other.npy') and os.replace('other.npy', 'data.npy') or 2"
    write_method("a", swap, "import os")
    sweep = *SWEEP, "problem=nmf", "dataset.path=data.npy", "algo=a", "seed=0,1,2"
    assert palmrun_cli(*sweep).code == 1
    summary = pd.read_csv("out/summary.csv")
    assert list(summary["status"]) == ["failed"] * 3
    assert summary["error"].str.contains("'data.npy' changed").all()
    shutil.copy("same.npy", "data.npy")
    assert palmrun_cli(*sweep).code == 0
    records = [json.loads(Path(f"out/{job}/result.json").read_text()) for job in range(3)]
    assert len({record["provenance"]["input_sha256"] for record in records}) == 1


def test_a_module_may_be_edited_once_a_sweep_has_imported_it(palmrun_cli):
    edit = "subprocess.run([sys.executable, '-c', 'print(file=open(\"mine/a.py\", \"a\"))']) and 2"
    write_method("a", f"seed == 1 and {edit} or 2", "import subprocess, sys", ", seed")
    sweep = *SWEEP, "algo=a", "seed=0,1,2"
    assert palmrun_cli(*sweep).code == 0
    assert algos_run(palmrun_cli(*sweep).out) == ["a"] * 3


@pytest.fixture
def checkout(workspace):
    """Return a function that runs a sweep with a copy of palmrun, which the test may edit."""
    ignored = shutil.ignore_patterns("__pycache__")
    shutil.copytree(palmrun.__path__[0], "copy/palmrun", ignore=ignored)
    shutil.copytree(Path(palmrun.__path__[0]).parent / "conf", "copy/palmrun/conf", ignore=ignored)

    def sweep(*keys):
        command = [sys.executable, "-m", "palmrun", *SWEEP, "figures=false", "hydra.sweep.dir=out"]
        variables = os.environ | {"PYTHONPATH": str(workspace / "copy")}
        return subprocess.run(
            [*command, *keys], env=variables, capture_output=True, text=True
        ).stdout

    return sweep


def edit(name, old, new):
    file = Path("copy/palmrun", name)
    assert old in file.read_text("utf-8")
    file.write_text(file.read_text("utf-8").replace(old, new, 1), "utf-8")


def test_editing_palmruns_solver_reruns_jobs_and_editing_its_reports_does_not(checkout):
    assert algos_run(checkout("algo=palm")) == ["palm"]
    before = pd.read_csv("out/summary.csv")["objective"][0]
    edit("report/page.py", "MAX_THUMBNAILS = 24", "MAX_THUMBNAILS = 9")
    edit("plots/figures.py", "PNG_DPI = 150", "PNG_DPI = 100")
    edit("conf/algo/palm.yaml", "# the step", "# one step")
    assert "1 of 1 jobs have finished" in checkout("algo=palm")
    edit("core/updates.py", "float(1 / (self.rule.gamma", "float(0.5 / (self.rule.gamma")
    assert algos_run(checkout("algo=palm")) == ["palm"]
    assert pd.read_csv("out/summary.csv")["objective"][0] > before


def test_a_job_does_not_run_palmruns_edited_code_under_the_old_fingerprint(checkout):
    script = "print(file=open('copy/palmrun/problems/recovery/task.py', 'a'))"
    write_method(
        "a", f"subprocess.run([sys.executable, '-c', {script!r}]) and 2", "import subprocess, sys"
    )
    checkout("algo=a", "problem=powell,recovery")
    summary = pd.read_csv("out/summary.csv")
    assert list(summary["status"]) == ["max_iter", "failed"]
    assert "palmrun's code changed" in summary["error"][1]


def test_sweeping_other_methods_in_a_folder_displaces_nothing(palmrun_cli):
    assert algos_run(palmrun_cli(*SWEEP, "algo=palm,apg").out) == ["apg", "palm"]
    assert algos_run(palmrun_cli(*SWEEP, "algo=pam").out) == ["pam"]
    assert algos_run(palmrun_cli(*SWEEP, "algo=pam,palm,apg").out) == []
    assert list(pd.read_csv("out/summary.csv")["job"]) == [2, 0, 1]
    assert not list(Path("out").glob("[0-9]*/earlier-*"))


def test_identical_settings_run_once_under_the_keys_that_they_have(palmrun_cli):
    write_method("a", "1 + inner", arguments=", inner=1")
    keys = "algo.gamma=1.1,2", "algo.inertia=0.3,0.7", "algo.inner=1,3"
    call = palmrun_cli(*SWEEP, "algo=palm,ipalm,a", *keys)
    assert (call.code, algos_run(call.out)) == (0, ["a"] * 2 + ["ipalm"] * 4 + ["palm"] * 2)
    summary = pd.read_csv("out/summary.csv")
    assert list(summary["job"]) == list(range(8))
    listed = summary.groupby("algo")[["algo.gamma", "algo.inertia", "algo.inner"]].nunique()
    assert listed.to_numpy().tolist() == [[0, 0, 2], [2, 2, 0], [2, 0, 0]]
    assert not re.search(r"algo=a .*gamma", call.out)


def test_two_users_methods_share_a_sweep_and_a_typo_still_fails(palmrun_cli):
    write_method("a", "reach", arguments=", reach=2")
    write_method("b", "depth", arguments=", depth=2")
    call = palmrun_cli(*SWEEP, "algo=a,b", "algo.reach=2,3", "algo.depth=2,3,4", "data_seed=null,0")
    assert (call.code, algos_run(call.out)) == (0, ["a"] * 2 + ["b"] * 3)
    call = palmrun_cli(*SWEEP, "algo=a,b", "algo.raech=2")
    assert (call.code, "Did you mean 'algo.reach'" in call.out) == (1, True)


def test_target_max_gradients_and_ended_count_as_finished(palmrun_cli):
    header = "from palmrun import as_iteration\npalm = lambda p, x, gamma: as_iteration(p, [x])"
    write_method("a", header=header)
    sweep = *SWEEP, "stop.max_iter=9", "algo=palm,a", "stop.target=null,99", "stop.max_gradients=3"
    assert palmrun_cli(*sweep).code == 0
    assert {*pd.read_csv("out/summary.csv")["status"]} == {"ended", "target", "max_gradients"}
    assert "4 of 4 jobs have finished" in palmrun_cli(*sweep).out
