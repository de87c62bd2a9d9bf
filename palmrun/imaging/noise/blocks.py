"""Image blocks in the DCT domain, and the selection of the smoothest ones for noise estimation.

The scheme is that of Ponomarenko et al.: select blocks by some coefficients and measure others.
Noise is nearly independent between the two sets, so the selection avoids texture without a bias.
"""

import dataclasses
import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from palmrun.core.arrays import Array

TINY = 1e-300  # a floor that prevents division by zero
RELATIVE_FLOOR = 1e-12  # the same, as a fraction of a typical or the largest value

# Sampling
MAX_BLOCKS = 12_000  # the maximum size of the sample
MIN_BLOCKS = 2000  # its minimum size, if the image has that many positions
MAX_VALUES = 16_000_000  # limits the sample's memory if the image has many bands
POSITIONS_PER_SIDE = 2  # between those limits, one position in this many times the side is sampled
MIN_DISJOINT_BLOCKS = 8  # a measurement covers at least the area of this many disjoint blocks
AMPLE_FACTOR = 4  # a subset can replace the sample if it has this many times `min_count` blocks

# Exclusion of blocks
MIN_VISIBLE_BLOCKS = 200  # if fewer have no hidden pixel, this many with the fewest are kept
MAX_HIDDEN_FRACTION = 0.5  # a block with more hidden pixels is never kept
MAX_CLIPPED_FRACTION = 0.05  # a block with more clipped values is excluded
MIN_UNCLIPPED_QUANTILE = 0.25  # but this fraction of the blocks, the least clipped, is always kept
DRAWING_EQUAL_FRACTION = 0.55  # a block is synthetic if more of its neighbouring pixels are equal
DRAWING_BLOCK_FRACTION = 0.8  # an image is a drawing if more of its blocks are synthetic
DRAWING_SAMPLES = 1000  # the approximate number of blocks that this test uses

# Selection of smooth blocks. Frequencies are in cycles per pixel.
SMOOTH_FRACTION = 0.1  # the fraction of the blocks in which noise is measured
MAX_SELECTION_FREQUENCY = 0.37  # smoothness is judged below this frequency
SELECTION_FREQUENCY_OFFSET = 1 / 32  # a coefficient's weight there is 1 / (frequency + this)
MEDIAN_SAMPLES = 500  # the approximate number of blocks that give each coefficient's median power
BRIGHTNESS_BINS = 8  # the number of brightness ranges in which noise is measured separately

# Correlation between bands
AXES_SAMPLES = 4000  # the approximate number of blocks from which it is estimated
AXES_SMOOTH_FRACTION = 0.25  # the smoothest fraction of those that is used
AXES_MIN_FREQUENCY = 0.25  # lower frequencies are ignored
CORRELATION_THRESHOLD = 0.3  # above this correlation coefficient, two bands count as correlated


@dataclass(frozen=True)
class DctBlocks:
    """A sample of square blocks, which may overlap."""

    coefficients: Array
    """Of shape (blocks, bands, size²), from the orthonormal DCT of each band."""

    means: Array
    """Of shape (blocks, bands). They are subtracted before the DCT."""

    clipped: Array
    """The fraction of each block's values that equal the minimum of their band."""

    corners: Array
    """Each block's top row and left column."""

    min_count: int
    """The number of blocks that a measurement needs."""

    @classmethod
    def sample(cls, planes: Array, size: int, hidden: Array | None) -> Self:
        """Sample blocks that touch no hidden pixel, constant border or saturated highlight.

        The sample of a drawing is empty.
        """
        windows = sliding_window_view(planes, (size, size), axis=(1, 2))
        row_count, column_count = windows.shape[1:3]
        positions = row_count * column_count
        count = max(positions // (POSITIONS_PER_SIDE * size), min(positions, MIN_BLOCKS))
        count = min(count, MAX_BLOCKS, MAX_VALUES // (len(planes) * size**2))
        # A fixed seed makes the estimate depend on the image alone, and not on the run's seed.
        indices = np.sort(np.random.default_rng(0).choice(positions, count, replace=False))
        corners = np.transpose(np.divmod(indices, column_count))
        if hidden is not None:
            fractions = sliding_window_view(hidden, (size, size))[*corners.T].mean(axis=(1, 2))
            corners = corners[select_least_hidden(fractions)]

        values = np.moveaxis(windows, 0, 2)[*corners.T]
        edges = np.concatenate([values[:, :, [0, -1]], values.swapaxes(2, 3)[:, :, [0, -1]]], 2)
        is_usable = (edges != edges[..., :1]).any(axis=(1, 3)).all(axis=1)
        saturated = _fraction_equal_to(values, planes.max(axis=(1, 2)))
        is_usable[is_usable] = _select_least_clipped(saturated[is_usable])
        values = values[is_usable]
        corners = corners[is_usable]
        if _is_drawing(values):
            values = values[:0]
            corners = corners[:0]

        means = values.mean(axis=(2, 3), keepdims=True, dtype=np.float64)
        cosines = scipy.fft.dct(np.eye(size), axis=0, norm="ortho")
        coefficients = cosines @ (values - means) @ cosines.T
        overlap = max(1.0, count * size**2 / planes[0].size)
        return cls(
            coefficients.reshape(len(values), len(planes), size**2),
            means[..., 0, 0],
            _fraction_equal_to(values, planes.min(axis=(1, 2))),
            corners,
            math.ceil(MIN_DISJOINT_BLOCKS * overlap),
        )

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, selection: Array) -> Self:
        return type(self)(
            self.coefficients[selection],
            self.means[selection],
            self.clipped[selection],
            self.corners[selection],
            self.min_count,
        )

    @property
    def size(self) -> int:
        """The side of a block."""
        return math.isqrt(self.coefficients.shape[2])

    @property
    def frequencies(self) -> Array:
        """Each coefficient's radial frequency, in cycles per pixel, rounded to the nearest ring."""
        return np.rint(np.hypot(*np.indices((self.size, self.size)))).ravel() / (2 * self.size)

    @property
    def ample_count(self) -> int:
        """The number of blocks that a subset needs to replace this sample."""
        return AMPLE_FACTOR * self.min_count

    @property
    def smooth_count(self) -> int:
        """The number of smooth blocks in which noise is measured."""
        return max(int(SMOOTH_FRACTION * len(self)), self.min_count)

    def drop_clipped(self) -> Self:
        """Exclude the blocks with clipped shadows, which have lost part of their noise."""
        return self[_select_least_clipped(self.clipped)]

    def drop_overlapping(self, others: Self) -> Self:
        """Exclude the blocks that overlap any of `others`, provided that enough remain."""
        distances = scipy.spatial.KDTree(others.corners).query(self.corners, p=np.inf)[0]
        is_disjoint = distances >= self.size
        return self[is_disjoint] if is_disjoint.sum() >= self.ample_count else self

    def project(self, axes: Array) -> Self:
        """Replace the bands by their linear combinations, one for each row of `axes`."""
        return dataclasses.replace(self, coefficients=axes @ self.coefficients)

    def noise_axes(self) -> Array:
        """Return orthonormal rows along which the noise is uncorrelated, the strongest first.

        They are the bands themselves unless those are clearly correlated: a little common texture
        would rotate the axes, and mix a noisy band into a clean one.
        """
        subset = self[np.arange(0, len(self), max(1, len(self) // AXES_SAMPLES))]
        power = np.square(subset.coefficients).sum(axis=2)
        roughness = (power / np.maximum(np.median(power, axis=0), TINY)).sum(axis=1)
        count = max(int(AXES_SMOOTH_FRACTION * len(subset)), self.min_count)
        smooth = subset.coefficients[np.argsort(roughness)[:count]]
        fine = smooth[..., self.frequencies >= AXES_MIN_FREQUENCY]
        covariance = np.tensordot(fine, fine, ([0, 2], [0, 2]))
        if are_correlated(covariance):
            return np.linalg.eigh(covariance)[1].T[::-1]
        return np.eye(len(covariance))[np.argsort(-np.diag(covariance))]

    def split_by_brightness(self) -> list[Self]:
        """Split into bins of similar brightness, and omit those that are too small to measure."""
        bins = split_into_bins(self.means.mean(axis=1), BRIGHTNESS_BINS)
        return [self[members] for members in bins if len(members) >= self.min_count]

    def power_between(self, low: float, high: float) -> Array:
        """Return the mean power at the frequencies in (low, high], for each block and band."""
        in_range = (self.frequencies > low) & (self.frequencies <= high)
        weights = in_range / in_range.sum()
        return np.einsum("nbk,nbk,k->nb", self.coefficients, self.coefficients, weights)

    def smooth_power(self) -> tuple[Array, Array]:
        """Return the rings' frequencies, and each band's power there in the smoothest blocks."""
        rings = np.unique(self.frequencies)[1:]
        in_ring = self.frequencies[:, np.newaxis] == rings
        return rings, self.smoothest.mean(axis=0) @ in_ring / in_ring.sum(axis=0)

    @functools.cached_property
    def smoothest(self) -> Array:
        """The squared coefficients of the smoothest blocks.

        The coefficients are split like a chessboard. Each half selects the blocks in which the
        other half is measured.
        """
        power = np.square(self.coefficients)
        frequencies = self.frequencies
        typical = np.median(power[:: max(1, len(self) // MEDIAN_SAMPLES)], axis=0)
        typical = np.maximum(typical, RELATIVE_FLOOR * typical[:, 1:].max() + TINY)
        in_range = (frequencies > 0) & (frequencies < MAX_SELECTION_FREQUENCY)
        weights = in_range / (frequencies + SELECTION_FREQUENCY_OFFSET) / typical

        def select_by(half: Array) -> Array:
            roughness = np.tensordot(power, weights * half)
            return power[np.argsort(roughness, kind="stable")[: self.smooth_count]]

        is_black = np.indices((self.size, self.size)).sum(axis=0).ravel() % 2 == 0
        return np.where(is_black, select_by(~is_black), select_by(is_black))


def are_correlated(covariance: Array) -> bool:
    """Return whether the correlation of any two bands exceeds `CORRELATION_THRESHOLD`."""
    deviations = np.sqrt(np.diag(covariance))
    thresholds = CORRELATION_THRESHOLD * np.outer(deviations, deviations)
    return bool((np.abs(np.triu(covariance, 1)) > thresholds).any())


def select_least_hidden(hidden_fractions: Array) -> Array:
    """Return a mask of the blocks with no hidden pixel or, if those are too few, the fewest."""
    threshold = np.sort(hidden_fractions)[:MIN_VISIBLE_BLOCKS][-1]
    return hidden_fractions <= min(threshold, MAX_HIDDEN_FRACTION)


def split_into_bins(values: Array, count: int) -> list[Array]:
    """Return the indices in each bin. Edges are halfway between equal widths and equal counts."""
    quantiles = np.quantile(values, np.linspace(0, 1, count + 1))
    edges = (quantiles + np.linspace(quantiles[0], quantiles[-1], count + 1)) / 2
    labels = np.digitize(values, edges[1:-1])
    return [np.flatnonzero(labels == label) for label in range(count)]


def _is_drawing(values: Array) -> bool:
    """Return whether most blocks consist of runs of equal pixels, as in a drawing or screenshot.

    Their edges would otherwise be measured as noise.
    """
    subset = values[:: max(1, len(values) // DRAWING_SAMPLES)]
    equal_pairs = sum(
        (np.diff(subset, axis=axis) == 0).all(axis=1).sum(axis=(1, 2)) for axis in (2, 3)
    )
    size = values.shape[2]
    is_synthetic = equal_pairs > DRAWING_EQUAL_FRACTION * 2 * size * (size - 1)
    return bool(np.count_nonzero(is_synthetic) > DRAWING_BLOCK_FRACTION * len(subset))


def _fraction_equal_to(values: Array, extremes: Array) -> Array:
    """Return the fraction of each block's values that equal their band's entry in `extremes`."""
    return (values == extremes[:, np.newaxis, np.newaxis]).mean(axis=(1, 2, 3))


def _select_least_clipped(fractions: Array) -> Array:
    """Return a mask of the blocks with little clipping or, if those are too few, the least."""
    quantile = np.quantile(fractions, MIN_UNCLIPPED_QUANTILE) if len(fractions) else 0
    return fractions <= max(MAX_CLIPPED_FRACTION, quantile)
