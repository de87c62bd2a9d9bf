"""A picture inside a margin, on which a blur is periodic. All of it is in float32."""

from typing import Any

import numpy as np
import scipy.fft
import scipy.linalg

from palmrun.core.arrays import Array
from palmrun.jit.threads import thread_count

THREADED = 1 << 18  # pixels, under which a second thread slows a transform


class FourierGrid:
    """The last two axes of its arrays have `shape`, of which the picture takes `inside`."""

    def __init__(self, picture: tuple[int, ...], margin: int) -> None:
        """With no margin, the picture itself is periodic."""
        sides = [scipy.fft.next_fast_len(n + margin, real=True) if margin else n for n in picture]
        self.shape, first = tuple(sides), margin // 2
        self.pads = [(first, side - n - first) for side, n in zip(sides, picture, strict=True)]
        self.inside: Any = (..., *(slice(first, first + n) for n in picture))
        self.workers = thread_count() if sides[0] * sides[1] > THREADED else 1

    def padded(self, planes: Array, *, mirror: bool = True) -> Array:
        """Return the planes with a margin that mirrors them, or else is zero."""
        pads = [(0, 0)] * (planes.ndim - 2) + self.pads
        return np.pad(planes.astype(np.float32), pads, "symmetric" if mirror else "constant")

    def forward(self, planes: Array) -> Array:
        return scipy.fft.rfft2(planes, workers=self.workers)

    def back(self, spectra: Array) -> Array:
        """Invert `forward`, and overwrite its argument."""
        return scipy.fft.irfft2(spectra, self.shape, overwrite_x=True, workers=self.workers)

    def filtered(self, planes: Array, symbol: Array) -> Array:
        spectra = self.forward(planes)
        spectra *= symbol
        return self.back(spectra)

    def symbol(self, kernel: Array) -> Array:
        return blur_symbol(kernel, self.shape).astype(np.complex64)

    def roughness(self) -> Array:
        """Return the symbol of ∇ᵀ∇."""
        down, across = scipy.fft.fftfreq(self.shape[0]), scipy.fft.rfftfreq(self.shape[1])
        return np.add.outer(*(4 * np.sin(np.pi * f) ** 2 for f in (down, across))).astype("f4")


def blur_symbol(kernel: Array, shape: tuple[int, ...]) -> Array:
    """Return the eigenvalues of the periodic blur, on the half-spectrum of `rfft2`."""
    (height, width), workers = kernel.shape, thread_count()
    rows = np.zeros((height, shape[1]))
    rows[:, np.arange(width) - width // 2] = kernel
    spread = np.zeros((shape[0], shape[1] // 2 + 1), complex)
    spread[np.arange(height) - height // 2] = scipy.fft.rfft(rows)
    return scipy.fft.fft(spread, axis=0, overwrite_x=True, workers=workers)
