"""DctBlocks of an image in the DCT domain, and the smoothest of them, which show its noise.

The scheme is that of Ponomarenko et al.: choose blocks by some coefficients and measure others.
Noise is nearly independent between the two sets, so the choice avoids texture without a bias.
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

MOST_BLOCKS = 12_000
MOST_VALUES = 16_000_000
SMOOTH_SHARE = 0.1
FEWEST_SEPARATE = 8  # a measurement covers at least this many blocks that do not overlap
FEWEST_SEEN = 200
BRIGHTNESS_BINS = 8


@dataclass(frozen=True)
class DctBlocks:
    """Square blocks that may overlap."""

    coefficients: Array
    """Of shape (blocks, bands, size²), from the orthonormal DCT of each band."""

    means: Array
    """Of shape (blocks, bands). They are taken out before the DCT."""

    clipped: Array
    """The share of each block's values that are the least of their band."""

    corners: Array
    """Each block's top and left."""

    fewest: int
    """The number of blocks that a measurement needs."""

    @classmethod
    def sample(cls, planes: Array, size: int, hidden: Array | None) -> Self:
        """Draw blocks, but none that touches a hidden pixel, a flat frame or a blown highlight.

        A drawing gives none.
        """
        windows = sliding_window_view(planes, (size, size), axis=(1, 2))
        down, across = windows.shape[1:3]
        most = min(MOST_BLOCKS, MOST_VALUES // (len(planes) * size**2))
        count = min(most, max(down * across // (2 * size), min(down * across, 2000)))
        # A fixed draw: the estimate belongs to the image, not to the run's seed.
        picks = np.sort(np.random.default_rng(0).choice(down * across, count, replace=False))
        corners = np.transpose(np.divmod(picks, across))
        if hidden is not None:
            shares = sliding_window_view(hidden, (size, size))[*corners.T].mean(axis=(1, 2))
            corners = corners[most_seen(shares)]
        values = np.moveaxis(windows, 0, 2)[*corners.T]
        edges = np.concatenate([values[:, :, [0, -1]], values.swapaxes(2, 3)[:, :, [0, -1]]], 2)
        kept = (edges != edges[..., :1]).any(axis=(1, 3)).all(axis=1)
        kept[kept] = _least(_share_at(values, planes.max(axis=(1, 2)))[kept])
        values, corners = values[kept], corners[kept]
        if _is_drawn(values):
            values, corners = values[:0], corners[:0]
        means = values.mean(axis=(2, 3), keepdims=True, dtype=np.float64)
        cosines = scipy.fft.dct(np.eye(size), axis=0, norm="ortho")
        coefficients = cosines @ (values - means) @ cosines.T
        overlap = max(1.0, count * size**2 / planes[0].size)
        return cls(
            coefficients.reshape(len(values), len(planes), size**2),
            means[..., 0, 0],
            _share_at(values, planes.min(axis=(1, 2))),
            corners,
            math.ceil(FEWEST_SEPARATE * overlap),
        )

    def __len__(self) -> int:
        return len(self.coefficients)

    def __getitem__(self, chosen: Array) -> Self:
        parts = self.coefficients, self.means, self.clipped, self.corners
        coefficients, means, clipped, corners = (each[chosen] for each in parts)
        return type(self)(coefficients, means, clipped, corners, self.fewest)

    @property
    def size(self) -> int:
        """The side of a block."""
        return math.isqrt(self.coefficients.shape[2])

    @property
    def frequencies(self) -> Array:
        """Each coefficient's radial frequency, in cycles per pixel, rounded to a whole ring."""
        return np.rint(np.hypot(*np.indices((self.size, self.size)))).ravel() / (2 * self.size)

    def unclipped(self) -> Self:
        """Leave out the blocks whose shadows are cut off, and with them part of the noise."""
        return self[_least(self.clipped)]

    def apart_from(self, others: Self) -> Self:
        """Leave out the blocks that overlap any of `others`, as long as enough remain."""
        is_apart = (
            scipy.spatial.KDTree(others.corners).query(self.corners, p=np.inf)[0] >= self.size
        )
        return self[is_apart] if is_apart.sum() >= 4 * self.fewest else self

    def along(self, axes: Array) -> Self:
        """Replace the bands by their combinations, one for each row of `axes`."""
        return dataclasses.replace(self, coefficients=axes @ self.coefficients)

    def noise_axes(self) -> Array:
        """Return orthonormal rows along which the noise is uncorrelated, the strongest first.

        They are the bands themselves unless those are clearly correlated: a little shared texture
        would turn the axes, and mix a noisy band into a clean one.
        """
        some = self[np.arange(0, len(self), max(1, len(self) // 4000))]
        power = np.square(some.coefficients).sum(axis=2)
        roughness = (power / np.maximum(np.median(power, axis=0), 1e-300)).sum(axis=1)
        smooth = some.coefficients[np.argsort(roughness)[: max(len(some) // 4, self.fewest)]]
        fine = smooth[..., self.frequencies >= 0.25]
        covariance = np.tensordot(fine, fine, ([0, 2], [0, 2]))
        if are_correlated(covariance):
            return np.linalg.eigh(covariance)[1].T[::-1]
        return np.eye(len(covariance))[np.argsort(-np.diag(covariance))]

    def by_brightness(self) -> list[Self]:
        """Split into bins of like brightness, without those that are too small to measure."""
        members = bins(self.means.mean(axis=1), BRIGHTNESS_BINS)
        return [self[each] for each in members if len(each) >= self.fewest]

    def power_between(self, low: float, high: float) -> Array:
        """Return the mean power at the frequencies in (low, high], for each block and band."""
        chosen = (self.frequencies > low) & (self.frequencies <= high)
        return np.einsum(
            "nbk,nbk,k->nb", self.coefficients, self.coefficients, chosen / chosen.sum()
        )

    def smooth_power(self) -> tuple[Array, Array]:
        """Return the rings' frequencies, and each band's power there in the smoothest blocks."""
        rings = np.unique(self.frequencies)[1:]
        in_ring = self.frequencies[:, np.newaxis] == rings
        return rings, self.smoothest.mean(axis=0) @ in_ring / in_ring.sum(axis=0)

    @functools.cached_property
    def smoothest(self) -> Array:
        """The squared coefficients of the smoothest blocks.

        The coefficients are split like a chessboard, and each colour chooses for the other.
        """
        power, frequencies = np.square(self.coefficients), self.frequencies
        is_black = np.indices((self.size, self.size)).sum(axis=0).ravel() % 2 == 0
        typical = np.median(power[:: max(1, len(self) // 500)], axis=0)
        typical = np.maximum(typical, 1e-12 * typical[:, 1:].max() + 1e-300)
        weights = ((frequencies > 0) & (frequencies < 0.37)) / (frequencies + 1 / 32) / typical
        count = max(int(SMOOTH_SHARE * len(self)), self.fewest)
        black, white = (
            power[np.argsort(np.tensordot(power, weights * chooses), kind="stable")[:count]]
            for chooses in (is_black, ~is_black)
        )
        return np.where(is_black, white, black)


def are_correlated(covariance: Array) -> bool:
    """Whether any two bands have a correlation above 0.3."""
    deviations = np.sqrt(np.diag(covariance))
    return bool((np.abs(np.triu(covariance, 1)) > 0.3 * np.outer(deviations, deviations)).any())


def most_seen(hidden_shares: Array) -> Array:
    """Mark the blocks with no hidden pixel or, if gaps are everywhere, those with the fewest."""
    return hidden_shares <= min(np.sort(hidden_shares)[:FEWEST_SEEN][-1], 0.5)


def bins(values: Array, count: int) -> list[Array]:
    """Return the members of bins whose edges are halfway between equal widths and equal counts."""
    even = np.quantile(values, np.linspace(0, 1, count + 1))
    edges = (even + np.linspace(even[0], even[-1], count + 1)) / 2
    places = np.digitize(values, edges[1:-1])
    return [np.flatnonzero(places == each) for each in range(count)]


def _is_drawn(values: Array) -> bool:
    """Whether nearly all blocks are mostly runs of equal pixels, as in a drawing or a screenshot.
    Their edges would otherwise be all that there is to measure."""
    some = values[:: max(1, len(values) // 1000)]
    shares = sum((np.diff(some, axis=axis) == 0).all(axis=1).sum(axis=(1, 2)) for axis in (2, 3))
    size = values.shape[2]
    return bool(np.count_nonzero(shares > 0.55 * 2 * size * (size - 1)) > 0.8 * len(some))


def _share_at(values: Array, extremes: Array) -> Array:
    return (values == extremes[:, np.newaxis, np.newaxis]).mean(axis=(1, 2, 3))


def _least(shares: Array) -> Array:
    """Mark the shares up to 5 %, or the lowest quarter if those are too few."""
    return shares <= max(0.05, np.quantile(shares, 0.25) if len(shares) else 0)
