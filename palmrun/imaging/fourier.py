"""Real 2-D FFTs, and periodic convolutions in the Fourier domain.

The symbol of a periodic convolution is the array of its eigenvalues, on the half-spectrum of
`rfft2`. For a blur, it is the optical transfer function.
"""

from typing import Any

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array
from palmrun.jit.threads import thread_count

MIN_THREADED_PIXELS = 1 << 18  # on a smaller `FourierGrid`, a second thread slows a transform


def forward_fft(planes: Array, *, norm: str = "backward", workers: int | None = None) -> Array:
    """Return the half-spectrum over the last two axes. By default it uses every thread."""
    return scipy.fft.rfft2(planes, norm=norm, workers=workers or thread_count())


def inverse_fft(
    spectra: Array, shape: tuple[int, ...], *, norm: str = "backward", workers: int | None = None
) -> Array:
    """Invert `forward_fft` for planes of this shape. It may overwrite `spectra`."""
    workers = workers or thread_count()
    return scipy.fft.irfft2(spectra, shape, norm=norm, overwrite_x=True, workers=workers)


def apply_symbol(planes: Array, symbol: Array, *, workers: int | None = None) -> Array:
    """Apply the periodic convolution that has this symbol."""
    spectra = forward_fft(planes, workers=workers)
    spectra *= symbol
    return inverse_fft(spectra, planes.shape[-2:], workers=workers)


def padded_length(length: int, margin: int, *, real: bool = True) -> int:
    """Return the smallest fast FFT length that adds at least `margin`, or `length` if that is 0.

    `real` is as in `scipy.fft.next_fast_len`. Without it, more lengths count as fast.
    """
    if not margin:
        return length
    return scipy.fft.next_fast_len(length + margin, real=real)


def blur_symbol(psf: Array, shape: tuple[int, ...], *, workers: int | None = None) -> Array:
    """Return the symbol of the periodic blur of an image of this shape."""
    height, width = psf.shape
    rows = np.zeros((height, shape[1]))
    rows[:, np.arange(width) - width // 2] = psf
    row_spectra = np.zeros((shape[0], shape[1] // 2 + 1), complex)
    row_spectra[np.arange(height) - height // 2] = scipy.fft.rfft(rows)
    return scipy.fft.fft(row_spectra, axis=0, overwrite_x=True, workers=workers or thread_count())


def laplacian_symbol(shape: tuple[int, ...]) -> Array:
    """Return the symbol of ∇ᵀ∇, the negative Laplacian, for periodic forward differences ∇."""
    vertical = np.sin(np.pi * scipy.fft.fftfreq(shape[0])) ** 2
    horizontal = np.sin(np.pi * scipy.fft.rfftfreq(shape[1])) ** 2
    return 4 * np.add.outer(vertical, horizontal)


class FourierGrid:
    """A float32 grid that holds an image and a margin around it, and on which a blur is periodic.

    Parameters
    ----------
    image_shape : tuple of int
    margin : int
        The least number of pixels to add along each axis. With 0, the image itself is periodic.
    threaded : bool, default=True
        Whether a large transform uses every thread.

    Attributes
    ----------
    shape : tuple of int
        The last two axes of the arrays on the grid.
    padding : list of pairs
        The margin before and after the image, along each axis.
    inside : tuple
        The index that selects the image from an array on the grid.
    """

    def __init__(self, image_shape: tuple[int, ...], margin: int, *, threaded: bool = True) -> None:
        self.shape = tuple(padded_length(length, margin) for length in image_shape)
        before = margin // 2
        self.padding = [
            (before, padded - length - before)
            for padded, length in zip(self.shape, image_shape, strict=True)
        ]
        self.inside: Any = (..., *(slice(before, before + length) for length in image_shape))
        is_large = self.shape[0] * self.shape[1] > MIN_THREADED_PIXELS
        self._workers = thread_count() if threaded and is_large else 1

    def pad(self, planes: Array, *, mirror: bool = True) -> Array:
        """Return the planes with a margin that mirrors them, or else is zero."""
        padding = [(0, 0)] * (planes.ndim - 2) + self.padding
        return np.pad(planes.astype(np.float32), padding, "symmetric" if mirror else "constant")

    def fft(self, planes: Array) -> Array:
        return forward_fft(planes, workers=self._workers)

    def inverse_fft(self, spectra: Array) -> Array:
        """Invert `fft`. It may overwrite `spectra`."""
        return inverse_fft(spectra, self.shape, workers=self._workers)

    def apply_symbol(self, planes: Array, symbol: Array) -> Array:
        return apply_symbol(planes, symbol, workers=self._workers)

    def blur_symbol(self, psf: Array) -> Array:
        return blur_symbol(psf, self.shape, workers=self._workers).astype(np.complex64)

    def laplacian_symbol(self) -> Array:
        return laplacian_symbol(self.shape).astype(np.float32)
