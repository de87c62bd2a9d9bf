"""Measure the share of a long run that is spent on checkpoints, for two large results.

Usage: python benchmarks/checkpoint_cost.py
"""

import contextlib
import io
import itertools
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from PIL import Image
from scipy import sparse
from skimage import data

from palmrun.runner import cli
from palmrun.tasks.checkpoints import Checkpoints


def write_inputs(folder: Path) -> None:
    """Write a large sparse matrix and a noisy 12-megapixel colour photo."""
    rng = np.random.default_rng(0)
    matrix = sparse.random_array((200_000, 30_000), density=1 / 3000, rng=rng)
    sparse.save_npz(folder / "matrix.npz", matrix.tocsr(), compressed=False)
    photo = np.tile(data.astronaut(), (6, 8, 1))[:3000, :4000]
    noisy = photo + 15 * rng.standard_normal(photo.shape, np.float32)
    Image.fromarray(noisy.clip(0, 255).astype(np.uint8)).save(folder / "photo.tif")


def measure(name: str, arguments: list[str], output: Path) -> None:
    """Run a job, and print the time that it spent writing checkpoints."""
    write_if_due = Checkpoints.write_if_due
    file = output / "checkpoint.npz"
    durations: list[float] = []
    write_times: dict[int, float] = {}

    def timed(checkpoints: Checkpoints) -> None:
        began = time.perf_counter()
        write_if_due(checkpoints)
        durations.append(time.perf_counter() - began)
        if file.exists():
            write_times.setdefault(file.stat().st_mtime_ns, time.perf_counter())

    began = time.perf_counter()
    with (
        mock.patch.object(Checkpoints, "write_if_due", timed),
        contextlib.redirect_stdout(io.StringIO()),
    ):
        code = cli.run([*arguments, "figures=false", f"hydra.run.dir={output}"])
    ended = time.perf_counter()
    if code:
        raise SystemExit(code)
    times = [began, *write_times.values(), ended]
    longest_gap = max(later - earlier for earlier, later in itertools.pairwise(times))
    print(
        f"{name}: {ended - began:.0f} s, {len(write_times)} checkpoints in {sum(durations):.2f} s "
        f"({sum(durations) / (ended - began):.2%}), longest gap {longest_gap:.0f} s"
    )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_inputs(folder)
        budget = ["stop.max_seconds=65", "stop.max_iter=1000000", "stop.tol=0"]
        nmf = ["problem=nmf", f"dataset.path={folder}/matrix.npz", "problem.rank=20", *budget]
        measure("NMF", nmf, folder / "nmf")
        measure("Denoising", [f"dataset.path={folder}/photo.tif"], folder / "denoise")


if __name__ == "__main__":
    main()
