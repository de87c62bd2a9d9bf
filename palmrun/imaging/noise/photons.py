"""Photon noise, whose variance is gain·mean + offset, and the transform that evens it out."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.blocks import DctBlocks, bins

BINS = 16
FINE = 0.33  # above this frequency, smooth blocks hold only noise
FLAT = 1.5  # a flat block's power at lower frequencies is at most this many times that
FLAT_SHARE = 0.15  # of the blocks, the least that are taken for flat
LOWEST = 2 * math.sqrt(3 / 8)  # the transform of no photons


@dataclass(frozen=True)
class Photons:
    """The noise of one band. The offset holds both the read noise and the black level."""

    gain: float
    offset: float

    is_plain: bool = True
    """Whether the band shows white noise that clearly grows along this line."""

    @classmethod
    def fit(cls, blocks: DctBlocks) -> list[Self]:
        """Fit each band's variance against its mean, over the blocks that hold only white noise."""
        fine, coarse = blocks.power_between(FINE, 1), blocks.power_between(0.1, FINE)
        fits = []
        for means, variances, rougher in zip(blocks.means.T, fine.T, coarse.T, strict=True):
            ratios = rougher / np.maximum(variances, 1e-300)
            lowest = np.quantile(ratios, FLAT_SHARE)
            is_flat = ratios <= max(FLAT, lowest)
            means, variances = means[is_flat], variances[is_flat]
            groups = [each for each in bins(means, BINS) if len(each) >= blocks.fewest / 8]
            groups = groups or [np.arange(len(means))]
            points = [(means[g].mean(), np.median(variances[g]), len(g)) for g in groups]
            line = cls._through(*np.transpose(points))
            fits.append(dataclasses.replace(line, is_plain=line.is_plain and lowest < FLAT))
        return fits

    @classmethod
    def _through(cls, means: Array, variances: Array, counts: Array) -> Self:
        """Fit a line on relative errors. Bins far off it, as texture or a bar leaves them, count
        for less and less."""
        variances = np.maximum(variances, 1e-12 * variances.max() + 1e-300)
        trust, span = np.sqrt(np.minimum(counts, np.median(counts))), np.ptp(means) or 1.0
        design = np.stack([(means - means[0]) / span, np.ones_like(means)], axis=1)
        line, errors = np.maximum(variances, np.median(variances) / 4), np.zeros_like(means)
        for _ in range(10):
            weights = trust / line / np.hypot(1, errors / 0.1)
            slope, floor = np.linalg.lstsq(design * weights[:, None], variances * weights)[0]
            floor = max(floor, 0.1 * variances.min())
            slope = max(slope, 1e-3 * floor)  # without photon noise, the transform is linear
            line = design @ (slope, floor)
            errors = np.log(variances / line)
        is_plain = (
            len(means) >= 3 and slope > 1.5 * floor and np.quantile(np.abs(errors), 0.7) < 0.15
        )
        gain = float(slope / span)
        return cls(gain, float(floor - gain * means[0]), bool(is_plain))

    def stabilised(self, values: Array) -> Array:
        """Return the generalised Anscombe transform, in which the noise has variance 1."""
        counts = values.astype(np.float64) / self.gain + self.offset / self.gain**2
        return 2 * np.sqrt(np.maximum(counts + 3 / 8, 0))

    def restored(self, stable: Array) -> Array:
        """Return the values whose transforms have these means.

        This is Mäkitalo and Foi's closed form for the exact unbiased inverse. The algebraic inverse
        would come out a quarter of a photon too dark.
        """
        d, root = np.maximum(stable, LOWEST, dtype=np.float64), math.sqrt(3 / 2)
        counts = d * d / 4 - 1 / 8 + (root / 4 + (5 * root / 8 / d - 11 / 8) / d) / d
        return self.gain * counts - self.offset / self.gain
