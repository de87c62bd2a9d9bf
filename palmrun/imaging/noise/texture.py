"""Two tests that tell grain from a texture that has the same spectrum.

Noise is Gaussian, so its DCT coefficients are independent, and alike within a ring. Grass, gravel
and fingerprints can fill a picture and match its spectrum, but they are made of lines and edges.
"""

import numpy as np
import scipy

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import SMOOTH_SHARE, DctBlocks

PATTERNS = (0.09, 0.22)  # the frequencies at which ridges can pass for grain
MEDIAN_SQUARE = 0.455  # of a standard normal variable
CELL = 8

EVEN, ORIENTED = (0.45, 0.6), (1.1, 1.2)
"""The ranges of `evenness` and `orientation` over which the verdict changes."""


def noise_likeness(blocks: DctBlocks, width: float) -> float:
    """Return 1 if the first band's grain, of spectral `width`, is noise, and 0 if it is texture."""
    is_even = np.interp(evenness(blocks), EVEN, (0, 1))
    return float(min(is_even, np.interp(orientation(blocks, width), ORIENTED, (1, 0))))


def evenness(blocks: DctBlocks) -> float:
    """Return the least ratio of median to mean power in a ring, scaled to be 1 for noise.

    Ridges and stripes put their power into few coefficients, and give far less.
    """
    power, frequencies = blocks.smoothest[:, 0], blocks.frequencies
    rings = np.unique(frequencies[(frequencies >= PATTERNS[0]) & (frequencies <= PATTERNS[1])])
    each = [power[:, frequencies == ring] for ring in rings]
    return min((np.median(e) / MEDIAN_SQUARE / (e.mean() or 1) for e in each), default=1.0)


def orientation(blocks: DctBlocks, width: float) -> float:
    """Return how well gradients line up in the smoothest blocks, as a multiple of chance.

    Chance is measured by shuffling each coefficient among the blocks, which keeps the spectrum.
    """
    if blocks.size % CELL:
        return 1.0
    frequencies, (rings, power) = blocks.frequencies, blocks.smooth_power()
    amplitude = np.sqrt(np.interp(frequencies, rings, power[0]))
    gains = np.exp(-((frequencies / width) ** 2) / 2) / np.maximum(amplitude, 1e-150)
    grain = blocks.coefficients[:, 0] * np.where(frequencies > 0, gains / gains.max(), 0)
    count = max(int(SMOOTH_SHARE * len(blocks)), blocks.fewest)
    grain = grain[np.argsort(np.square(grain).sum(axis=1), kind="stable")[:count]]
    shuffled = np.random.default_rng(0).permuted(np.tile(grain, (3, 1)), axis=0)
    return _coherence(grain, blocks.size) / (_coherence(shuffled, blocks.size) or 1)


def _coherence(coefficients: Array, size: int) -> float:
    """Return the mean over cells of |Σg²| / Σ|g|², where g is the gradient as a complex number."""
    values = scipy.fft.idctn(coefficients.reshape(-1, size, size), axes=(1, 2), norm="ortho")
    squares = (np.gradient(values, axis=2) + 1j * np.gradient(values, axis=1)) ** 2
    cells = squares.reshape(-1, size // CELL, CELL, size // CELL, CELL)
    return float(np.mean(np.abs(cells.sum((2, 4))) / np.maximum(np.abs(cells).sum((2, 4)), 1e-300)))
