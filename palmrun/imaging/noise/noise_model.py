"""The model of an image's noise."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.ndimage import uniform_filter

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import are_correlated
from palmrun.imaging.noise.photons import PhotonNoise
from palmrun.imaging.noise.spectrum import NoiseSpectrum

BRIGHTNESS_WINDOW = 7  # the side of the box filter that gives the local brightness, in pixels
MAX_COMMON_SIGMA_RATIO = 1.25  # a description lists the bands' sigmas if they differ by more
MAX_LISTED_BANDS = 4  # with more bands, the description gives a range of noise levels


@dataclass(frozen=True)
class NoiseModel:
    """Gaussian noise that is independent between certain linear combinations of the bands."""

    axes: Array
    """Those combinations, as orthonormal rows."""

    spectra: tuple[NoiseSpectrum, ...]
    """One for each axis."""

    levels: tuple[Array, Array] | None = None
    """Brightnesses, and the factors on the variance there. None if the variance is constant."""

    photons: tuple[PhotonNoise, ...] = ()
    """One for each band, or none. If given, the spectra describe the noise after the transforms."""

    @classmethod
    def white(cls, sigma: float, bands: int) -> Self:
        """Return white noise of one level in all bands."""
        return cls(np.eye(bands), (NoiseSpectrum(sigma**2),) * bands)

    def __mul__(self, factor: float) -> Self:
        """Scale the noise's amplitude."""
        return dataclasses.replace(
            self, spectra=tuple(spectrum * factor**2 for spectrum in self.spectra)
        )

    @property
    def is_blurred(self) -> bool:
        """Whether the noise is correlated between pixels."""
        return any(spectrum.blurred for spectrum in self.spectra)

    @property
    def has_correlated_bands(self) -> bool:
        """Whether the noise is correlated between bands."""
        return are_correlated(self.axes.T * self.variances @ self.axes)

    @property
    def variances(self) -> Array:
        """The variance along each axis, where the level is 1."""
        return np.array([spectrum.variance() for spectrum in self.spectra])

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
            pairs = zip(self.photons, means, strict=True)
            variances = [band.gain * mean + band.offset for band, mean in pairs]
            return np.sqrt(np.maximum(variances, 0))
        level = self.level(planes)
        factor = 1.0 if level is None else level.mean(dtype=np.float64)
        return np.sqrt(factor * self.variances @ self.axes**2)

    def describe(self, sigmas: Array) -> str:
        """Return a one-line description of the noise, given its `sigmas`."""
        if not sigmas.any():
            return "no noise"
        sigma = f"sigma {math.sqrt(np.mean(sigmas**2)):.3g}"
        if sigmas.max() > MAX_COMMON_SIGMA_RATIO * sigmas.min():
            sigma = f"sigma {_format_bands(sigmas)}"
        if self.photons:
            gains, offsets = np.transpose([(band.gain, band.offset) for band in self.photons])
            line = f"gain {_format_bands(gains)}, offset {_format_bands(offsets)}"
            return f"photon noise of {sigma}, {line}"
        correlated = []
        if self.is_blurred:
            correlated.append("pixels")
        if self.has_correlated_bands:
            correlated.append("channels")
        if correlated:
            text = f"coloured noise of {sigma}, correlated between {' and '.join(correlated)}"
        else:
            text = f"white noise of {sigma}"
        if self.levels is not None:
            _, factors = self.levels
            text += f", varying {math.sqrt(factors.max() / factors.min()):.1f}-fold with brightness"
        return text


def _format_bands(values: Array) -> str:
    if len(values) > MAX_LISTED_BANDS:
        return f"{values.min():.3g} to {values.max():.3g}"
    return "/".join(f"{value:.3g}" for value in values)
