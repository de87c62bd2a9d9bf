"""Photon noise, whose variance is gain·mean + offset, and its variance-stabilising transform."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import RELATIVE_FLOOR, TINY, DctBlocks, split_into_bins

# Selection of flat blocks. Frequencies are in cycles per pixel.
NOISE_FREQUENCY = 0.33  # above this frequency, smooth blocks contain only noise
TEXTURE_FREQUENCY = 0.1  # texture is measured between this frequency and that one
MAX_FLAT_RATIO = 1.5  # a flat block's power there is at most this multiple of its noise power
MIN_FLAT_FRACTION = 0.15  # at least this fraction of the blocks is treated as flat
BRIGHTNESS_BINS = 16  # each gives one point to the fit
MIN_BIN_FRACTION = 1 / 8  # a bin needs this fraction of `DctBlocks.min_count` blocks

# The fit, by iteratively reweighted least squares
FIT_ITERATIONS = 10
MIN_START_FRACTION = 0.25  # the first weights assume at least this fraction of the median variance
OUTLIER_SCALE = 0.1  # the error in log variance beyond which a bin is downweighted
MIN_INTERCEPT_FRACTION = 0.1  # the darkest bin's fitted variance, relative to the smallest measured
MIN_SLOPE_FRACTION = 1e-3  # relative to the intercept; the transform is then nearly linear

# The conditions under which photon noise is evident
MIN_EVIDENT_BINS = 3
MIN_EVIDENT_SLOPE = 1.5  # the increase in variance over the range, relative to the intercept
EVIDENT_FRACTION = 0.7  # this weighted fraction of the bins must be near the line
MAX_EVIDENT_ERROR = 0.15  # which means within this error in log variance

ZERO_COUNT_TRANSFORM = 2 * math.sqrt(3 / 8)  # the Anscombe transform of zero photons


@dataclass(frozen=True)
class PhotonNoise:
    """The noise of one band. The offset includes both the read noise and the black level."""

    gain: float
    offset: float

    is_evident: bool = True
    """Whether the band has white noise whose variance clearly increases along this line."""

    @classmethod
    def fit(cls, blocks: DctBlocks) -> list[Self]:
        """Fit each band's variance against its mean, over the blocks with only white noise."""
        noise_powers = blocks.power_between(NOISE_FREQUENCY, 1)
        texture_powers = blocks.power_between(TEXTURE_FREQUENCY, NOISE_FREQUENCY)
        min_bin_size = MIN_BIN_FRACTION * blocks.min_count
        return [
            cls._fit_band(means, noise, texture, min_bin_size)
            for means, noise, texture in zip(
                blocks.means.T, noise_powers.T, texture_powers.T, strict=True
            )
        ]

    @classmethod
    def _fit_band(
        cls, means: Array, variances: Array, texture_powers: Array, min_bin_size: float
    ) -> Self:
        """Fit one band, given one value of each array for each block."""
        ratios = texture_powers / np.maximum(variances, TINY)
        low_ratio = np.quantile(ratios, MIN_FLAT_FRACTION)
        is_flat = ratios <= max(MAX_FLAT_RATIO, low_ratio)
        means = means[is_flat]
        variances = variances[is_flat]
        bins = split_into_bins(means, BRIGHTNESS_BINS)
        bins = [members for members in bins if len(members) >= min_bin_size]
        if not bins:
            bins = [np.arange(len(means))]
        points = [
            (means[members].mean(), np.median(variances[members]), len(members)) for members in bins
        ]
        line = cls._fit_line(*np.transpose(points))
        is_white = bool(low_ratio < MAX_FLAT_RATIO)
        return dataclasses.replace(line, is_evident=line.is_evident and is_white)

    @classmethod
    def _fit_line(cls, means: Array, variances: Array, counts: Array) -> Self:
        """Fit a line on relative errors, and downweight outliers such as texture or a flat bar."""
        variances = np.maximum(variances, RELATIVE_FLOOR * variances.max() + TINY)
        count_weights = np.sqrt(np.minimum(counts, np.median(counts)))
        span = np.ptp(means) or 1.0
        design = np.stack([(means - means[0]) / span, np.ones_like(means)], axis=1)
        fitted = np.maximum(variances, MIN_START_FRACTION * np.median(variances))
        errors = np.zeros_like(means)
        for _ in range(FIT_ITERATIONS):
            weights = count_weights / fitted / np.hypot(1, errors / OUTLIER_SCALE)
            slope, intercept = np.linalg.lstsq(design * weights[:, None], variances * weights)[0]
            intercept = max(intercept, MIN_INTERCEPT_FRACTION * variances.min())
            slope = max(slope, MIN_SLOPE_FRACTION * intercept)
            fitted = design @ (slope, intercept)
            errors = np.log(variances / fitted)
        # Sparse bright bins are mostly texture, so a bin counts as much as it does in the fit.
        is_near = np.abs(errors) < MAX_EVIDENT_ERROR
        is_evident = (
            len(means) >= MIN_EVIDENT_BINS
            and slope > MIN_EVIDENT_SLOPE * intercept
            and np.average(is_near, weights=count_weights) >= EVIDENT_FRACTION
        )
        gain = float(slope / span)
        return cls(gain, float(intercept - gain * means[0]), bool(is_evident))

    def transform(self, values: Array) -> Array:
        """Return the generalised Anscombe transform, in which the noise has variance 1."""
        counts = values.astype(np.float64) / self.gain + self.offset / self.gain**2
        return 2 * np.sqrt(np.maximum(counts + 3 / 8, 0))

    def inverse_transform(self, transformed: Array) -> Array:
        """Return the values whose transforms have these means.

        This is Mäkitalo and Foi's closed form for the exact unbiased inverse. The algebraic inverse
        would be a quarter of a photon too dark.
        """
        d = np.maximum(transformed, ZERO_COUNT_TRANSFORM, dtype=np.float64)
        root = math.sqrt(3 / 2)
        counts = d * d / 4 - 1 / 8 + (root / 4 + (5 * root / 8 / d - 11 / 8) / d) / d
        return self.gain * counts - self.offset / self.gain
