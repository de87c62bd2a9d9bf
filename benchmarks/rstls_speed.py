"""Times an RSTLS step against an FFT pair on `cameraman`, and with `--study` the whole study."""

import functools
import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.fft

from palmrun import Stop, solve
from palmrun.core.arrays import Array
from palmrun.data.datasets.catalog import image_path
from palmrun.data.images.image_files import read_image
from palmrun.jit.blas import serial_blas
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.api import DEFAULT_STOP
from palmrun.problems.rstls.image_instance import build_image_instance
from palmrun.problems.rstls.instance import RstlsInstance
from palmrun.problems.rstls.settings import PAPER_SIGMA_W
from palmrun.problems.rstls.simulation import BlurSimulation
from palmrun.problems.rstls.solvers import build_iteration
from palmrun.tasks.building import build_task
from palmrun.tasks.method import Method

from timing import race

PAIRS = 500
STEPS = 10_000
S_VALUES = (1, 10, 50, 100, 200)


def run_fft_pairs(image: Array) -> None:
    np.ones(2**21)  # freeing 16 MB stops the allocator from mapping fresh pages for every FFT
    for _ in range(PAIRS):
        scipy.fft.irfft2(scipy.fft.rfft2(image), image.shape)


@serial_blas
def run_steps(instance: RstlsInstance, method: Method) -> None:
    solve(
        build_iteration(method, instance.problem, instance.start, STEPS, threaded=False),
        Stop(STEPS, tol=0),
    )


def time_steps() -> None:
    clean = read_image(image_path("cameraman")).pixels / 255
    methods = {f"nam_ag, s = {s}": build_task("rstls", s=s).method for s in (1, 200)}
    methods["spa"] = build_task("rstls", "spa").method
    print("One thread and float64 on both sides; the median of seven runs.")
    for form in ("reduced", "fourier"):
        keys = build_task("rstls", form=form).keys.for_paper()
        simulation = BlurSimulation(
            clean[np.newaxis], blur.gaussian_psf(None, None, 256), PAPER_SIGMA_W, keys
        )
        instance = build_image_instance(
            *simulation.draw(np.random.default_rng(0)), keys, PAPER_SIGMA_W, None
        )
        for name, method in methods.items():
            sides = (
                functools.partial(run_steps, instance, method),
                functools.partial(run_fft_pairs, clean),
            )
            (ours, _), (pairs, _) = race(7, *sides)
            step = 1e6 * ours / STEPS
            pair = 1e6 * pairs / PAIRS
            print(f"{form:8} {name:16} {step:6.1f} us | pair {pair:4.0f} us | 1/{pair / step:.1f}")


def time_study() -> None:
    """Time six commands, figures included. Each has 100 trials of 50,000 + 25,000 iterations."""
    shared = ["problem=rstls", "dataset=cameraman", "problem.trials=100"]
    began = time.perf_counter()
    for method in ("algo=spa", *(f"algo.s={s}" for s in S_VALUES)):
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "palmrun", *shared, method, f"hydra.run.dir={folder}"]
            subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
            record = json.loads(Path(folder, "result.json").read_text())
        assert record["iterations"] == DEFAULT_STOP.max_iter
        scores = "PSNR {psnr:.2f} ± {psnr_spread:.2f}, fixed kernel {psnr_fixed_kernel:.2f}"
        line = f"{method:11} F {record['objective']:.3g}, {scores.format(**record['metrics'])}"
        print(f"{line}, {record['seconds']:.0f} s", flush=True)
    print(f"The whole study: {time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    time_steps()
    if "--study" in sys.argv:
        time_study()
