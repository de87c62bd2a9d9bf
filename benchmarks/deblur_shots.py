"""Levin et al.'s 16 shaken shots, beside scikit-image: with their kernels, blind, and refined.

A score leaves out a border of 15 pixels, at the best shift of up to 8, to a quarter of a pixel.
"""

import itertools
import os
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.io
from PIL import Image
from scipy import ndimage, signal
from skimage.restoration import richardson_lucy, unsupervised_wiener

import palmrun
from palmrun.core.arrays import Array
from palmrun.data.datasets.catalog import image_path
from palmrun.data.images.image_files import read_image
from palmrun.jit.threads import thread_count

FOLDER = Path(os.environ["PALMRUN_DATA"], "blur")
SHOTS = list(itertools.product((1, 2), range(1, 9)))
OTHER_SCENES = ("boat", "hill", "lena", "man", "peppers")
QUARTERS = list(itertools.product(np.arange(-3, 4) / 4, repeat=2))


def shot(scene: int, shake: int) -> tuple[Array, Array, Array]:
    file = scipy.io.loadmat(FOLDER / f"levin/im{scene:02}_ker{shake:02}.mat")
    return file["x"], file["y"], file["f"][::-1, ::-1]


def score(sharp: Array, z: Array) -> float:
    z, inner = z.clip(0, 1), sharp[15:-15, 15:-15]

    def error(shift: tuple[float, ...]) -> float:
        (i, down), (j, across) = (divmod(15 + each, 1) for each in shift)
        part = z[int(i) : int(i) + len(inner) + 1, int(j) : int(j) + inner.shape[1] + 1]
        part = (1 - down) * part[:-1] + down * part[1:] if down else part[:-1]
        part = (1 - across) * part[:, :-1] + across * part[:, 1:] if across else part[:, :-1]
        return float(np.mean((part - inner) ** 2))

    whole = min(itertools.product(range(-8, 9), repeat=2), key=error)
    near = (np.clip(np.add(whole, each), -8, 8).tolist() for each in QUARTERS)
    return -10 * np.log10(min(map(error, near)))


def kernel_error(psf: Array, true: Array) -> float:
    """Return the relative distance, at the best shift."""
    a, b = (np.pad(k / k.sum(), [(8, 53 - n) for n in k.shape]) for k in (psf, true))
    match = signal.correlate(b, a, "same")
    whole = np.array(np.unravel_index(match.argmax(), match.shape)) - 30
    moved = (ndimage.shift(a, whole + each, order=1) for each in QUARTERS)
    return float(min(np.linalg.norm(each - b) for each in moved) / np.linalg.norm(b))


def mirrored(peer: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """The peers assume a zero or a periodic border, so they get a margin too."""
    return lambda y, k: peer(np.pad(y, 32, "symmetric"), k)[32:-32, 32:-32]


METHODS: dict[str, Callable[[Array, Array], Array]] = {
    "input": lambda y, k: y,
    "richardson_lucy, 30 steps": mirrored(lambda y, k: richardson_lucy(y, k, 30)),
    "unsupervised_wiener": mirrored(lambda y, k: unsupervised_wiener(y, k, rng=0)[0]),
    "gradient": lambda y, k: palmrun.deblur(y, k, prior="gradient").z,
    "tv": lambda y, k: palmrun.deblur(y, k, prior="tv").z,
    "patches": lambda y, k: palmrun.deblur(y, k).z,
    "patches, blind": lambda y, k: palmrun.deblur(y, "estimate", psf_size=31).z,
}


def fft_pair(y: Array) -> float:
    began = time.perf_counter()
    for _ in range(200):
        scipy.fft.irfft2(scipy.fft.rfft2(y, workers=(n := thread_count())), y.shape, workers=n)
    return (time.perf_counter() - began) / 200


def restoring() -> None:
    for name, method in METHODS.items():
        method(*shot(1, 5)[1:])
        rows = []
        for sharp, y, psf in itertools.starmap(shot, SHOTS):
            began = time.perf_counter()
            z = method(y, psf)
            seconds = time.perf_counter() - began
            rows.append((own := score(sharp, z), own - score(sharp, y), seconds))
        scores, gains, times = np.transpose(rows)
        print(
            f"{name:26} {scores.mean():.2f} dB (scenes {scores[:8].mean():.2f} and "
            f"{scores[8:].mean():.2f}), least gain {gains.min():+.1f}; {np.median(times):.2f} s, "
            f"{np.median(times) / fft_pair(y):.0f} FFT pairs",
            flush=True,
        )


def rough_kernel(source: str, scene: int, shake: int, true: Array) -> Array:
    if source == "disturbed":
        factors = np.random.default_rng(shake).uniform(0.4, 1.6, true.shape)
        return ndimage.gaussian_filter(true * factors, 0.6)
    if source == "measured":
        return true
    path = FOLDER / f"estimated_kernels/k_{shake}_im_{scene}_{source}.png"
    psf = np.asarray(Image.open(path).convert("L"), float)
    return min(psf, psf[::-1, ::-1], key=lambda each: kernel_error(each, true))


def refining() -> None:
    """This takes the second scene alone, since its constants were chosen on the first."""
    for source in ("cho_and_lee", "pan_2016", "disturbed", "measured"):
        rows = []
        for scene, shake in SHOTS[8:]:
            sharp, y, true = shot(scene, shake)
            after = palmrun.deblur(y, rough_kernel(source, scene, shake, true), refine=True)
            pair = (each for each in (after.fixed, after) if each)
            rows.append([(score(sharp, r.z), kernel_error(np.asarray(r.psf), true)) for r in pair])
        (before, wrong), (reached, left) = np.mean(rows, axis=0)
        print(f"{source:12} {before:.2f} -> {reached:.2f} dB, kernel {wrong:.3f} -> {left:.3f}")


def other_scenes() -> None:
    """Simulate the shakes, transposed, on pictures on which the blind estimate was not tuned."""
    rng = np.random.default_rng(5)
    for shake, name in zip(range(1, 9), itertools.cycle(OTHER_SCENES)):
        sharp, psf = read_image(image_path(name)).pixels / 255, shot(1, shake)[2].T
        sharp, half = sharp[100:400, 100:400] if len(sharp) > 300 else sharp, len(psf) // 2
        y = signal.fftconvolve(sharp, psf, "valid")
        y = np.round(255 * (y + 0.005 * rng.standard_normal(y.shape))).clip(0, 255) / 255
        answers = y, METHODS["patches, blind"](y, psf), METHODS["patches"](y, psf)
        scores = (score(sharp[half:-half, half:-half], z) for z in answers)
        print("{:8} input {:.1f}, blind {:.1f}, with the kernel {:.1f} dB".format(name, *scores))


if __name__ == "__main__":
    restoring()
    other_scenes()
    refining()
