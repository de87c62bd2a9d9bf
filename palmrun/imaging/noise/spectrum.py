"""The power spectrum of noise, and how it is told from that of texture.

Demosaicing, resizing and compression blur a sensor's white noise, so its power levels off towards
low frequencies. That of a scene keeps rising, as a power law. So the power measured in the
smoothest blocks is fitted as white + blurred·exp(−(f/width)²) + texture·f^(−slope).
"""

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from palmrun.core.arrays import Array

WIDTHS = np.geomspace(0.06, 0.375, 15)
SLOPES = (2, 2.5, 3, 3.5, 4)
SHARPNESS = 2.0  # a fit with 50 % more misfit than the best counts 1/e as much
COARSE = 1 / 16  # the frequency at which noise and texture are compared
BLURRED_FROM = 3.0  # the ratio of power, at 1/8 and 2/3 cycles a pixel, where white noise ends
PERIOD = 128  # of the autocovariance, far beyond its reach

FINE_GRAIN = (0.15, 0.17)
"""Widths between which grain goes from coarse, as grass or gravel is, to fine, as a sensor's is."""

CLEAR, CLEAR_IF_FINE, VISIBLE = (1.5, 2.2), (1.05, 1.5), (0.2, 0.45)
"""Ratios of amplitude, grain to texture, over which a grain comes to count as each."""


@dataclass(frozen=True)
class NoiseSpectrum:
    """Isotropic noise of power white + blurred·exp(−(f/width)²), at f cycles per pixel."""

    white: float
    blurred: float = 0.0
    width: float = 1.0

    texture: float = 0.0
    """The power of the scene at `COARSE`, in the blocks that were measured."""

    @classmethod
    def fit(cls, frequencies: Array, power: Array, widths: Array = WIDTHS) -> Self:
        """Fit by least squares on relative errors, over a grid of widths and slopes.

        Quite different fits can be nearly as good as the best, so they are averaged.
        """
        if not (scale := float(power.max())):
            return cls(0.0)
        power = np.maximum(power / scale, 1e-12)
        trust = 1 / np.sqrt(np.maximum(frequencies, 1 / 8))  # outer rings are many, and alike
        fits = []
        resolved = widths[widths >= min(1.9 * frequencies[0], widths[-1])]
        for width, slope in itertools.product(resolved, SLOPES):
            shapes = [
                power**0,
                np.exp(-((frequencies / width) ** 2)),
                (COARSE / frequencies) ** slope,
            ]
            parts, misfit = scipy.optimize.nnls((shapes * (trust / power)).T, trust)
            fits.append((misfit**2, *np.sqrt(scale * parts), width))
        misfits = np.array(fits)[:, 0]
        likelihoods = np.exp(-SHARPNESS * (misfits / (misfits.min() + 1e-12) - 1))
        _, white, blurred, texture, width = np.average(fits, axis=0, weights=likelihoods).tolist()
        return cls(white**2, blurred**2, width, texture**2)

    def __call__(self, frequencies: Array | float) -> Array:
        """Return the power at these frequencies."""
        return self.white + self.blurred * np.exp(-np.square(frequencies / np.float64(self.width)))

    def __mul__(self, factor: float) -> Self:
        return dataclasses.replace(self, white=factor * self.white, blurred=factor * self.blurred)

    @property
    def is_blurred(self) -> bool:
        """Whether the noise is far enough from white to need a treatment of its own."""
        return bool(self(1 / 8) > BLURRED_FROM * self(2 / 3))

    @functools.cached_property
    def autocovariance(self) -> Array:
        """The covariance of two pixels by their offset, which is taken modulo `PERIOD`."""
        line = np.fft.fftfreq(PERIOD)
        return np.fft.ifft2(self(np.hypot(line[:, np.newaxis], line))).real

    def variance(self) -> float:
        """Return the variance of one pixel."""
        return (
            self.white
            + self.blurred * np.exp(-((np.fft.fftfreq(PERIOD) / self.width) ** 2)).mean() ** 2
        )

    def credible(self, expected: float, *, any_width: bool = False) -> Self:
        """Keep as much of the blurred part as can be believed to be noise.

        That is all of it if it stands clear of the texture. If it is merely visible, it must be as
        fine as a sensor's grain, unless `any_width`, and counts up to the power that is `expected`.
        """
        ratio = np.sqrt(self.blurred / self.texture) if self.texture else np.inf
        fine = np.interp(self.width, FINE_GRAIN, (0, 1))
        clear = max(np.interp(ratio, CLEAR, (0, 1)), np.interp(ratio, CLEAR_IF_FINE, (0, fine)))
        visible = np.interp(ratio, VISIBLE, (0, 1 if any_width else fine))
        blurred = max(clear * self.blurred, min(visible * self.blurred, expected))
        return dataclasses.replace(self, blurred=float(blurred))
