"""Open boundary conditions for deblurring a photo, which is not periodic.

The blurred image gets a margin below and to its right, which wraps round to its other two sides.
Nothing was observed there, so the margin takes the values that minimise the optimal value of the
periodic problem. That problem's minimiser then fits the observed pixels only.

The optimal value is bᵀWb, where W has the symbol ρd / (|h|² + ρd). Here h is the symbol of the blur
and d is that of DᵀD.
"""

import math

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array, inner
from palmrun.imaging.conjugate_gradients import run_conjugate_gradients
from palmrun.imaging.fourier import apply_symbol, inverse_fft, padded_length

BORDER_GAP = 16  # pixels between opposite borders, beyond the extent of the PSF
TOLERANCE = 1e-4  # on the squared error in W's norm, as a fraction of the margin's own noise
MAX_CG_STEPS = 100
MIN_RIDGE = 1e-12  # below it, rounding makes W singular
# Bounds a strip's inverses, which grow as the square of the PSF's side.
MAX_INVERSE_ENTRIES = 1 << 23


def add_margin(planes: Array, psf_shape: tuple[int, ...]) -> Array:
    """Return the planes with a margin that is a linear ramp between opposite borders."""
    for axis, psf_side in zip((1, 2), psf_shape, strict=True):
        length = planes.shape[axis]
        margin = padded_length(length, psf_side - 1 + BORDER_GAP, real=False) - length
        ramp = np.expand_dims(np.arange(1, margin + 1) / (margin + 1), (0, 3 - axis))
        first = planes.take([0], axis)
        last = planes.take([-1], axis)
        planes = np.concatenate([planes, last + ramp * (first - last)], axis)
    return planes


def fill_margin(planes: Array, image_shape: tuple[int, ...], weights: Array) -> None:
    """Set the pixels beyond `image_shape` to the minimiser of bᵀWb. `weights` is W's symbol."""
    system = _MarginSystem(planes.shape[1:], image_shape, weights)
    for plane in planes:
        weighted = apply_symbol(plane, weights)
        margin = plane[system.is_margin]
        run_conjugate_gradients(
            margin,
            -weighted[system.is_margin],
            system.apply_matrix,
            MAX_CG_STEPS,
            precondition=system.precondition,
            tolerance=TOLERANCE * inner(plane, weighted) * system.is_margin.mean(),
        )
        plane[system.is_margin] = margin


class _MarginSystem:
    """W restricted to the margin, and a preconditioner for it.

    Each of the margin's two strips is periodic along its length, so W on one strip is a small
    Toeplitz matrix for each frequency. The preconditioner solves both strips exactly, and ignores
    only their coupling.
    """

    def __init__(
        self, shape: tuple[int, ...], image_shape: tuple[int, ...], weights: Array
    ) -> None:
        self.shape = shape
        self.image_shape = image_shape
        self.weights = weights
        self.is_margin = np.ones(shape, bool)
        self.is_margin[: image_shape[0], : image_shape[1]] = False
        impulse_response = inverse_fft(weights.astype(complex), shape)
        self.inverses = [
            _invert_strip(impulse_response, shape[0] - image_shape[0]),
            _invert_strip(impulse_response.T, shape[1] - image_shape[1]),
        ]

    def apply_matrix(self, margin: Array) -> Array:
        return apply_symbol(self._embed(margin), self.weights)[self.is_margin]

    def precondition(self, residual: Array) -> Array:
        embedded = self._embed(residual)
        solution = np.zeros(self.shape)
        sources = embedded, embedded.T
        targets = solution, solution.T
        for source, target, start, inverse in zip(
            sources, targets, self.image_shape, self.inverses, strict=True
        ):
            spectrum = scipy.fft.rfft(source[start:]).T
            frequencies, depth = spectrum.shape
            bands = inverse @ _group_into_bands(spectrum, depth).swapaxes(1, 2)
            spectrum = bands.swapaxes(1, 2).reshape(-1, depth)[:frequencies]
            target[start:] += scipy.fft.irfft(spectrum.T, source.shape[1])
        return solution[self.is_margin]

    def _embed(self, margin: Array) -> Array:
        """Return a plane that has these values in the margin, and zeros elsewhere."""
        plane = np.zeros(self.shape)
        plane[self.is_margin] = margin
        return plane


def _invert_strip(impulse_response: Array, depth: int) -> Array:
    """Invert W on a strip of `depth` rows: one matrix for each band of frequencies along them."""
    lags = scipy.fft.rfft(impulse_response[np.arange(1 - depth, depth)]).T
    lags = _group_into_bands(lags, depth).mean(axis=1)
    toeplitz_index = np.subtract.outer(np.arange(depth), np.arange(depth)) + depth - 1
    return np.linalg.inv(lags[:, toeplitz_index])


def _group_into_bands(rows: Array, depth: int) -> Array:
    """Group the rows, one for each frequency, into bands that are as narrow as memory allows."""
    width = math.ceil(len(rows) * depth**2 / MAX_INVERSE_ENTRIES)
    padded = np.pad(rows, [(0, -len(rows) % width), (0, 0)], "edge")
    return padded.reshape(-1, width, rows.shape[1])
