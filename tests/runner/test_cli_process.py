"""What only a real process shows: imports, signals, terminals and the kernel cache."""

import json
import os
import select
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from palmrun.runner.usage import list_options
from palmrun.tasks.registry import algorithms_of

COMMAND = [sys.executable, "-m", "palmrun"]
SMALL = ["dataset.path=noisy.png", "figures=false"]


def run(*arguments, **environment):
    return subprocess.run(
        arguments, capture_output=True, text=True, check=True, env=os.environ | environment
    )


def trace_imports(*arguments):
    call = run(sys.executable, "-X", "importtime", *arguments)
    return call.stdout, {line.split("|")[-1].strip() for line in call.stderr.splitlines()}


def test_help_imports_no_scientific_package():
    text, modules = trace_imports("-m", "palmrun", "help", "datasets", "denoise")
    assert "palmrun.tasks.registry" in modules
    assert not modules & {"numpy", "scipy", "numba", "pandas", "matplotlib", "skimage"}
    assert all(name in text for name in [*list_options("dataset"), *algorithms_of("denoise")])


def test_the_library_needs_no_hydra_and_the_engine_no_numba():
    assert "hydra" not in trace_imports("-c", "from palmrun import *")[1]
    modules = trace_imports("-c", "from palmrun import solve, hybrid, Partial, L0, Stop")[1]
    assert "scipy" in modules
    assert not modules & {"numba", "pydantic"}


@pytest.mark.slow
def test_kernels_compile_once_and_print_a_notice(workspace):
    cache = {"NUMBA_CACHE_DIR": str(workspace / "cache")}
    assert run(*COMMAND, *SMALL, "algo=dct", **cache).stderr.count("Compiling") == 1
    assert run(*COMMAND, *SMALL, "algo=dct", **cache).stderr == ""
    assert len(list(Path("outputs").glob("*/result.json"))) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs a pseudo-terminal")
@pytest.mark.parametrize(
    ("number", "extra", "folder"),
    [(signal.SIGINT, [], "out"), (signal.SIGTERM, ["-m", "seed=0,1"], "out/0")],
)
@pytest.mark.slow
def test_a_terminal_shows_a_bar_and_a_signal_saves_the_iterate(workspace, number, extra, folder):
    import pty
    import termios

    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    endless = ["stop.max_iter=100000000", "stop.tol=0", "hydra.run.dir=out", "hydra.sweep.dir=out"]
    with subprocess.Popen(
        [*COMMAND, *SMALL, *endless, *extra],
        stderr=theirs,
        stdout=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # background jobs ignore it
    ) as process:
        try:
            shown = b""
            while b"learning" not in shown:
                assert select.select([ours], [], [], 120)[0], shown
                shown += os.read(ours, 1000)
            process.send_signal(number)
            assert process.wait(60) == 130
        finally:
            process.kill()
    record = json.loads(Path(folder, "result.json").read_text())
    assert record["status"] == "interrupted"
    assert record["iterations"] > 0
    assert np.load(Path(folder, "solution.npz"))["D"].shape == (64, 256)
    assert Path("out/summary.csv").exists() == bool(extra)
