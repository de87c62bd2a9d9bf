"""Detects what a blur model does not explain: clipped highlights and JPEG quantisation."""

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array

MIN_SATURATED_VALUES = 9  # equal to the maximum; a smooth peak would have fewer
CLIPPING_LEVEL = 0.98  # of the range, since noise and JPEG leave a clipped pixel a little lower

# Fixed by the JPEG format.
LUMA_WEIGHTS = 0.299, 0.587, 0.114
BLOCK = 8

JPEG_NOISE_PER_STEP = 0.5  # the noise level, relative to the quantisation step
MAX_JPEG_SIDE = 1024  # of the central crop that is examined
MIN_JPEG_SIDE = 48  # a smaller image is not examined
MAX_BLOCK_EDGE = 4  # grey levels; third differences are capped here when locating the block grid
TESTED_FREQUENCIES = (0, 1), (1, 0), (1, 1)  # the DCT coefficients whose step is estimated
CANDIDATE_STEPS = np.arange(2, 61)
# A step is accepted if its score on n coefficients is at least MIN_FIT·n + FIT_MARGIN·√n.
MIN_FIT = 0.4
FIT_MARGIN = 2


def find_clipped(planes: Array) -> Array:
    """Return a mask of the values that are saturated at the top of the planes' range."""
    top = planes.max()
    bottom = planes.min()
    if top == bottom or np.count_nonzero(planes == top) < MIN_SATURATED_VALUES:
        return np.zeros(planes.shape, bool)
    return planes >= bottom + CLIPPING_LEVEL * (top - bottom)


def estimate_jpeg_noise(planes: Array) -> float:
    """Return the noise that JPEG has added to planes on the 0..1 scale, or 0 if there is none.

    JPEG removes the highest frequencies, where noise is usually measured. But on its grid of
    blocks, the lowest DCT coefficients are multiples of their quantisation step.
    """
    top, left = (max(n - MAX_JPEG_SIDE, 0) // (2 * BLOCK) * BLOCK for n in planes.shape[1:])
    crop = planes[:, top : top + MAX_JPEG_SIDE, left : left + MAX_JPEG_SIDE]
    luma = 255 * (np.tensordot(LUMA_WEIGHTS, crop, 1) if len(planes) == 3 else crop[0])
    if min(luma.shape) < MIN_JPEG_SIDE:
        return 0.0
    origins = {(0, 0), (_find_block_offset(luma), _find_block_offset(luma.T))}
    step = max(_estimate_quantisation_step(luma[row:, column:]) for row, column in origins)
    return JPEG_NOISE_PER_STEP * step / 255


def _find_block_offset(luma: Array) -> int:
    """Return the first row of a block, in an image that may have been cropped or rotated."""
    edges = np.minimum(np.abs(np.diff(luma, 3, axis=0)), MAX_BLOCK_EDGE).mean(axis=1)
    strongest = int(np.argmax([edges[offset::BLOCK].mean() for offset in range(BLOCK)]))
    return (strongest + 2) % BLOCK  # a third difference is centred between its rows 1 and 2


def _estimate_quantisation_step(luma: Array) -> float:
    """Return the median step of the lowest frequencies, for blocks that start at the corner."""
    rows, columns = (n // BLOCK for n in luma.shape)
    blocks = luma[: BLOCK * rows, : BLOCK * columns].reshape(rows, BLOCK, columns, BLOCK)
    spectra = scipy.fft.dctn(blocks, axes=(1, 3), norm="ortho")
    steps = []
    for i, j in TESTED_FREQUENCIES:
        values = spectra[:, i, :, j].reshape(-1, 1)
        is_informative = np.abs(values) > CANDIDATE_STEPS / 2  # values near zero fit any step
        scores = np.sum(np.cos(2 * np.pi * values / CANDIDATE_STEPS) * is_informative, axis=0)
        counts = is_informative.sum(axis=0)
        scores[scores < MIN_FIT * counts + FIT_MARGIN * np.sqrt(counts)] = 0
        steps.append(CANDIDATE_STEPS[np.argmax(scores)] if scores.any() else 0)
    return float(np.median(steps))
