"""Blind deblurring of 40 simulated shots with long shakes, after Lai et al. (2016).

Each of ten grey pictures is convolved with each of four kernels, of 31 to 75 pixels. The valid part
gets Gaussian noise of 0.01, and is clipped and rounded to 8 bits. A score is the PSNR without a
border of 40 pixels, at the best whole-pixel shift of up to 30.

The estimate's constants were chosen on the `_01` pictures, and the `_03` ones are held out. Name
either as an argument to run only those.
"""

import os
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from scipy import signal

import palmrun
from palmrun.core.arrays import Array

FOLDER = Path(os.environ["PALMRUN_DATA"], "blur/lai")
SETS = ("01", "03")
SCENES = ("manmade", "natural", "people", "saturated", "text")
KERNELS = (1, 2, 3, 4)
NOISE = 0.01
BORDER = 40
MAX_SHIFT = 30


class Outcome(NamedTuple):
    """The scores of one shot, in dB."""

    blurred: float
    blind: float
    true_kernel: float
    has_failed: bool
    seconds: float


def read_grey(name: str) -> Array:
    return np.asarray(Image.open(FOLDER / name).convert("L"))


def simulate(picture: str, kernel: int) -> tuple[Array, Array, Array]:
    """Return the sharp picture on 0..1, its 8-bit blurred shot, and the kernel."""
    sharp = read_grey(f"sharp/{picture}.png") / 255
    psf = read_grey(f"kernels/kernel_{kernel:02}.png").astype(float)
    psf /= psf.sum()
    blurred = signal.fftconvolve(sharp, psf, "valid")
    blurred += NOISE * np.random.default_rng([kernel, *picture.encode()]).normal(size=blurred.shape)
    half = len(psf) // 2
    return sharp[half:-half, half:-half], (255 * blurred.clip(0, 1)).round().astype(np.uint8), psf


def score(sharp: Array, image: Array) -> float:
    """Score an image on the scale 0 to 255, at every shift at once."""
    inner = sharp[BORDER:-BORDER, BORDER:-BORDER]
    margin = BORDER - MAX_SHIFT
    window = image[margin:-margin, margin:-margin].astype(float) / 255
    energies = signal.fftconvolve(window**2, np.ones(inner.shape), "valid")
    errors = energies - 2 * signal.correlate(window, inner, "valid", "fft") + np.sum(inner**2)
    return -10 * np.log10(errors.min() / inner.size)


def run_shot(picture: str, kernel: int) -> Outcome:
    sharp, blurred, psf = simulate(picture, kernel)
    began = time.perf_counter()
    blind = palmrun.deblur(blurred, "estimate")
    seconds = time.perf_counter() - began
    images = blurred, blind.image, palmrun.deblur(blurred, psf).image
    before, after, best = (score(sharp, np.asarray(image)) for image in images)
    print(
        f"{picture:13} kernel {kernel}: input {before:.2f}, blind {after:.2f}, true kernel "
        f"{best:.2f} dB; {blind.run.status}, {seconds:.1f} s",
        flush=True,
    )
    return Outcome(before, after, best, blind.run.status == "failed", seconds)


def summarise(name: str, outcomes: list[Outcome]) -> None:
    before, after, best, has_failed, seconds = np.transpose(outcomes)
    gains = after - before
    print(
        f"{name}: input {before.mean():.2f}, blind {after.mean():.2f}, true kernel "
        f"{best.mean():.2f} dB; {has_failed.sum():.0f} of {len(outcomes)} failed; "
        f"{np.sum((gains < 1) & (has_failed == 0))} succeeded with a gain under 1 dB, and "
        f"{np.sum((gains > 3) & (has_failed == 1))} failed with a gain over 3 dB; "
        f"median {np.median(seconds):.1f} s",
        flush=True,
    )


def check_sharp_picture(picture: str) -> None:
    sharp = read_grey(f"sharp/{picture}.png")
    result = palmrun.deblur(sharp, "estimate")
    change = np.abs(np.asarray(result.image) - sharp).max()
    print(f"{picture:13} sharp: {result.run.status}, largest change {change:.2f} grey levels")


def main(sets: list[str]) -> None:
    palmrun.deblur(simulate("text_01", 1)[1][100:300, 100:300], "estimate")  # compiles
    everything = []
    for number in sets:
        pictures = [f"{scene}_{number}" for scene in SCENES]
        outcomes = [run_shot(picture, kernel) for picture in pictures for kernel in KERNELS]
        summarise(f"_{number}", outcomes)
        everything += outcomes
        for picture in pictures:
            check_sharp_picture(picture)
    summarise("all", everything)


if __name__ == "__main__":
    main(sys.argv[1:] or list(SETS))
