"""Extracting patches from an image and adding them back.

An image is held as `planes`, channels × height × width, and a patch is flattened in that order.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.threads import Answer, in_threads

BATCH = 64  # tasks between two reports of progress
Region: TypeAlias = tuple[slice, slice, slice]


def patch_grid(planes: Array, size: int) -> tuple[int, int]:
    """Return how many patches fit down and across."""
    return planes.shape[1] - size + 1, planes.shape[2] - size + 1


def corners(count: int, step: int, shift: int = 0) -> Array:
    """Return every `step`-th of `count` positions from `shift` on, and the first and the last."""
    return np.unique(np.r_[0, shift % step : count : step, count - 1])


def by_tile(
    work: Callable[[Array, Array], Answer],
    lines: Sequence[Array],
    side: int,
    progress: Callable[[int, int], None],
) -> Iterator[Answer]:
    """Cut a grid into tiles of `side` rows and columns, and yield `work(rows, columns)` for each.

    The work is spread over threads a batch at a time, so memory does not grow with the image.
    """
    tiles = list(itertools.product(*(np.split(e, range(side, len(e), side)) for e in lines)))
    for first in range(0, len(tiles), BATCH):
        batch = tiles[first : first + BATCH]
        yield from in_threads(lambda tile: work(*tile), batch)
        progress(first + len(batch), len(tiles))


def sample_patches(
    planes: Array, size: int, count: int, rng: np.random.Generator, *, centred: bool
) -> Array:
    """Return `count` different patches as rows, or all of them if there are no more."""
    down, across = patch_grid(planes, size)
    picks = np.sort(rng.choice(down * across, min(count, down * across), replace=False))
    return extract_patches(planes, picks // across, picks % across, size, centred)


@compiled
def extract_patches(planes: Array, tops: Array, lefts: Array, size: int, centred: bool) -> Array:
    channels = len(planes)
    patches = np.empty((len(tops) * channels, size * size), planes.dtype)
    for i in range(len(tops)):
        top, left = np.uint64(tops[i]), np.uint64(lefts[i])
        for channel in range(channels):
            row = i * channels + channel
            for y in range(np.uint64(size)):
                for x in range(np.uint64(size)):
                    patches[row, y * np.uint64(size) + x] = planes[channel, top + y, left + x]
            if centred:
                _centre(patches, row)
    return patches.reshape(len(tops), -1)


@compiled
def _centre(rows: Array, i: int) -> None:
    """Remove a row's mean. Taking its first value off first makes a constant row exactly zero."""
    first, total = rows[i, 0], rows.dtype.type(0)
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
    total = np.zeros(shape, patches.dtype)
    for i in range(len(patches)):
        top, left, t = np.uint64(tops[i]), np.uint64(lefts[i]), np.uint64(0)
        for channel in range(shape[0]):
            for y in range(np.uint64(size)):
                for x in range(np.uint64(size)):
                    total[channel, top + y, left + x] += patches[i, t + x]
                t += np.uint64(size)
    return total
