"""Simulated noise, and quality metrics against a clean image. Both ignore alpha.

`bands` lists the bands that are not alpha. By default, the last of 2 or 4 bands is alpha.
"""

import math

import numpy as np
from skimage.metrics import structural_similarity

from palmrun.core.arrays import Array, squared_norm
from palmrun.imaging.channels import select_colour_bands, value_limits

SSIM_WINDOW = 7  # scikit-image's default
SSIM_STRIP = 256  # the number of rows of windows that are scored at a time
USUAL_PEAKS = (1.0, 255.0)  # the conventional full scales of an image of floats
MAX_HEADROOM = 8  # an image has a usual peak only if it exceeds the peak divided by this


def full_scale(clean: Array, overshoot: float = 1.0, bands: list[int] | None = None) -> float:
    """Return the peak value for PSNR.

    For an 8- or 16-bit integer type, it is the type's range. The range of a wider type is not
    informative, so the peak is 1 or 255 if that fits the data, and otherwise the largest magnitude.
    The data may reach `overshoot` times a peak that fits.
    """
    low, high = value_limits(clean)
    if high < 2**16:
        return high - low
    largest = max(
        float(select_colour_bands(clean, bands).max()),
        -float(select_colour_bands(clean, bands).min()),
    )
    if largest == 0:
        return 1.0
    for peak in USUAL_PEAKS:
        if peak / MAX_HEADROOM < largest <= overshoot * peak:
            return peak
    return largest


def add_noise(
    clean: Array, sigma: float, rng: np.random.Generator, bands: list[int] | None = None
) -> Array:
    """Add white Gaussian noise. As in the papers, the result is neither rounded nor clipped."""
    noisy = clean.astype(np.result_type(clean, np.float32))
    bands = bands or list(range(select_colour_bands(noisy).shape[2]))
    shape = (*clean.shape[:2], len(bands))
    np.atleast_3d(noisy)[..., bands] += sigma * rng.standard_normal(shape)
    return noisy


def psnr(clean: Array, image: Array, bands: list[int] | None = None) -> float:
    """Return 10·log₁₀(peak² / mean squared error), which is infinite for equal images."""
    dtype = np.result_type(image, clean, np.float32)
    error = np.subtract(
        select_colour_bands(image, bands), select_colour_bands(clean, bands), dtype=dtype
    )
    energy = squared_norm(error)
    if not energy:
        return math.inf
    return 10 * math.log10(full_scale(clean, bands=bands) ** 2 * error.size / energy)


def ssim(clean: Array, image: Array, bands: list[int] | None = None) -> float | None:
    """Return scikit-image's default SSIM, or None for an image smaller than its window.

    It is a mean over windows, so it is computed in strips: a full photo would need over 1 GB.
    """
    if min(clean.shape[:2]) < SSIM_WINDOW:
        return None
    peak = full_scale(clean, bands=bands)
    scores = []
    row_counts = []
    for top in range(0, len(clean) - SSIM_WINDOW + 1, SSIM_STRIP):
        strip = slice(top, top + SSIM_STRIP + SSIM_WINDOW - 1)
        reference = select_colour_bands(clean[strip], bands).astype(np.float64) / peak
        estimate = select_colour_bands(image[strip], bands).astype(np.float64) / peak
        scores.append(structural_similarity(reference, estimate, data_range=1, channel_axis=2))
        row_counts.append(len(reference) - SSIM_WINDOW + 1)
    return float(np.average(scores, weights=row_counts))
