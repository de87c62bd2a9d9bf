"""Deblurring quality beside scikit-image's `unsupervised_wiener`, as PSNR over the whole frame."""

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
from palmrun.problems.rstls.study import Scene
from palmrun.tasks.building import build_task

from timing import run_command

IMAGES = ("boat", "cameraman", "hill", "lena", "man", "peppers")
TRIM, NOISE = 30, 0.005


def streak() -> Array:
    """A curved, fading motion blur of even size."""
    kernel, rows = np.zeros((12, 14)), np.arange(12)
    kernel[rows, (rows**1.3 / 2).astype(int)] = np.linspace(1, 2, 12)
    return kernel / kernel.sum()


KERNELS = {
    "Gaussian 5x5": blur.gaussian(None, None, 5),
    "Gaussian 13x13": blur.gaussian(None, 2.0, 13),
    "mild Gaussian": blur.gaussian(None, 0.7, 7),
    "streak 14x12": streak(),
}


def as_jpeg(image: Array) -> Array:
    pixels = (255 * image).round().clip(0, 255).astype(np.uint8)
    Image.fromarray(pixels).save(file := io.BytesIO(), "JPEG", quality=85)
    return np.asarray(Image.open(file)) / 255


def wiener(blurred: Array, kernel: Array) -> Array:
    return unsupervised_wiener(blurred, kernel, rng=0)[0].clip(0, 1)


def papers_blur() -> None:
    clean, keys = (
        read_image(image_path("cameraman")).pixels / 255,
        build_task("rstls").keys.for_paper(),
    )
    scene = Scene(clean[np.newaxis], KERNELS["Gaussian 5x5"], PAPER_SIGMA_W, keys)
    (b,), kernel = scene.draw(np.random.default_rng(0))
    model: dict[str, Any] = {"prior": "identity", "boundary": "periodic", "sigma": PAPER_SIGMA_W}
    auto = palmrun.deblur(b, kernel, refine=True, **model)
    answers = {
        "unsupervised_wiener": wiener(b, kernel),
        "lam=auto": auto.z,
        "lam=auto, refine=false": (auto.fixed or auto).z,
        "as a user's file": palmrun.deblur(b, kernel, prior="gradient").z,
    }
    print("The paper's blur:", *(f"{k} {psnr(clean, z):.2f};" for k, z in answers.items()))


def crops(prior: str) -> None:
    print(f"Crops: input | unsupervised_wiener | {prior} | our least gain over the input")
    rng, frame = np.random.default_rng(0), (slice(TRIM, -TRIM),) * 2
    for name, kernel in KERNELS.items():
        for is_jpeg in (False, True):
            scores = []
            for scene in (read_image(image_path(each)).pixels / 255 for each in IMAGES):
                b = ndimage.convolve(scene, kernel)[frame]
                b += NOISE * rng.standard_normal(b.shape)
                b = as_jpeg(b) if is_jpeg else b
                answers = b, wiener(b, kernel), palmrun.deblur(b, kernel, prior=prior).z.clip(0, 1)
                scores.append([psnr(scene[frame], each) for each in answers])
            means = " | ".join(f"{mean:.1f}" for mean in np.mean(scores, axis=0))
            least = min(ours - given for given, _, ours in scores)
            print(f"{name + ', JPEG' * is_jpeg:22} {means} | {least:+.1f}", flush=True)


def large_photo(*keys: str) -> None:
    scene = np.tile(data.astronaut(), (6, 8, 1))[:3000, :4000].astype(np.float32)
    b = signal.fftconvolve(scene, streak()[..., np.newaxis].astype(np.float32), "same", (0, 1))
    b += np.random.default_rng(0).normal(0, 255 * NOISE, b.shape)
    with tempfile.TemporaryDirectory() as folder:
        Image.fromarray(b.round().clip(0, 255).astype(np.uint8)).save(file := Path(folder, "b.bmp"))
        np.save(kernel := Path(folder, "kernel.npy"), streak())
        record, wall, peak = run_command(file, "problem=rstls", f"problem.psf={kernel}", *keys)
    print(f"4000x3000 RGB, {' '.join(keys)}: {record['status']}, {wall:.0f} s, {peak:.0f} MB")


if __name__ == "__main__":
    papers_blur()
    for each in ("gradient", "patches"):
        crops(each)
        large_photo(f"problem.prior={each}")
    large_photo("problem.psf=estimate")
