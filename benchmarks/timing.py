"""Helpers that time competing implementations alternately, and measure whole commands."""

import itertools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

COOL_DOWN_SECONDS = 0.3  # lets the idle threads of the previous run stop busy-waiting
RSS_UNIT = 1 if sys.platform == "darwin" else 1024


def timed(work: Callable[[], Any], warm_up: Callable[[], Any] = tuple) -> tuple[float, Any]:
    """Return the seconds that `work()` takes, and its result."""
    time.sleep(COOL_DOWN_SECONDS)
    warm_up()
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def race(
    rounds: int, *sides: Callable[[], Any], warm_ups: Sequence[Callable[[], Any]] = ()
) -> list[tuple[float, Any]]:
    """Run the functions alternately. Return the median time and the last result of each.

    A machine that has just been idle is slow for about 20 ms. For timings that short, give each
    function a warm-up, which runs before each of its turns.
    """
    pairs = list(itertools.zip_longest(sides, warm_ups, fillvalue=tuple))
    timings = [[timed(*pair) for pair in pairs] for _ in range(rounds)]
    return [
        (statistics.median(seconds for seconds, _ in side), side[-1][1])
        for side in zip(*timings, strict=True)
    ]


def row(task: str, ours: float, peer: str, theirs: float, note: str) -> None:
    """Print one line that compares palmrun's time with another library's."""
    times = f"{ours:7.3f} s | {peer:22} {theirs:8.3f} s"
    print(f"{task:26} {times} | peer/ours {theirs / ours:6.2f} | {note}", flush=True)


def run_command(file: Path, *overrides: str) -> tuple[dict[str, Any], float, float]:
    """Run palmrun on a file. Return result.json, the wall time and the peak megabytes."""
    folder = Path(tempfile.mkdtemp(dir=file.parent))
    command = [sys.executable, "-m", "palmrun", f"dataset.path={file}", f"hydra.run.dir={folder}"]
    began = time.perf_counter()
    process = subprocess.Popen([*command, *overrides], stdout=subprocess.DEVNULL)
    usage = os.wait4(process.pid, 0)[2]
    wall = time.perf_counter() - began
    return json.loads((folder / "result.json").read_text()), wall, usage.ru_maxrss * RSS_UNIT / 1e6
