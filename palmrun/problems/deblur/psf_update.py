"""The step on the kernel: nonnegative least squares, pruning and centring."""

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled


@compiled
def fitted(lags: Array, cross: Array, ridge: float, start: Array, sweeps: int) -> Array:
    """Minimise ½kᵀ(T + ridge·I)k − ⟨cross, k⟩ over k ≥ 0, one entry at a time.

    T is Toeplitz along both axes. `lags` holds its entries, with lag zero in the middle.
    """
    k, pull = start.copy(), cross.copy()
    height, width = k.shape
    curvature = lags[height - 1, width - 1] + ridge
    for sweep in range(-1, sweeps):
        for i in range(height):
            for j in range(width):
                step = k[i, j]  # the first pass only takes the start's part from the pull
                if sweep >= 0:
                    step = max((pull[i, j] - ridge * k[i, j]) / curvature, -k[i, j])
                    k[i, j] += step
                if step != 0:
                    for a in range(height):
                        line = lags[height - 1 - i + a, width - 1 - j :]
                        for b in range(width):
                            pull[a, b] -= step * line[b]
    return k


def pruned(psf: Array, faintest: float, least_piece: float) -> Array:
    """Drop entries under a share of the largest, and islands under a share of the sum."""
    psf = psf * (psf >= faintest * psf.max())
    pieces = ndimage.label(psf > 0, np.ones((3, 3)))[0]
    sums = np.bincount(pieces.ravel(), psf.ravel())
    psf = psf * (sums[pieces] >= min(least_piece * psf.sum(), sums.max()))
    return psf / psf.sum()


def offset_of(psf: Array) -> Array:
    """Return how far the centre of mass lies from the centre, down and across."""
    return np.array(ndimage.center_of_mass(np.maximum(psf, 0))) - np.array(psf.shape) // 2


def radius_of(psf: Array) -> float:
    """Return the root mean square distance from the centre of mass."""
    mass, middle = np.maximum(psf, 0), ndimage.center_of_mass(np.maximum(psf, 0))
    squares = sum((axis - at) ** 2 for axis, at in zip(np.indices(psf.shape), middle, strict=True))
    return float(np.sqrt(np.sum(mass * squares) / mass.sum()))


def cut_to(psf: Array, size: int) -> tuple[Array, float]:
    """Return the most central square that holds as much as any, and the share outside it."""
    held = np.lib.stride_tricks.sliding_window_view(psf, (size, size))
    sums = held.sum(axis=(2, 3))
    places = np.argwhere(sums >= 0.998 * sums.max())
    i, j = places[np.argmin(np.square(places - (len(sums) - 1) / 2).sum(axis=1))]
    return held[i, j] / sums[i, j], 1 - sums[i, j] / psf.sum()
