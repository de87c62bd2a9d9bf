"""Operations on a PSF: the nonnegative least-squares update, pruning, moments and cropping."""

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled

MIN_CROP_SUM = 0.998  # a crop counts as complete if it holds this fraction of the best crop's sum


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


def prune_psf(psf: Array, min_entry: float, min_component: float) -> Array:
    """Zero the small entries and connected components, and rescale to sum one.

    `min_entry` is relative to the largest entry, and `min_component` to the sum. The largest
    component is always kept.
    """
    psf = psf * (psf >= min_entry * psf.max())
    labels, _ = ndimage.label(psf > 0, np.ones((3, 3)))
    sums = np.bincount(labels.ravel(), psf.ravel())
    psf = psf * (sums[labels] >= min(min_component * psf.sum(), sums.max()))
    return psf / psf.sum()


def centroid_offset(psf: Array) -> Array:
    """Return the offset of the centre of mass from the PSF's centre, in rows and columns."""
    return np.array(ndimage.center_of_mass(np.maximum(psf, 0))) - np.array(psf.shape) // 2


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
