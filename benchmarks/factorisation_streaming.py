"""NMF of a generated .h5ad file in chunks: its memory, its time, and its traffic on a cluster.

The largest file has a million cells, 20,000 genes and 500 million nonzeros. It needs 4 GB in the
temporary folder, and the KL loss 12 GB more. The argument `memory` or `cluster` selects one part.
"""

import contextlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from factorisation_scaling import write_in_subprocess
from timing import run_command

GENES = 20_000
GENES_PER_CELL = 500
RANK = 20
BATCH_CELLS = 20_000
ITERATIONS = 5  # the last two are extrapolated under either loss, and so need the most memory
LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


def write_cells(path: Path, cells: int) -> None:
    """Write float32 counts, laid out as AnnData does.

    A cell has one gene from each of 500 groups, and its type decides which are likely. The groups'
    sizes vary widely, so some genes are in every cell and others are rare.
    """
    import anndata
    import h5py
    import numpy as np
    import pandas as pd

    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.full(GENES_PER_CELL, 0.7))
    sizes = 1 + rng.multinomial(GENES - GENES_PER_CELL, shares)
    draws = rng.random((RANK, GENES_PER_CELL, 256)) ** 3 + rng.random((RANK, GENES_PER_CELL, 1))
    choices = (sizes.cumsum() - sizes)[:, None] + draws % 1 * sizes[:, None]
    genes = choices.astype(np.int32)
    counts = rng.geometric(0.5, 4096).astype(np.float32)

    obs = pd.DataFrame(index=[f"cell_{k:016}" for k in range(cells)])
    var = pd.DataFrame(index=[f"gene_{k}" for k in range(GENES)])
    anndata.AnnData(obs=obs, var=var).write_h5ad(path)
    with h5py.File(path, "r+") as file:
        group = file.create_group("X")
        encoding = {"encoding-type": "csr_matrix", "encoding-version": "0.1.0"}
        group.attrs.update(encoding, shape=(cells, GENES))
        group["indptr"] = GENES_PER_CELL * np.arange(cells + 1)
        for name, dtype in ("data", np.float32), ("indices", np.int32):
            group.create_dataset(name, (cells * GENES_PER_CELL,), dtype, maxshape=(None,))
        for first in range(0, cells, BATCH_CELLS):
            shape = min(BATCH_CELLS, cells - first), GENES_PER_CELL
            types = rng.integers(RANK, size=(shape[0], 1))
            indices = genes[types, np.arange(GENES_PER_CELL), rng.integers(0, 256, shape, np.uint8)]
            span = slice(first * GENES_PER_CELL, first * GENES_PER_CELL + indices.size)
            group["indices"][span] = indices.ravel()
            group["data"][span] = counts[rng.integers(0, len(counts), indices.size, np.uint16)]


def fit(path: Path, iterations: int, *keys: str) -> tuple[float, float, float]:
    """Return the solver's seconds for an iteration, the wall time and the peak megabytes."""
    common = "problem=nmf", f"problem.rank={RANK}", f"stop.max_iter={iterations}"
    record, wall, megabytes = run_command(path, *common, *keys)
    assert record["iterations"] == iterations, record["error"]
    return record["solver_seconds"] / iterations, wall, megabytes


def measure_memory(folder: Path) -> None:
    path = folder / "cells.h5ad"
    write_in_subprocess(write_cells, path, 2000)
    for loss in "frobenius", "kl":  # compile the kernels, which takes memory too
        for stream in "true", "false":
            fit(path, ITERATIONS, f"problem.loss={loss}", f"dataset.stream={stream}")
    for cells, modes in (200_000, ("true", "false")), (1_000_000, ("true",)):
        write_in_subprocess(write_cells, path, cells)
        for loss in "frobenius", "kl":
            for stream in modes:
                keys = f"problem.loss={loss}", f"dataset.stream={stream}"
                seconds, wall, megabytes = fit(path, ITERATIONS, *keys)
                print(
                    f"{cells:>9,} cells, {loss}, stream={stream}: {seconds:.2f} s an iteration, "
                    f"{wall:.0f} s in all, {megabytes:.0f} MB",
                    flush=True,
                )


@contextlib.contextmanager
def start_cluster(folder: Path) -> Iterator[str]:
    """Run a scheduler and two workers of one thread each, and yield the address."""
    processes = []

    def launch(*arguments: str) -> None:
        command = [sys.executable, "-m", "dask", *arguments, *LOCAL]
        processes.append(subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL))

    file = folder / "scheduler.json"
    try:
        launch("scheduler", "--port", "0", "--scheduler-file", str(file))
        while not (file.exists() and file.read_text().endswith("}")):
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        for _ in range(2):
            launch("worker", address, "--no-nanny", "--nthreads", "1")
        time.sleep(5)  # both must have joined before the chunks are assigned
        yield address
    finally:
        for process in processes:
            process.kill()
            process.wait()


def measure_traffic(folder: Path, cells: int = 100_000) -> None:
    """Compare the loopback traffic of a short and a longer run, which share their set-up."""
    import psutil

    def bytes_sent() -> int:
        counters = psutil.net_io_counters(pernic=True)
        return (counters.get("lo") or counters["lo0"]).bytes_sent

    path = folder / "cells.h5ad"
    write_in_subprocess(write_cells, path, cells)
    cases = ("frobenius", "hals", 20), ("kl", "mue", 6), ("kl", "hals", 6)
    with start_cluster(folder) as address:
        for loss, algo, iterations in cases:
            keys = f"dask.scheduler={address}", f"problem.loss={loss}", f"algo={algo}"
            totals = []
            for count in 1, 1 + iterations:
                before = bytes_sent()
                seconds, _, _ = fit(path, count, "figures=false", "stop.tol=0", *keys)
                totals.append(bytes_sent() - before)
            print(
                f"{cells:,} cells on two workers, {loss}, {algo}: {seconds:.2f} s and "
                f"{(totals[1] - totals[0]) / iterations / 1e6:.0f} MB an iteration; "
                f"{totals[0] / 1e6:.0f} MB for a run of one",
                flush=True,
            )


if __name__ == "__main__":
    parts = {"memory": measure_memory, "cluster": measure_traffic}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
