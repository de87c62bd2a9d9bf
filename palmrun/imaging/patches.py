"""Extracting patches from an image and adding them back.

An image is stored as `planes`, channels × height × width, and a patch is flattened in that order.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.threads import ReturnT, map_in_threads

TILES_PER_BATCH = 64  # the number of tiles between two progress reports
Region: TypeAlias = tuple[slice, slice, slice]


def patch_grid(planes: Array, size: int) -> tuple[int, int]:
    """Return the number of patch positions vertically and horizontally."""
    return planes.shape[1] - size + 1, planes.shape[2] - size + 1


def grid_positions(count: int, step: int, shift: int = 0) -> Array:
    """Return every `step`-th of `count` positions from `shift` on, plus the first and last."""
    return np.unique(np.r_[0, shift % step : count : step, count - 1])


def map_tiles(
    work: Callable[[Array, Array], ReturnT],
    positions: Sequence[Array],
    side: int,
    progress: Callable[[int, int], None],
) -> Iterator[ReturnT]:
    """Split a grid into tiles of `side` rows and columns, and yield `work(rows, columns)` of each.

    `positions` holds the grid's rows and its columns. Tiles are distributed over threads one batch
    at a time, so memory does not grow with the image.
    """
    chunks = [np.split(axis, range(side, len(axis), side)) for axis in positions]
    tiles = list(itertools.product(*chunks))
    for first in range(0, len(tiles), TILES_PER_BATCH):
        batch = tiles[first : first + TILES_PER_BATCH]
        yield from map_in_threads(lambda tile: work(*tile), batch)
        progress(first + len(batch), len(tiles))


def sample_patches(
    planes: Array, size: int, count: int, rng: np.random.Generator, *, centred: bool
) -> Array:
    """Return `count` distinct random patches as rows, or all patches if there are fewer."""
    row_count, column_count = patch_grid(planes, size)
    total = row_count * column_count
    indices = np.sort(rng.choice(total, min(count, total), replace=False))
    return extract_patches(planes, indices // column_count, indices % column_count, size, centred)


@compiled
def extract_patches(planes: Array, tops: Array, lefts: Array, size: int, centred: bool) -> Array:
    """Return the patches at these corners as rows. `centred` removes each channel's mean."""
    channels = len(planes)
    patches = np.empty((len(tops) * channels, size * size), planes.dtype)
    for i in range(len(tops)):
        top = np.uint64(tops[i])
        left = np.uint64(lefts[i])
        for channel in range(channels):
            row = i * channels + channel
            for y in range(np.uint64(size)):
                for x in range(np.uint64(size)):
                    patches[row, y * np.uint64(size) + x] = planes[channel, top + y, left + x]
            if centred:
                _centre_row(patches, row)
    return patches.reshape(len(tops), -1)


@compiled
def _centre_row(rows: Array, i: int) -> None:
    """Subtract a row's mean. Subtracting its first value beforehand makes a constant row zero."""
    first = rows[i, 0]
    total = rows.dtype.type(0)
    for t in range(rows.shape[1]):
        rows[i, t] -= first
        total += rows[i, t]
    mean = total / rows.dtype.type(rows.shape[1])
    for t in range(rows.shape[1]):
        rows[i, t] -= mean


@compiled
def overlap_add(
    patches: Array, tops: Array, lefts: Array, size: int, shape: tuple[int, ...]
) -> Array:
    """Return an image of this shape that is the sum of the patches, placed at their corners."""
    total = np.zeros(shape, patches.dtype)
    for i in range(len(patches)):
        top = np.uint64(tops[i])
        left = np.uint64(lefts[i])
        offset = np.uint64(0)
        for channel in range(shape[0]):
            for y in range(np.uint64(size)):
                for x in range(np.uint64(size)):
                    total[channel, top + y, left + x] += patches[i, offset + x]
                offset += np.uint64(size)
    return total
