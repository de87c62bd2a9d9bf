"""Deblurring quality beside scikit-image's `unsupervised_wiener`, as PSNR over the whole crop."""

import io
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from scipy import ndimage, signal
from skimage import data
from skimage.restoration import unsupervised_wiener

import palmrun
from palmrun.core.arrays import Array
from palmrun.data.datasets.catalog import image_path
from palmrun.data.images.image_files import read_image
from palmrun.imaging.metrics import psnr
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.settings import PAPER_SIGMA_W
from palmrun.problems.rstls.simulation import BlurSimulation
from palmrun.tasks.building import build_task

from timing import run_command

IMAGES = ("boat", "cameraman", "hill", "lena", "man", "peppers")
TRIM = 30  # pixels cropped from each side, so that the borders are not periodic
NOISE = 0.005


def make_streak() -> Array:
    """Return a curved, fading motion blur of even size."""
    psf = np.zeros((12, 14))
    rows = np.arange(12)
    psf[rows, (rows**1.3 / 2).astype(int)] = np.linspace(1, 2, 12)
    return psf / psf.sum()


PSFS = {
    "Gaussian 5x5": blur.gaussian_psf(None, None, 5),
    "Gaussian 13x13": blur.gaussian_psf(None, 2.0, 13),
    "mild Gaussian": blur.gaussian_psf(None, 0.7, 7),
    "streak 14x12": make_streak(),
}


def compress_as_jpeg(image: Array) -> Array:
    pixels = (255 * image).round().clip(0, 255).astype(np.uint8)
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=85)
    return np.asarray(Image.open(file)) / 255


def run_wiener(blurred: Array, psf: Array) -> Array:
    return unsupervised_wiener(blurred, psf, rng=0)[0].clip(0, 1)


def score_paper_blur() -> None:
    clean = read_image(image_path("cameraman")).pixels / 255
    keys = build_task("rstls").keys.for_paper()
    simulation = BlurSimulation(clean[np.newaxis], PSFS["Gaussian 5x5"], PAPER_SIGMA_W, keys)
    (b,), psf = simulation.draw(np.random.default_rng(0))
    model: dict[str, Any] = {"prior": "identity", "boundary": "periodic", "sigma": PAPER_SIGMA_W}
    auto = palmrun.deblur(b, psf, refine=True, **model)
    results = {
        "unsupervised_wiener": run_wiener(b, psf),
        "lam=auto": auto.z,
        "lam=auto, refine=false": (auto.fixed or auto).z,
        "as a user's file": palmrun.deblur(b, psf, prior="gradient").z,
    }
    print("The paper's blur:", *(f"{k} {psnr(clean, z):.2f};" for k, z in results.items()))


def score_crops(prior: str) -> None:
    print(f"Crops: input | unsupervised_wiener | {prior} | our least gain over the input")
    rng = np.random.default_rng(0)
    crop = np.s_[TRIM:-TRIM, TRIM:-TRIM]
    for name, psf in PSFS.items():
        for is_jpeg in (False, True):
            scores = []
            for scene in (read_image(image_path(each)).pixels / 255 for each in IMAGES):
                b = ndimage.convolve(scene, psf)[crop]
                b += NOISE * rng.standard_normal(b.shape)
                if is_jpeg:
                    b = compress_as_jpeg(b)
                results = b, run_wiener(b, psf), palmrun.deblur(b, psf, prior=prior).z.clip(0, 1)
                scores.append([psnr(scene[crop], each) for each in results])
            means = " | ".join(f"{mean:.1f}" for mean in np.mean(scores, axis=0))
            min_gain = min(ours - given for given, _, ours in scores)
            label = f"{name}, JPEG" if is_jpeg else name
            print(f"{label:22} {means} | {min_gain:+.1f}", flush=True)


def time_large_photo(*keys: str) -> None:
    scene = np.tile(data.astronaut(), (6, 8, 1))[:3000, :4000].astype(np.float32)
    b = signal.fftconvolve(scene, make_streak()[..., np.newaxis].astype(np.float32), "same", (0, 1))
    b += np.random.default_rng(0).normal(0, 255 * NOISE, b.shape)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "b.bmp")
        psf_file = Path(folder, "kernel.npy")
        Image.fromarray(b.round().clip(0, 255).astype(np.uint8)).save(file)
        np.save(psf_file, make_streak())
        record, wall, peak = run_command(file, "problem=rstls", f"problem.psf={psf_file}", *keys)
    print(f"4000x3000 RGB, {' '.join(keys)}: {record['status']}, {wall:.0f} s, {peak:.0f} MB")


if __name__ == "__main__":
    score_paper_blur()
    for prior in ("gradient", "patches"):
        score_crops(prior)
        time_large_photo(f"problem.prior={prior}")
    time_large_photo("problem.psf=estimate")
