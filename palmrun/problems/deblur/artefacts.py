"""What a blur does not explain in a photo: clipped highlights, and JPEG's rounding."""

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array

PLATEAU = 9  # pixels at the very top, which a smooth maximum would not have
NEAR_TOP = 0.98  # noise and JPEG leave a clipped pixel a little lower
LUMA = 0.299, 0.587, 0.114
JPEG_NOISE = 0.5  # of the step with which the lowest frequencies are rounded


def clipped_in(planes: Array) -> Array:
    """Return where the planes have reached the top of their range."""
    top, bottom = planes.max(), planes.min()
    if top == bottom or np.count_nonzero(planes == top) < PLATEAU:
        return np.zeros(planes.shape, bool)
    return planes >= bottom + NEAR_TOP * (top - bottom)


def jpeg_noise(planes: Array) -> float:
    """Return the noise that JPEG has added to planes on the 0..1 scale, or 0 if there is none.

    JPEG removes the highest frequencies, where noise is usually measured. But in its own grid of
    blocks, the lowest lie on multiples of their step.
    """
    top, left = (max(n - 1024, 0) // 16 * 8 for n in planes.shape[1:])
    middle = planes[:, top : top + 1024, left : left + 1024]
    luma = 255 * (np.tensordot(LUMA, middle, 1) if len(planes) == 3 else middle[0])
    if min(luma.shape) < 48:
        return 0.0
    corners = {(0, 0), (_seam(luma), _seam(luma.T))}
    return JPEG_NOISE * max(_step(luma[i:, j:]) for i, j in corners) / 255


def _seam(luma: Array) -> int:
    """Return the first row of a block, in a picture that may have been cropped or turned."""
    bends = np.minimum(np.abs(np.diff(luma, 3, axis=0)), 4).mean(axis=1)
    return (int(np.argmax([bends[k::8].mean() for k in range(8)])) + 2) % 8


def _step(luma: Array) -> float:
    down, across = (n // 8 for n in luma.shape)
    blocks = luma[: 8 * down, : 8 * across].reshape(down, 8, across, 8)
    spectra = scipy.fft.dctn(blocks, axes=(1, 3), norm="ortho")
    candidates, steps = np.arange(2, 61), []
    for i, j in (0, 1), (1, 0), (1, 1):
        values = spectra[:, i, :, j].reshape(-1, 1)
        is_telling = np.abs(values) > candidates / 2  # those near zero would fit any step
        fits = np.sum(np.cos(2 * np.pi * values / candidates) * is_telling, axis=0)
        counts = is_telling.sum(axis=0)
        fits[fits < 0.4 * counts + 2 * np.sqrt(counts)] = 0
        steps.append(candidates[np.argmax(fits)] if fits.any() else 0)
    return float(np.median(steps))
