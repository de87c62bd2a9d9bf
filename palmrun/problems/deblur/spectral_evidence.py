"""The likelihood of a PSF from a photo's power spectrum alone.

A blur multiplies the spectrum by the PSF's, whose valleys form a pattern that scenes do not have.
The model is Gaussian: the sharp gradients have a flat spectrum along each direction, with a level
of its own, and the noise is white. It ignores phase, on which the edge-based estimate rests, and so
is largely independent evidence for that estimate. It favours too wide a path on a soft scene.

References
----------
A. Goldstein and R. Fattal, "Blur-kernel estimation from spectral irregularities", ECCV 2012.
"""

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array
from palmrun.imaging import fourier

DIRECTIONS = 24
TAPERED_FRACTION = 0.15  # of each side of the window, at each end
MIN_ROUGHNESS = 0.002  # lower frequencies are left out
LOG_NOISE_RATIOS = np.arange(-14, 5, 0.1)  # the grid for the noise's power over the scene's
LOG_GAIN_STEP = 0.1  # frequencies are pooled in bins of this width
LOG_GAIN_RANGE = -18, 7


class GradientSpectrum:
    """The periodogram of a grey image's gradients."""

    def __init__(self, grey: Array) -> None:
        gradients = np.array([np.diff(grey, axis=0)[:, 1:], np.diff(grey, axis=1)[1:]])
        window = np.outer(*map(_taper, gradients.shape[1:])).astype(np.float32)
        self._shape = tuple(scipy.fft.next_fast_len(side, real=True) for side in grey.shape)
        spectra = scipy.fft.rfft2(gradients * window, self._shape)
        roughness = fourier.laplacian_symbol(self._shape)
        self._is_used = roughness > MIN_ROUGHNESS
        self._roughness = roughness[self._is_used]
        power = np.sum(spectra.real**2 + spectra.imag**2, axis=0)[self._is_used]
        self._power = power / self._roughness + 1e-20  # that of the image itself
        vertical = scipy.fft.fftfreq(self._shape[0])[:, np.newaxis]
        angles = np.arctan2(vertical, scipy.fft.rfftfreq(self._shape[1]))[self._is_used]
        self._directions = np.round(DIRECTIONS * angles / np.pi).astype(int) % DIRECTIONS
        self._sharp_deviance = self._deviance(np.ones_like(self._roughness))

    def evidence(self, psf: Array) -> float:
        """Return twice the log-likelihood ratio of this blur to no blur, per pixel."""
        symbol = fourier.blur_symbol(psf, self._shape, workers=1)[self._is_used]
        return self._sharp_deviance - self._deviance(symbol.real**2 + symbol.imag**2)

    def _deviance(self, gains: Array) -> float:
        """Return −2·log-likelihood per pixel, at the best noise level and scene levels."""
        low, high = LOG_GAIN_RANGE
        log_gains = np.log(gains / self._roughness + 1e-30).clip(low, high)
        bins = ((log_gains - low) / LOG_GAIN_STEP + 0.5).astype(int)
        centres = np.arange(low, high + 2 * LOG_GAIN_STEP, LOG_GAIN_STEP)
        cells = self._directions * len(centres) + bins
        power, counts = (
            np.bincount(cells, weights, DIRECTIONS * len(centres)).reshape(DIRECTIONS, -1)
            for weights in (self._power, None)
        )
        is_present = counts.any(axis=1)
        direction_counts = counts[is_present].sum(axis=1)
        variances = np.add.outer(np.exp(centres), np.exp(LOG_NOISE_RATIOS))
        levels = power[is_present] @ (1 / variances) / direction_counts[:, np.newaxis]
        deviances = direction_counts @ np.log(levels) + counts.sum(axis=0) @ np.log(variances)
        return float(deviances.min()) / len(gains)


def _taper(length: int) -> Array:
    """Return a Tukey window."""
    position = (np.arange(length) + 0.5) / length
    distance = np.minimum(np.minimum(position, 1 - position) / TAPERED_FRACTION, 1)
    return np.sin(np.pi / 2 * distance) ** 2
