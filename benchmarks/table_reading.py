"""Time the reading of a 40 MB table with one odd cell, relative to the same table without it."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

SHAPES = {"wide": (7_000, 2_000), "narrow": (600_000, 20)}
ODD_CELLS = (",", '"1,234"'), (",", "n.d."), ("\t", "2.5")
ROUNDS = 3
READ = """
import contextlib, pathlib, re, sys, time
import pandas
from palmrun import InputError
from palmrun.data.matrices import read_matrix

start = time.perf_counter()
with contextlib.suppress(InputError):
    read_matrix(pathlib.Path(sys.argv[1]))
seconds = time.perf_counter() - start
print(seconds, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def measure(path: Path, lines: list[str]) -> tuple[float, float]:
    """Return the shortest time in seconds and the peak memory in MB, each in a new process."""
    path.write_text("".join(lines))
    command = [sys.executable, "-c", READ, str(path)]
    runs = [subprocess.check_output(command, text=True).split() for _ in range(ROUNDS)]
    return min(float(seconds) for seconds, _ in runs), max(int(kb) for _, kb in runs) / 1e3


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "counts.csv")
        for name, (rows, columns) in SHAPES.items():
            counts = np.random.default_rng(0).poisson(20, (rows, columns))
            table = [",".join(["gene", *(f"c{j}" for j in range(columns))]) + "\n"]
            table += [f"g{i},{','.join(map(str, row))}\n" for i, row in enumerate(counts.tolist())]
            for separator, cell in ODD_CELLS:
                lines = [line.replace(",", separator) for line in table]
                seconds, memory = measure(file, lines)
                lines[rows // 2] = f"{lines[rows // 2].rpartition(separator)[0]}{separator}{cell}\n"
                odd_seconds, odd_memory = measure(file, lines)
                print(
                    f"{name:6} {file.stat().st_size / 1e6:.0f} MB, {cell:7} | "
                    f"clean {seconds:.2f} s, {memory:.0f} MB | "
                    f"time {odd_seconds / seconds:.2f}x, memory {odd_memory / memory:.2f}x",
                    flush=True,
                )
