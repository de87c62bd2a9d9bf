"""Deblurring 16 of Levin et al.'s camera-shake images, compared with scikit-image.

The PSF is the measured one, a blind estimate, or a refined one.
A score is the PSNR without a border of 15 pixels, at the best shift of up to 8 pixels, to a
quarter of a pixel.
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
SUBPIXEL_SHIFTS = list(itertools.product(np.arange(-3, 4) / 4, repeat=2))


def load_shot(scene: int, shake: int) -> tuple[Array, Array, Array]:
    """Return the sharp image, the blurred image and the measured PSF."""
    file = scipy.io.loadmat(FOLDER / f"levin/im{scene:02}_ker{shake:02}.mat")
    return file["x"], file["y"], file["f"][::-1, ::-1]


def score(sharp: Array, z: Array) -> float:
    z = z.clip(0, 1)
    inner = sharp[15:-15, 15:-15]

    def error(shift: tuple[float, ...]) -> float:
        i, down = divmod(15 + shift[0], 1)
        j, across = divmod(15 + shift[1], 1)
        part = z[int(i) : int(i) + len(inner) + 1, int(j) : int(j) + inner.shape[1] + 1]
        part = (1 - down) * part[:-1] + down * part[1:] if down else part[:-1]
        part = (1 - across) * part[:, :-1] + across * part[:, 1:] if across else part[:, :-1]
        return float(np.mean((part - inner) ** 2))

    integer_shift = min(itertools.product(range(-8, 9), repeat=2), key=error)
    near = (np.clip(np.add(integer_shift, each), -8, 8).tolist() for each in SUBPIXEL_SHIFTS)
    return -10 * np.log10(min(map(error, near)))


def psf_error(psf: Array, true: Array) -> float:
    """Return the relative distance, at the best shift."""
    a, b = (np.pad(each / each.sum(), [(8, 53 - n) for n in each.shape]) for each in (psf, true))
    match = signal.correlate(b, a, "same")
    integer_shift = np.array(np.unravel_index(match.argmax(), match.shape)) - 30
    moved = (ndimage.shift(a, integer_shift + each, order=1) for each in SUBPIXEL_SHIFTS)
    return float(min(np.linalg.norm(each - b) for each in moved) / np.linalg.norm(b))


def with_margin(peer: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """Give a peer a mirrored margin, since it assumes a zero or a periodic border."""
    return lambda y, psf: peer(np.pad(y, 32, "symmetric"), psf)[32:-32, 32:-32]


METHODS: dict[str, Callable[[Array, Array], Array]] = {
    "input": lambda y, psf: y,
    "richardson_lucy, 30 steps": with_margin(lambda y, psf: richardson_lucy(y, psf, 30)),
    "unsupervised_wiener": with_margin(lambda y, psf: unsupervised_wiener(y, psf, rng=0)[0]),
    "gradient": lambda y, psf: palmrun.deblur(y, psf, prior="gradient").z,
    "tv": lambda y, psf: palmrun.deblur(y, psf, prior="tv").z,
    "patches": lambda y, psf: palmrun.deblur(y, psf).z,
    "patches, blind": lambda y, psf: palmrun.deblur(y, "estimate", psf_size=31).z,
}


def time_fft_pair(y: Array) -> float:
    workers = thread_count()
    began = time.perf_counter()
    for _ in range(200):
        scipy.fft.irfft2(scipy.fft.rfft2(y, workers=workers), y.shape, workers=workers)
    return (time.perf_counter() - began) / 200


def compare_methods() -> None:
    for name, method in METHODS.items():
        method(*load_shot(1, 5)[1:])
        rows = []
        for sharp, y, psf in itertools.starmap(load_shot, SHOTS):
            began = time.perf_counter()
            z = method(y, psf)
            seconds = time.perf_counter() - began
            psnr = score(sharp, z)
            rows.append((psnr, psnr - score(sharp, y), seconds))
        scores, gains, times = np.transpose(rows)
        print(
            f"{name:26} {scores.mean():.2f} dB (scenes {scores[:8].mean():.2f} and "
            f"{scores[8:].mean():.2f}), least gain {gains.min():+.1f}; {np.median(times):.2f} s, "
            f"{np.median(times) / time_fft_pair(y):.0f} FFT pairs",
            flush=True,
        )


def load_rough_psf(source: str, scene: int, shake: int, true: Array) -> Array:
    if source == "disturbed":
        factors = np.random.default_rng(shake).uniform(0.4, 1.6, true.shape)
        return ndimage.gaussian_filter(true * factors, 0.6)
    if source == "measured":
        return true
    path = FOLDER / f"estimated_kernels/k_{shake}_im_{scene}_{source}.png"
    psf = np.asarray(Image.open(path).convert("L"), float)
    return min(psf, psf[::-1, ::-1], key=lambda each: psf_error(each, true))


def score_refinement() -> None:
    """Use only the second scene, since the constants of refinement were tuned on the first."""
    for source in ("cho_and_lee", "pan_2016", "disturbed", "measured"):
        rows = []
        for scene, shake in SHOTS[8:]:
            sharp, y, true = load_shot(scene, shake)
            refined = palmrun.deblur(y, load_rough_psf(source, scene, shake, true), refine=True)
            pair = (each for each in (refined.fixed, refined) if each)
            rows.append([(score(sharp, r.z), psf_error(np.asarray(r.psf), true)) for r in pair])
        (psnr_fixed, error_fixed), (psnr_refined, error_refined) = np.mean(rows, axis=0)
        print(
            f"{source:12} {psnr_fixed:.2f} -> {psnr_refined:.2f} dB, "
            f"kernel {error_fixed:.3f} -> {error_refined:.3f}"
        )


def score_other_scenes() -> None:
    """Simulate the shakes, transposed, on other images."""
    rng = np.random.default_rng(5)
    for shake, name in zip(range(1, 9), itertools.cycle(OTHER_SCENES)):
        sharp = read_image(image_path(name)).pixels / 255
        psf = load_shot(1, shake)[2].T
        if len(sharp) > 300:
            sharp = sharp[100:400, 100:400]
        half = len(psf) // 2
        y = signal.fftconvolve(sharp, psf, "valid")
        y = np.round(255 * (y + 0.005 * rng.standard_normal(y.shape))).clip(0, 255) / 255
        results = y, METHODS["patches, blind"](y, psf), METHODS["patches"](y, psf)
        scores = (score(sharp[half:-half, half:-half], z) for z in results)
        print("{:8} input {:.1f}, blind {:.1f}, with the kernel {:.1f} dB".format(name, *scores))


if __name__ == "__main__":
    compare_methods()
    score_other_scenes()
    score_refinement()
