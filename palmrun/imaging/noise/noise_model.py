"""What is known of an image's noise."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import are_correlated
from palmrun.imaging.noise.photons import Photons
from palmrun.imaging.noise.spectrum import NoiseSpectrum

BRIGHTNESS_WINDOW = 7


@dataclass(frozen=True)
class NoiseModel:
    """Gaussian noise that is independent between some combinations of the bands."""

    axes: Array
    """Those combinations, as orthonormal rows."""

    spectra: tuple[NoiseSpectrum, ...]
    """One for each axis."""

    levels: tuple[Array, Array] | None = None
    """Brightnesses, and the factors on the variance there. None: it is the same everywhere."""

    photons: tuple[Photons, ...] = ()
    """One for each band, if the spectra describe the noise that is left after their transforms."""

    @classmethod
    def white(cls, sigma: float, bands: int) -> Self:
        """Return white noise of one level in all bands."""
        return cls(np.eye(bands), (NoiseSpectrum(sigma**2),) * bands)

    def __mul__(self, factor: float) -> Self:
        """Scale the noise's amplitude."""
        return dataclasses.replace(self, spectra=tuple(each * factor**2 for each in self.spectra))

    @property
    def is_blurred(self) -> bool:
        """Whether the noise is correlated between pixels."""
        return any(each.blurred for each in self.spectra)

    @property
    def is_shared(self) -> bool:
        """Whether the noise is correlated between bands."""
        return are_correlated(self.axes.T * self.variances @ self.axes)

    @property
    def variances(self) -> Array:
        """Along each axis, where the level is 1."""
        return np.array([each.variance() for each in self.spectra])

    def level(self, planes: Array) -> Array | None:
        """Return the factor on the variance at each pixel, or None if it is 1 everywhere."""
        if self.levels is None:
            return None
        brightness = uniform_filter(planes.mean(axis=0), BRIGHTNESS_WINDOW)
        return np.interp(brightness, *self.levels).astype(planes.dtype)

    def sigmas(self, planes: Array) -> Array:
        """Return each band's root mean square noise over this image, in the image's units."""
        if self.photons:
            means = planes.mean(axis=(1, 2), dtype=np.float64)
            lines = [p.gain * mean + p.offset for p, mean in zip(self.photons, means, strict=True)]
            return np.sqrt(np.maximum(lines, 0))
        level = self.level(planes)
        factor = 1.0 if level is None else level.mean(dtype=np.float64)
        return np.sqrt(factor * self.variances @ self.axes**2)

    def describe(self, sigmas: Array) -> str:
        """Say in a line what kind of noise this is, given its `sigmas`."""
        if not sigmas.any():
            return "no noise"
        sigma = f"sigma {math.sqrt(np.mean(sigmas**2)):.3g}"
        if sigmas.max() > 1.25 * sigmas.min():
            sigma = f"sigma {_by_band(sigmas)}"
        if self.photons:
            gains, offsets = np.transpose([(each.gain, each.offset) for each in self.photons])
            return f"photon noise of {sigma}, gain {_by_band(gains)}, offset {_by_band(offsets)}"
        between = ["pixels"] * self.is_blurred + ["channels"] * self.is_shared
        text = f"{'coloured' if between else 'white'} noise of {sigma}"
        if between:
            text += f", correlated between {' and '.join(between)}"
        if self.levels is not None:
            text += f", varying {math.sqrt(self.levels[1].max() / self.levels[1].min()):.1f}-fold"
            text += " with brightness"
        return text


def _by_band(values: Array) -> str:
    if len(values) > 4:
        return f"{values.min():.3g} to {values.max():.3g}"
    return "/".join(f"{each:.3g}" for each in values)
