"""Borders of a photo, which is not periodic.

The blurred image gets a margin below and to its right, which wraps round to its other two sides.
Nothing was observed there, so the margin takes the values that make the periodic problem's minimum
least. That problem's minimiser is then the one that fits the observed pixels only.

The minimum is bᵀWb, where W is diagonal in frequency: ρd / (|h|² + ρd), with d the symbol of DᵀD.
"""

import math

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array, inner
from palmrun.jit.threads import thread_count

GAP = 16  # pixels that lie between opposite borders, beyond the kernel's reach
TOLERANCE = 1e-4  # of the squared error in W's norm, as a share of the margin's own noise
MOST_STEPS = 100
LEAST_RIDGE = 1e-12  # below it, rounding makes W singular
MOST_ENTRIES = 1 << 23  # of a strip's inverses, which grow as the square of the kernel's side


def extended(planes: Array, kernel_shape: tuple[int, ...]) -> Array:
    """Return the planes with a margin, at first a ramp from each border to the opposite one."""
    for axis, reach in zip((1, 2), kernel_shape, strict=True):
        length = planes.shape[axis]
        margin = scipy.fft.next_fast_len(length + reach - 1 + GAP) - length
        share = np.expand_dims(np.arange(1, margin + 1) / (margin + 1), (0, 3 - axis))
        first, last = planes.take([0], axis), planes.take([-1], axis)
        planes = np.concatenate([planes, last + share * (first - last)], axis)
    return planes


def fill(planes: Array, frame: tuple[int, ...], weights: Array) -> None:
    """Set the margin, beyond `frame`, to the minimiser of bᵀWb, by conjugate gradients."""
    margin = _Margin(planes.shape[1:], frame, weights)
    for plane in planes:
        product = margin.weigh(plane)
        enough = TOLERANCE * inner(plane, product) * margin.outside.mean()
        residual = -product[margin.outside]
        direction = shaped = margin.precondition(residual)
        error = inner(residual, shaped)
        for _ in range(MOST_STEPS):
            if error <= enough:
                break
            image = margin.weigh(margin.spread(direction))[margin.outside]
            length = error / inner(direction, image)
            plane[margin.outside] += length * direction
            residual -= length * image
            shaped = margin.precondition(residual)
            before, error = error, inner(residual, shaped)
            direction = shaped + error / before * direction


class _Margin:
    """W on the margin. Each of its two strips is periodic along its length, so W on one strip is a
    small Toeplitz matrix per frequency. Their exact solves miss only how the strips meet."""

    def __init__(self, shape: tuple[int, ...], frame: tuple[int, ...], weights: Array) -> None:
        self.shape, self.frame, self.weights = shape, frame, weights
        self.outside = np.ones(shape, bool)
        self.outside[: frame[0], : frame[1]] = False
        response = scipy.fft.irfft2(weights, shape, workers=thread_count())
        self.inverses = [
            _strip_inverse(response, shape[0] - frame[0]),
            _strip_inverse(response.T, shape[1] - frame[1]),
        ]

    def weigh(self, plane: Array) -> Array:
        spectrum = scipy.fft.rfft2(plane, workers=thread_count())
        spectrum *= self.weights
        return scipy.fft.irfft2(spectrum, self.shape, overwrite_x=True, workers=thread_count())

    def spread(self, values: Array) -> Array:
        plane = np.zeros(self.shape)
        plane[self.outside] = values
        return plane

    def precondition(self, residual: Array) -> Array:
        given, solved = self.spread(residual), np.zeros(self.shape)
        for source, target, start, inverse in zip(
            (given, given.T), (solved, solved.T), self.frame, self.inverses, strict=True
        ):
            spectrum = scipy.fft.rfft(source[start:]).T
            bands = inverse @ _in_bands(spectrum, spectrum.shape[1]).swapaxes(1, 2)
            spectrum = bands.swapaxes(1, 2).reshape(-1, spectrum.shape[1])[: len(spectrum)]
            target[start:] += scipy.fft.irfft(spectrum.T, source.shape[1])
        return solved[self.outside]


def _strip_inverse(response: Array, depth: int) -> Array:
    """Invert W on a strip of `depth` rows: one matrix for each band of frequencies along them."""
    lags = scipy.fft.rfft(response[np.arange(1 - depth, depth)]).T
    lags = _in_bands(lags, depth).mean(axis=1)
    return np.linalg.inv(lags[:, np.subtract.outer(np.arange(depth), np.arange(depth)) + depth - 1])


def _in_bands(rows: Array, depth: int) -> Array:
    """Group the rows, one for each frequency, into bands that are as narrow as memory allows."""
    width = math.ceil(len(rows) * depth**2 / MOST_ENTRIES)
    return np.pad(rows, [(0, -len(rows) % width), (0, 0)], "edge").reshape(-1, width, rows.shape[1])
