"""One round of refitting groups of similar patches, tile by tile."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.nonlocal_filter.group_fit import fit_groups
from palmrun.imaging.nonlocal_filter.matching import WINDOW, nearest_patches
from palmrun.imaging.patches import Region, grid_positions, map_tiles, patch_grid
from palmrun.jit.simd import WIDTH

TILE = 18  # a thread fits TILE² groups at a time


@dataclass(frozen=True)
class Round:
    """The parameters of one round.

    The pilot is the current estimate, and the residual is the noisy image minus the pilot.
    """

    size: int
    """The side of a patch."""

    count: int
    """The number of patches in a group."""

    step: int
    """The distance between reference patches, which is at most `size`."""

    across_patches: bool
    """Whether the estimate is the ridge regression of `group_fit`, or else its Wiener filter."""

    shrink: float
    """The factor on the noise's covariance."""

    fit_residual: float = 1.0
    """The fraction of the residual that is included in the patches that are fitted."""

    match_residual: float = 0.4
    """The fraction of the residual, which also holds detail, in the patches that are matched."""

    push: float = 0.4
    """The extrapolation beyond the fit, as a fraction of the step from the pilot to the fit."""


def refit(
    noisy: Array,
    pilot: Array,
    autocovariance: Array,
    level: Array | None,
    progress: Callable[[int, int], None],
    *,
    plan: Round,
    shift: int,
) -> Array:
    """Return the next estimate: the mean, at each pixel, of the fitted patches that cover it.

    The noise has this `autocovariance`, times `level` at each pixel. `shift` moves the grid of
    reference patches, so that no two rounds share one.
    """
    size = min(plan.size, *noisy.shape[1:])
    grid = patch_grid(noisy, size)
    count = min(plan.count, min(WINDOW, grid[0]) * min(WINDOW, grid[1]))
    covariance = (plan.shrink * patch_covariance(autocovariance, size)).astype(noisy.dtype)
    # Matching uses float32 squares, so the guide is normalised in scale and offset.
    scale = noisy.dtype.type(1 / np.sqrt(autocovariance[0, 0, 0, 0]))
    levels = level
    if levels is None:
        levels = np.broadcast_to(np.ones(1, noisy.dtype), noisy.shape[1:])

    def fit_tile(rows: Array, columns: Array) -> tuple[Region, Array, Array]:
        top, bottom = _search_range(rows, grid[0])
        left, right = _search_range(columns, grid[1])
        region = np.s_[:, top : bottom + size - 1, left : right + size - 1]
        tile_pilot = pilot[region]
        noise = noisy[region] - tile_pilot
        guide = np.zeros((*tile_pilot.shape[:2], tile_pilot.shape[2] + WINDOW), np.float32)
        guide[..., :-WINDOW] = scale * (
            tile_pilot - tile_pilot[:, :1, :1] + plan.match_residual * noise
        )
        tile_grid = bottom - top, right - left
        groups = nearest_patches(guide, tile_grid, rows - top, columns - left, size, count)
        return region, *fit_groups(
            _interleave_planes(tile_pilot),
            _interleave_planes(plan.fit_residual * noise),
            levels[region[1:]].copy(),
            groups,
            size,
            covariance,
            plan.across_patches,
        )

    total = np.zeros_like(noisy)
    cover = np.zeros(noisy.shape[1:], np.float32)
    positions = [grid_positions(length, min(plan.step, size), shift) for length in grid]
    for region, sums, counts in map_tiles(fit_tile, positions, TILE, progress):
        total[region] += np.moveaxis(sums[:, :-WIDTH], 2, 0)
        cover[region[1:]] += counts
    total /= cover
    total *= 1 + plan.push
    total += pilot
    return total


def patch_covariance(autocovariance: Array, size: int) -> Array:
    """Return the covariance of a patch that is flattened by row, then column, then plane."""
    y, x = np.indices((size, size)).reshape(2, -1)
    pairs = autocovariance[y[:, np.newaxis] - y, x[:, np.newaxis] - x].swapaxes(1, 2)
    return pairs.reshape(size * size * autocovariance.shape[2], -1)


def _search_range(references: Array, count: int) -> tuple[int, int]:
    """Return the range of the `count` positions that these references' windows cover."""
    first, last = np.clip(references[[0, -1]] - WINDOW // 2, 0, max(count - WINDOW, 0))
    return int(first), int(min(last + WINDOW, count))


def _interleave_planes(planes: Array) -> Array:
    """Return the planes as (height, width, bands), padded on the right by `WIDTH`."""
    image = np.zeros((planes.shape[1], planes.shape[2] + WIDTH, len(planes)), planes.dtype)
    image[:, :-WIDTH] = np.moveaxis(planes, 0, 2)
    return image
