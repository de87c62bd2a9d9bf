"""Simulated noise, and scores against a clean image. Alpha takes no part in either.

`bands` are those that are not alpha. Without them, the last of 2 or 4 is.
"""

import math

import numpy as np
from skimage.metrics import structural_similarity

from palmrun.core.arrays import Array, squared_norm
from palmrun.imaging.channels import colours, value_limits

SSIM_WINDOW = 7
SSIM_STRIP = 256


def full_scale(clean: Array, overshoot: float = 1.0, bands: list[int] | None = None) -> float:
    """Return PSNR's peak: the range of an 8- or 16-bit integer type. Wider types say nothing of
    the picture, and get 1 or 255 if that fits, or else their largest magnitude."""
    low, high = value_limits(clean)
    if high < 2**16:
        return high - low
    largest = max(float(colours(clean, bands).max()), -float(colours(clean, bands).min()))
    if largest == 0:
        return 1.0
    fitting = [peak for peak in (1.0, 255.0) if peak / 8 < largest <= overshoot * peak]
    return fitting[0] if fitting else largest


def add_noise(
    clean: Array, sigma: float, rng: np.random.Generator, bands: list[int] | None = None
) -> Array:
    """Add white Gaussian noise. As in the papers, the result is neither rounded nor clipped."""
    noisy = clean.astype(np.result_type(clean, np.float32))
    chosen = bands or list(range(colours(noisy).shape[2]))
    np.atleast_3d(noisy)[..., chosen] += sigma * rng.standard_normal(
        (*clean.shape[:2], len(chosen))
    )
    return noisy


def psnr(clean: Array, image: Array, bands: list[int] | None = None) -> float:
    """Return 10·log₁₀(peak² / mean squared error), which is infinite for equal images."""
    floats = np.result_type(image, clean, np.float32)
    error = np.subtract(colours(image, bands), colours(clean, bands), dtype=floats)
    energy = squared_norm(error)
    return (
        10 * math.log10(full_scale(clean, bands=bands) ** 2 * error.size / energy)
        if energy
        else math.inf
    )


def ssim(clean: Array, image: Array, bands: list[int] | None = None) -> float | None:
    """Return scikit-image's default SSIM, or None for an image smaller than its window.

    It is a mean over windows, so it is taken strip by strip: a whole photo would need over 1 GB.
    """
    if min(clean.shape[:2]) < SSIM_WINDOW:
        return None
    peak, scores, rows = full_scale(clean, bands=bands), [], []
    for top in range(0, len(clean) - SSIM_WINDOW + 1, SSIM_STRIP):
        strip = slice(top, top + SSIM_STRIP + SSIM_WINDOW - 1)
        first, second = (
            colours(each[strip], bands).astype(np.float64) / peak for each in (clean, image)
        )
        scores.append(structural_similarity(first, second, data_range=1, channel_axis=2))
        rows.append(len(first) - SSIM_WINDOW + 1)
    return float(np.average(scores, weights=rows))
