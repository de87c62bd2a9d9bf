"""Operations on a PSF: the nonnegative least-squares update, pruning, moments and resizing."""

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import forward_fft, inverse_fft
from palmrun.jit.compiler import compiled

MIN_CROP_SUM = 0.998  # a crop counts as complete if it holds this fraction of the best crop's sum
MIN_CENTRED_SUM = 0.98  # the same for a crop about the centre of mass, relative to the whole
ANTIALIASING_WIDTH = 0.3  # of the Gaussian filter before shrinking, in units of √(scale⁻² − 1)
SHRINKING_MARGIN = 6  # pixels, for that filter's tails


@compiled
def solve_nonnegative_psf(
    lags: Array, rhs: Array, ridge: float, start: Array, sweeps: int
) -> Array:
    """Minimise ½kᵀ(T + ridge·I)k − ⟨rhs, k⟩ over the PSFs k ≥ 0, by coordinate descent.

    T is Toeplitz along both axes. `lags` holds its entries, with lag zero in the middle.
    """
    psf = start.copy()
    residual = rhs.copy()  # rhs − Tk, after the first pass
    height, width = psf.shape
    curvature = lags[height - 1, width - 1] + ridge
    for sweep in range(-1, sweeps):
        for i in range(height):
            for j in range(width):
                step = psf[i, j]  # the first pass only subtracts the start's contribution
                if sweep >= 0:
                    step = max((residual[i, j] - ridge * psf[i, j]) / curvature, -psf[i, j])
                    psf[i, j] += step
                if step != 0:
                    for row in range(height):
                        line = lags[height - 1 - i + row, width - 1 - j :]
                        for column in range(width):
                            residual[row, column] -= step * line[column]
    return psf


def prune_psf(psf: Array, min_entry: float, min_component: float, max_gap: int = 0) -> Array:
    """Zero the small entries and connected components, and rescale to sum one.

    `min_entry` is relative to the largest entry, and `min_component` to the sum. The largest
    component is always kept. Entries are connected across gaps of up to `max_gap` pixels.
    """
    psf = psf * (psf >= min_entry * psf.max())
    labels, _ = ndimage.label(ndimage.maximum_filter(psf > 0, max_gap + 1), np.ones((3, 3)))
    sums = np.bincount(labels.ravel(), psf.ravel())
    psf = psf * (sums[labels] >= min(min_component * psf.sum(), sums.max()))
    return psf / psf.sum()


def centroid_offset(psf: Array) -> Array:
    """Return the offset of the centre of mass from the PSF's centre, in rows and columns."""
    return np.array(ndimage.center_of_mass(np.maximum(psf, 0))) - np.array(psf.shape) // 2


def support_offset(psf: Array) -> Array:
    """Return the offset of the nonzero entries' bounding box from the PSF's centre."""
    indices = np.argwhere(psf)
    return (indices.min(axis=0) + indices.max(axis=0) + 1) // 2 - np.array(psf.shape) // 2


def support_size(psf: Array) -> int:
    """Return the longer side of the nonzero entries' bounding box."""
    return int(np.ptp(np.argwhere(psf), axis=0).max()) + 1


def rms_radius(psf: Array) -> float:
    """Return the root mean square distance from the centre of mass."""
    mass = np.maximum(psf, 0)
    centre_row, centre_column = ndimage.center_of_mass(mass)
    rows, columns = np.indices(psf.shape)
    squared_distances = (rows - centre_row) ** 2 + (columns - centre_column) ** 2
    return float(np.sqrt(np.sum(mass * squared_distances) / mass.sum()))


def crop_psf(psf: Array, size: int) -> tuple[Array, float]:
    """Return the most central of the squares with the largest sum, and the fraction outside it."""
    windows = np.lib.stride_tricks.sliding_window_view(psf, (size, size))
    sums = windows.sum(axis=(2, 3))
    corners = np.argwhere(sums >= MIN_CROP_SUM * sums.max())
    i, j = corners[np.argmin(np.square(corners - (len(sums) - 1) / 2).sum(axis=1))]
    return windows[i, j] / sums[i, j], 1 - sums[i, j] / psf.sum()


def measure_symmetry(psf: Array) -> float:
    """Return the correlation of the PSF with its rotation by 180°, at the best shift."""
    padded = np.pad(psf, [(0, side) for side in psf.shape])
    self_convolution = inverse_fft(forward_fft(padded, workers=1) ** 2, padded.shape, workers=1)
    return float(self_convolution.max() / np.sum(psf**2))


def centre_on_mass(psf: Array, side: int | None = None) -> Array:
    """Return the PSF on a square whose middle pixel holds its centre of mass.

    The square has this side if that loses almost nothing. Otherwise it is the smallest odd one that
    loses nothing.
    """
    centre = np.round(ndimage.center_of_mass(psf)).astype(int)

    def crop(length: int) -> Array:
        top, left = centre + length - length // 2
        return np.pad(psf, length)[top : top + length, left : left + length]

    if side and crop(side).sum() >= MIN_CENTRED_SUM * psf.sum():
        return crop(side) / crop(side).sum()
    return crop(2 * int(np.abs(np.argwhere(psf) - centre).max()) + 1)


def magnify_psf(psf: Array, side: int, zoom: float) -> Array:
    """Magnify a square PSF about its centre, onto a square of this side."""
    offset = len(psf) // 2 - side // 2 / zoom
    psf = ndimage.affine_transform(
        psf, [1 / zoom] * 2, offset, (side, side), order=1, mode="grid-constant"
    )
    return psf / psf.sum()


def shrink_psf(psf: Array, scale: float) -> Array:
    """Return a square PSF for its image downscaled by a factor of at most one."""
    if scale == 1:
        return psf
    width = ANTIALIASING_WIDTH * (scale**-2 - 1) ** 0.5
    smooth = ndimage.gaussian_filter(np.pad(psf, SHRINKING_MARGIN), width)
    return magnify_psf(smooth, int(len(smooth) * scale) | 1, scale)
