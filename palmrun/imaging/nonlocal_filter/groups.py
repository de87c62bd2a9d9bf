"""One round of refitting groups of similar patches, tile by tile."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.nonlocal_filter.group_fit import fit_groups
from palmrun.imaging.nonlocal_filter.matching import WINDOW, nearest_patches
from palmrun.imaging.patches import Region, by_tile, corners, patch_grid
from palmrun.jit.simd import WIDTH

TILE = 18  # a task fits TILE² groups


@dataclass(frozen=True)
class Round:
    """How one round goes. The pilot is the estimate so far, and the rest is the noise so far."""

    size: int
    """The side of a patch."""

    count: int
    """The number of patches in a group."""

    step: int
    """The distance between reference patches, which is at most `size`."""

    across_patches: bool
    """Which of the two estimates of `group_fit` is made."""

    shrink: float
    """The factor on the noise's covariance."""

    kept: float = 1.0
    """The share of the noise in the patches that are fitted."""

    matched: float = 0.4
    """The share of the noise in the patches that are compared. It holds detail too."""

    push: float = 0.4
    """How far beyond the fit the new estimate lies, as a share of the step from the pilot."""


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
    # The search compares float32 squares, which hold neither a huge unit nor a far-off zero.
    unit = noisy.dtype.type(1 / np.sqrt(autocovariance[0, 0, 0, 0]))
    levels = np.broadcast_to(np.ones(1, noisy.dtype), noisy.shape[1:]) if level is None else level

    def fit_tile(rows: Array, columns: Array) -> tuple[Region, Array, Array]:
        (top, bottom), (left, right) = _searched(rows, grid[0]), _searched(columns, grid[1])
        region = np.s_[:, top : bottom + size - 1, left : right + size - 1]
        clean = pilot[region]
        noise = noisy[region] - clean
        guide = np.zeros((*clean.shape[:2], clean.shape[2] + WINDOW), np.float32)
        guide[..., :-WINDOW] = unit * (clean - clean[:, :1, :1] + plan.matched * noise)
        inner = bottom - top, right - left
        groups = nearest_patches(guide, inner, rows - top, columns - left, size, count)
        return region, *fit_groups(
            _interleaved(clean),
            _interleaved(plan.kept * noise),
            levels[region[1:]].copy(),
            groups,
            size,
            covariance,
            plan.across_patches,
        )

    total, cover = np.zeros_like(noisy), np.zeros(noisy.shape[1:], np.float32)
    lines = [corners(each, min(plan.step, size), shift) for each in grid]
    for region, sums, counts in by_tile(fit_tile, lines, TILE, progress):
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


def _searched(references: Array, count: int) -> tuple[int, int]:
    """Return the range of the `count` positions that these references' windows cover."""
    first, last = np.clip(references[[0, -1]] - WINDOW // 2, 0, max(count - WINDOW, 0))
    return int(first), int(min(last + WINDOW, count))


def _interleaved(planes: Array) -> Array:
    image = np.zeros((planes.shape[1], planes.shape[2] + WIDTH, len(planes)), planes.dtype)
    image[:, :-WIDTH] = np.moveaxis(planes, 0, 2)
    return image
