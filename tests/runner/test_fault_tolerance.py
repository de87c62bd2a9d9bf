"""No result is lost to signals, divergence, a full disk, kills, concurrent runs or limits."""

import json
import os
import resource
import signal
import struct
import subprocess
import sys
import threading
import zlib
from pathlib import Path

import numba
import numpy as np
import pandas as pd
import pytest
import tifffile

from palmrun.plots import figures
from palmrun.problems.dictionary import proximal
from palmrun.runner import results
from palmrun.warning_codes import Code

COMMAND = [sys.executable, "-m", "palmrun", "figures=false"]
NOISY = "dataset.path=noisy.png"


def set_limit(kind, value):
    return lambda: resource.setrlimit(kind, (value, value))


@numba.njit(nogil=True)
def spin(flag):
    """Stay in compiled code until the flag is set. The random draw keeps the loop a loop."""
    while not flag[np.random.randint(2)]:  # noqa: NPY002
        pass


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_interrupts_compiled_code_and_the_run_can_be_continued(
    palmrun_cli, monkeypatch, number
):
    """The second iteration stays in a kernel until the test lets it go."""
    spin(np.ones(2))
    flag, calls, original = np.zeros(2), [], proximal.column_sweep

    def stuck(signals, *arguments, **options):
        calls.append(None)
        if len(calls) == 2:
            threading.Timer(0.2, os.kill, [os.getpid(), number]).start()
            spin(flag)
        return original(signals, *arguments, **options)

    with monkeypatch.context() as patch:
        patch.setattr(proximal, "column_sweep", stuck)
        release = threading.Timer(30, flag.fill, [1])
        release.start()
        call = palmrun_cli(NOISY, "algo=alg3")
        was_still_stuck = not flag.any()
        release.cancel()
        flag.fill(1)
    assert was_still_stuck
    assert (call.code, call.record["status"], call.record["iterations"]) == (130, "interrupted", 1)
    assert len(pd.read_csv("out/trace.csv")) == 2
    saved = np.load(Path("out/solution.npz").rename("start.npz"))["D"]
    assert palmrun_cli(NOISY, "problem.init=start.npz", "stop.max_iter=0").code == 0
    np.testing.assert_array_equal(np.load("out/solution.npz")["D"], saved)


def test_a_signal_during_saving_costs_only_the_figures(palmrun_cli, monkeypatch):
    original = results.save_solution
    monkeypatch.setattr(
        results, "save_solution", lambda *a: signal.raise_signal(signal.SIGINT) or original(*a)
    )
    call = palmrun_cli("problem=powell", "figures=true")
    assert (call.code, call.record["files"]) == (130, ["solution.npz", "path.csv", "trace.csv"])


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid value")
def test_a_diverging_run_keeps_its_last_finite_iterate(palmrun_cli, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("mine/problem").mkdir(parents=True)
    Path("mine/steep.py").write_text(
        "from palmrun import Composite, Zero\n"
        "def build(data, rng):\n"
        "    return Composite(lambda x: x @ x, [lambda x: 2 * x], [Zero()], [0.01]), [[1.0]]\n"
    )
    Path("mine/problem/steep.yaml").write_text(
        "# @package _global_\ndefaults: [/algo: palm, /dataset: generated, _self_]\n"
        "problem: {name: steep, build: 'steep:build'}\n"
    )
    call = palmrun_cli("--config-dir", "mine", "problem=steep")
    assert (call.code, call.record["status"]) == (1, "diverged")
    assert 1e100 < abs(np.load("out/solution.npz")["x1"][0]) < np.inf


@pytest.mark.slow
def test_a_full_disk_leaves_no_folder_that_looks_finished(workspace):
    call = subprocess.run(
        [
            *COMMAND,
            "problem=correlation",
            "dataset.rows=300",
            "stop.max_iter=1",
            "hydra.run.dir=out",
        ],
        capture_output=True,
        text=True,
        preexec_fn=set_limit(resource.RLIMIT_FSIZE, 200_000),
    )
    assert (call.returncode, "Cannot write results" in call.stderr) == (1, True)
    assert json.loads(Path("out/result.json").read_text())["status"] == "failed"
    assert [path.name for path in Path("out").iterdir()] == ["result.json"]


@pytest.mark.slow
def test_a_kill_while_saving_leaves_no_record_and_loses_no_earlier_result(palmrun_cli):
    first = palmrun_cli("problem=powell").record
    script = (
        "import os, sys, palmrun.runner.cli as cli;"
        "sys.addaudithook(lambda event, args: event == 'open' and 'trace.csv' in str(args[0])"
        " and os.kill(os.getpid(), 9));"
        "cli.run(['problem=powell', 'algo=bcd', 'hydra.run.dir=out'])"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert Path("out/solution.npz").exists()
    assert not Path("out/result.json").exists()
    assert json.loads(Path("out/earlier-1/result.json").read_text()) == first


def test_a_failed_convergence_plot_does_not_affect_other_outputs(palmrun_cli, monkeypatch):
    monkeypatch.setattr(figures, "convergence", lambda *_: 1 / 0)
    call = palmrun_cli("problem=powell", "figures=true")
    assert call.code == 0
    assert Code.FIGURE_FAILED in call.record["warning_codes"]
    assert "convergence.png could not be drawn" in call.out
    assert {"solution.npz", "path.png"} < {*call.record["files"]}


@pytest.mark.slow
def test_runs_that_start_in_the_same_instant_get_separate_folders(workspace):
    script = (
        "import datetime, hydra.core.utils as u, palmrun.runner.cli as cli;"
        "u.datetime = type('Stopped', (), {'now': lambda: datetime.datetime(2020, 1, 1)});"
        "cli.run(['problem=powell', 'figures=false'])"
    )
    for process in [subprocess.Popen([sys.executable, "-c", script]) for _ in range(2)]:
        process.wait()
    assert len(list(Path("outputs").glob("2020-01-01_00-00-00_000000*/result.json"))) == 2


def test_an_input_with_an_outputs_name_is_kept(palmrun_cli):
    Path("out").mkdir()
    Path("out/X.csv").write_text("1,2\n3,5\n")
    call = palmrun_cli("problem=nmf", "dataset.path=out/X.csv")
    assert Path("out/earlier-1/X.csv").read_text() == "1,2\n3,5\n"
    assert "earlier-1" in call.out


def png_chunk(kind, data):
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def giant_png():
    header = png_chunk(b"IHDR", struct.pack(">IIBBBBB", 100_000, 100_000, 8, 0, 0, 0, 0))
    return (
        b"\x89PNG\r\n\x1a\n"
        + header
        + png_chunk(b"IDAT", zlib.compress(bytes(999)))
        + png_chunk(b"IEND", b"")
    )


@pytest.mark.slow
def test_a_giant_image_is_refused_from_its_header_under_a_memory_cap(workspace):
    Path("giant.png").write_bytes(giant_png())
    call = subprocess.run(
        [*COMMAND, "dataset.path=giant.png"],
        capture_output=True,
        text=True,
        timeout=60,
        preexec_fn=set_limit(resource.RLIMIT_AS, 2 * 10**9),
    )
    assert (call.returncode, "100000x100000" in call.stderr) == (2, True)
    assert "limits.pixels" in call.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dataset.path=giant.tif", "limits.pixels"),
        ("dataset.path=giant.pgm problem=rstls", "limits.pixels"),
        (f"{NOISY} limits.pixels=100", "limits.pixels"),
        (f"{NOISY} limits.memory=0.001", "limits.memory"),
        (f"{NOISY} problem.atoms=10000000", "Lower problem.patch, problem.atoms"),
        ("problem=nmf problem.rank=100000000", "Lower problem.rank"),
        ("problem=dictionary dataset=lfw problem.atoms=10000000", "Lower problem.atoms"),
        ("problem=classify problem.atoms=10000000", "limits.memory"),
        ("problem=correlation dataset.rows=10000000", "Lower its size"),
        ("problem=correlation dataset.path=thin.mtx", "as a dense array"),
        ("-m seed=range(1000000000)", "limits.jobs"),
        ("-m seed=0,1,2 limits.jobs=2", "limits.jobs"),
        ("problem=nmf +problem.rnak=3", "Did you mean 'problem.rank'"),
        ("+sed=3", "Did you mean 'seed'"),
        ("problem=rstls problem.lam=nan", "finite"),
        ("problem=nmf dataset.path=inf.csv", "infinite at (1, 0)"),
        ("hydra.run.dir=noisy.png/out", "Cannot write results"),
    ],
)
def test_what_is_too_large_or_wrong_is_refused_before_any_work(palmrun_cli, arguments, message):
    tifffile.imwrite("giant.tif", np.zeros((4, 4), np.uint8), metadata=None)
    with tifffile.TiffFile("giant.tif", mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(100_000)
    Path("giant.pgm").write_bytes(b"P5\n100000 100000\n255\n" + bytes(99))
    Path("thin.mtx").write_text(
        "%%MatrixMarket matrix coordinate real general\n900000 900000 1\n1 1 1\n"
    )
    Path("inf.csv").write_text("1,2\ninf,4\n")
    call = palmrun_cli(*arguments.split())
    assert (call.code, message in call.err) == (2, True), call.err
    assert not Path("out").exists()


def test_a_name_may_start_with_a_tilde(palmrun_cli):
    Path("~draft.csv").write_text("1,2\n3,5\n")
    assert palmrun_cli("problem=nmf", "dataset.path=~draft.csv").code == 0
