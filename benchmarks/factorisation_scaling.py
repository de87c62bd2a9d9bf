"""Measure the time and the peak memory that large sparse matrices and large tables take."""

import multiprocessing
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from timing import RSS_UNIT, run_command

SHAPE = (200_000, 30_000)
READERS = {"palmrun": "read_matrix(path)", "pandas": "pandas.read_csv(path, index_col=0)"}
READER_SCRIPT = """
import pathlib, resource, sys, time, pandas
from palmrun.data.matrices import read_matrix
path = pathlib.Path(sys.argv[1])
began = time.perf_counter()
{}
print(time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def write_in_subprocess(write: Callable[..., None], *arguments: Any) -> None:
    """Write a file in another process, since a child's peak memory starts from its parent's."""
    writer = multiprocessing.Process(target=write, args=arguments)
    writer.start()
    writer.join()


def write_matrix(path: Path, nonzeros: int) -> None:
    from scipy import sparse

    density = nonzeros / (SHAPE[0] * SHAPE[1])
    matrix = sparse.random_array(SHAPE, density=density, rng=0, format="csr")
    matrix.data = (1 + 9 * matrix.data**4).round()
    sparse.save_npz(path, matrix, compressed=False)


def write_table(path: Path, mean: float) -> None:
    import numpy as np
    import pandas as pd

    counts = np.random.default_rng(0).poisson(mean, (10_000, 1_500))
    pd.DataFrame(counts).add_prefix("cell").add_prefix("gene", axis=0).to_csv(path)


def measure_fitting(path: Path) -> None:
    for nonzeros in (200_000, 2_000_000, 20_000_000):
        write_in_subprocess(write_matrix, path, nonzeros)
        for loss in ("frobenius", "kl"):
            keys = "problem=nmf", "problem.rank=20", f"problem.loss={loss}", "stop.max_iter=10"
            record, _, megabytes = run_command(path, *keys)
            milliseconds = 1e3 * record["seconds"] / record["iterations"]
            case = f"{nonzeros:>10,} nonzeros, {loss}"
            print(f"{case}: {milliseconds:.0f} ms an iteration, {megabytes:.0f} MB")


def measure_reading(path: Path) -> None:
    def time_reader(call: str) -> list[float]:
        printed = subprocess.check_output([sys.executable, "-c", READER_SCRIPT.format(call), path])
        return [*map(float, printed.split())]

    for mean in (2, 200_000):
        write_in_subprocess(write_table, path, mean)
        rounds = [[time_reader(call) for call in READERS.values()] for _ in range(3)]
        for name, samples in zip(READERS, zip(*rounds, strict=True), strict=True):
            seconds, peak = map(statistics.median, zip(*samples, strict=True))
            size = path.stat().st_size / 1e6
            megabytes = peak * RSS_UNIT / 1e6
            print(f"CSV of {size:.0f} MB, {name}: {seconds:.2f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        measure_reading(Path(scratch, "counts.csv"))
        measure_fitting(Path(scratch, "matrix.npz"))
