"""The power spectrum of noise, and its separation from that of texture.

Demosaicing, resizing and compression blur a sensor's white noise, so its power levels off towards
low frequencies. That of a scene keeps rising, as a power law. So the power measured in the
smoothest blocks is fitted as white + blurred·exp(−(f/width)²) + texture·f^(−slope).

The constants for camera noise were chosen on CC15, on simulated noise and on clean images (see
docs/benchmarks.md). Frequencies and spectral widths are in cycles per pixel.
"""

import dataclasses
import functools
import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import RELATIVE_FLOOR

# The fit
WIDTHS = np.geomspace(0.06, 0.375, 15)  # the candidate widths of the blurred part
SLOPES = (2, 2.5, 3, 3.5, 4)  # the candidate exponents of the texture's power law
MIN_WIDTH_IN_RINGS = 1.9  # blocks resolve widths from this multiple of their lowest frequency on
FULL_WEIGHT_FREQUENCY = 1 / 8  # higher rings are many and similar, so they get less weight
SHARPNESS = 2.0  # a fit with 50 % more misfit than the best has 1/e of its weight
COARSE_FREQUENCY = 1 / 16  # the frequency at which noise and texture are compared

# Noise counts as blurred if its power at the first frequency exceeds this multiple of the second's.
BLURRED_POWER_RATIO = 3.0
BLURRED_TEST_FREQUENCIES = (1 / 8, 2 / 3)

PERIOD = 128  # the period of the autocovariance in pixels, far beyond its support

FINE_GRAIN_WIDTHS = (0.15, 0.17)
"""The widths between which grain goes from coarse, like grass or gravel, to fine, like a sensor."""

# Ranges of the amplitude ratio of grain to texture, over which confidence increases from 0 to 1
DOMINANT_RATIOS = (1.5, 2.2)  # that the grain dominates the texture
DOMINANT_FINE_RATIOS = (1.05, 1.5)  # the same, for fine grain
VISIBLE_RATIOS = (0.2, 0.45)  # that the grain is visible


@dataclass(frozen=True)
class NoiseSpectrum:
    """Isotropic noise of power white + blurred·exp(−(f/width)²), at f cycles per pixel."""

    white: float
    blurred: float = 0.0
    width: float = 1.0

    texture: float = 0.0
    """The power of the scene at `COARSE_FREQUENCY`, in the blocks that were measured."""

    @classmethod
    def fit(cls, frequencies: Array, power: Array, widths: Array = WIDTHS) -> Self:
        """Fit by least squares on relative errors, over a grid of widths and slopes.

        Quite different fits can be nearly as good as the best, so they are averaged.
        """
        scale = float(power.max())
        if not scale:
            return cls(0.0)
        power = np.maximum(power / scale, RELATIVE_FLOOR)
        weights = 1 / np.sqrt(np.maximum(frequencies, FULL_WEIGHT_FREQUENCY))
        resolved = widths[widths >= min(MIN_WIDTH_IN_RINGS * frequencies[0], widths[-1])]
        fits = []
        for width, slope in itertools.product(resolved, SLOPES):
            components = [
                np.ones_like(power),
                np.exp(-((frequencies / width) ** 2)),
                (COARSE_FREQUENCY / frequencies) ** slope,
            ]
            coefficients, misfit = scipy.optimize.nnls((components * (weights / power)).T, weights)
            fits.append((misfit**2, *np.sqrt(scale * coefficients), width))
        misfits = np.array(fits)[:, 0]
        likelihoods = np.exp(-SHARPNESS * (misfits / (misfits.min() + RELATIVE_FLOOR) - 1))
        _, white, blurred, texture, width = np.average(fits, axis=0, weights=likelihoods).tolist()
        return cls(white**2, blurred**2, width, texture**2)

    def __call__(self, frequencies: Array | float) -> Array:
        """Return the power at these frequencies."""
        return self.white + self.blurred * np.exp(-np.square(frequencies / np.float64(self.width)))

    def __mul__(self, factor: float) -> Self:
        """Scale the noise's power."""
        return dataclasses.replace(self, white=factor * self.white, blurred=factor * self.blurred)

    @property
    def is_blurred(self) -> bool:
        """Whether the noise is far enough from white to need separate treatment."""
        low, high = BLURRED_TEST_FREQUENCIES
        return bool(self(low) > BLURRED_POWER_RATIO * self(high))

    @functools.cached_property
    def autocovariance(self) -> Array:
        """The covariance of two pixels, indexed by their offset modulo `PERIOD`."""
        frequencies = np.fft.fftfreq(PERIOD)
        return np.fft.ifft2(self(np.hypot(frequencies[:, np.newaxis], frequencies))).real

    def variance(self) -> float:
        """Return the variance of one pixel."""
        profile = np.exp(-((np.fft.fftfreq(PERIOD) / self.width) ** 2))
        return self.white + self.blurred * profile.mean() ** 2

    def discount_texture(self, expected: float, *, any_width: bool = False) -> Self:
        """Reduce the blurred part to the amount that can be attributed to noise.

        That is all of it if it dominates the texture. If it is merely visible, it must be as fine
        as a sensor's grain, unless `any_width` is set, and is limited to the `expected` power.
        """
        ratio = np.sqrt(self.blurred / self.texture) if self.texture else np.inf
        fineness = np.interp(self.width, FINE_GRAIN_WIDTHS, (0, 1))
        dominance = max(
            np.interp(ratio, DOMINANT_RATIOS, (0, 1)),
            np.interp(ratio, DOMINANT_FINE_RATIOS, (0, fineness)),
        )
        visibility = np.interp(ratio, VISIBLE_RATIOS, (0, 1 if any_width else fineness))
        blurred = max(dominance * self.blurred, min(visibility * self.blurred, expected))
        return dataclasses.replace(self, blurred=float(blurred))
