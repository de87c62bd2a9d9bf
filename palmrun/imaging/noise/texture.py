"""Two tests that distinguish grain from a texture that has the same spectrum.

Noise is Gaussian, so its DCT coefficients are independent, and identically distributed within a
ring. Grass, gravel and fingerprints can fill an image and match its spectrum, but they consist of
lines and edges.

The constants for camera noise were chosen on CC15, on simulated noise and on clean images (see
docs/benchmarks.md).
"""

import numpy as np
import scipy

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import TINY, DctBlocks

RIDGE_FREQUENCIES = (0.09, 0.22)  # the range in which ridges resemble grain, in cycles per pixel
MEDIAN_SQUARE = 0.455  # the median of the square of a standard normal variable
CELL = 8  # the side of the cells in which gradient coherence is measured, in pixels
SHUFFLED_COPIES = 3  # the number of copies of the blocks from which chance coherence is measured
MIN_AMPLITUDE = 1e-150  # prevents division by zero
EVENNESS_RANGE = (0.45, 0.6)  # over this range of `evenness`, texture changes to noise
ORIENTATION_RANGE = (1.1, 1.2)  # over this range of `orientation`, noise changes to texture


def noise_likeness(blocks: DctBlocks, width: float) -> float:
    """Score the first band's grain, of spectral `width`, from 0 for texture to 1 for noise."""
    evenness_score = np.interp(evenness(blocks), EVENNESS_RANGE, (0, 1))
    orientation_score = np.interp(orientation(blocks, width), ORIENTATION_RANGE, (1, 0))
    return float(min(evenness_score, orientation_score))


def evenness(blocks: DctBlocks) -> float:
    """Return the smallest ratio of median to mean power in a ring, scaled to be 1 for noise.

    Ridges and stripes concentrate their power in few coefficients, and give a far lower ratio.
    """
    power = blocks.smoothest[:, 0]
    frequencies = blocks.frequencies
    low, high = RIDGE_FREQUENCIES
    ratios = []
    for ring in np.unique(frequencies[(frequencies >= low) & (frequencies <= high)]):
        ring_power = power[:, frequencies == ring]
        ratios.append(np.median(ring_power) / MEDIAN_SQUARE / (ring_power.mean() or 1))
    return min(ratios, default=1.0)


def orientation(blocks: DctBlocks, width: float) -> float:
    """Return the coherence of the gradients in the smoothest blocks, as a multiple of chance.

    Chance is measured by shuffling each coefficient among the blocks, which keeps the spectrum.
    """
    if blocks.size % CELL:
        return 1.0
    frequencies = blocks.frequencies
    rings, power = blocks.smooth_power()
    amplitude = np.sqrt(np.interp(frequencies, rings, power[0]))
    gains = np.exp(-((frequencies / width) ** 2) / 2) / np.maximum(amplitude, MIN_AMPLITUDE)
    grain = blocks.coefficients[:, 0] * np.where(frequencies > 0, gains / gains.max(), 0)
    order = np.argsort(np.square(grain).sum(axis=1), kind="stable")
    grain = grain[order[: blocks.smooth_count]]
    shuffled = np.random.default_rng(0).permuted(np.tile(grain, (SHUFFLED_COPIES, 1)), axis=0)
    return _coherence(grain, blocks.size) / (_coherence(shuffled, blocks.size) or 1)


def _coherence(coefficients: Array, size: int) -> float:
    """Return the mean over cells of |Σg²| / Σ|g|², where g is the gradient as a complex number."""
    values = scipy.fft.idctn(coefficients.reshape(-1, size, size), axes=(1, 2), norm="ortho")
    squares = (np.gradient(values, axis=2) + 1j * np.gradient(values, axis=1)) ** 2
    cells = squares.reshape(-1, size // CELL, CELL, size // CELL, CELL)
    return float(np.mean(np.abs(cells.sum((2, 4))) / np.maximum(np.abs(cells).sum((2, 4)), TINY)))
