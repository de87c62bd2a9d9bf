"""A sensor's 2×2 colour mosaic, such as Bayer's: detecting it, and separating its four planes."""

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array

# Detection. Frequencies are in cycles per pixel.
MIN_SIDE = 32  # a smaller image is not examined
MAX_SIDE = 1024  # of the central crop that is examined
PEAK_RADIUS = 0.03  # around a carrier frequency
SURROUNDING_RADII = 0.1, 0.2  # the ring that a carrier's power is compared with
MIN_PEAK_RATIO = 15  # of the two mean powers; a weaker pattern is far below the noise
CARRIERS = (0.5, 0.5), (0.5, 0), (0, 0.5)


def is_mosaic(plane: Array) -> bool:
    """Whether a plane's pixels belong to four interleaved planes of different colours.

    The differences between the colours are smooth, and the mosaic modulates them onto the Nyquist
    frequencies. A peak along only one axis is a pattern of lines, such as interlacing.

    References
    ----------
    D. Alleysson, S. Süsstrunk and J. Hérault, "Linear demosaicing inspired by the human visual
    system", IEEE Transactions on Image Processing 14, 2005.
    """
    if min(plane.shape) < MIN_SIDE:
        return False
    top, left = (max(side - MAX_SIDE, 0) // 2 for side in plane.shape)
    crop = plane[top : top + MAX_SIDE, left : left + MAX_SIDE].astype(float)
    crop -= crop.mean()
    rounding_power = 1e-10 * np.sum(crop**2)
    window = np.outer(*(np.hanning(side) for side in crop.shape))
    power = np.abs(scipy.fft.rfft2(crop * window)) ** 2
    vertical = np.abs(scipy.fft.fftfreq(crop.shape[0]))[:, np.newaxis]
    horizontal = scipy.fft.rfftfreq(crop.shape[1])

    def has_peak(carrier: tuple[float, float]) -> bool:
        distance = np.hypot(vertical - carrier[0], horizontal - carrier[1])
        inner, outer = SURROUNDING_RADII
        surroundings = power[(distance > inner) & (distance < outer)].mean() + rounding_power
        return bool(power[distance < PEAK_RADIUS].mean() > MIN_PEAK_RATIO * surroundings)

    diagonal, *along_axes = map(has_peak, CARRIERS)
    return diagonal or all(along_axes)


def split_mosaic(image: Array) -> Array:
    """Return the four planes of a mosaic, which may be masked, as the bands of a smaller image."""
    height, width = image.shape[:2]
    # An odd side is completed with the nearest line of the same colours.
    rows, columns = (np.r_[:side, [side - 2] * (side % 2)].astype(int) for side in (height, width))
    cells = image[rows][:, columns].reshape(len(rows) // 2, 2, len(columns) // 2, 2)
    return cells.transpose(0, 2, 1, 3).reshape(len(rows) // 2, len(columns) // 2, 4)


def merge_mosaic(bands: Array, shape: tuple[int, ...]) -> Array:
    """Undo `split_mosaic` for an image of this shape."""
    height, width = bands.shape[:2]
    cells = bands.reshape(height, width, 2, 2).transpose(0, 2, 1, 3)
    return cells.reshape(2 * height, 2 * width)[: shape[0], : shape[1]].reshape(shape)
