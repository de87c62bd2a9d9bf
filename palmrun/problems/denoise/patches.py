"""Between an image and its patches.

An image is held as `planes`, channels × height × width, and a patch is flattened in that order.
"""

import itertools
from collections.abc import Callable

import numpy as np

from palmrun.core.arrays import Array
from palmrun.problems.compiled import in_threads, kernel, kernel_section
from palmrun.problems.dictionary.codes import subtract_fit
from palmrun.problems.dictionary.omp import pursue

REGION = 48  # a task codes REGION² patches, so memory does not grow with the image
BATCH = 128  # regions between two reports of progress


def patch_grid(planes: Array, size: int) -> tuple[int, int]:
    """Return how many patches fit down and across."""
    return planes.shape[1] - size + 1, planes.shape[2] - size + 1


@kernel_section()
def sample_patches(
    planes: Array, size: int, count: int, rng: np.random.Generator, *, centred: bool
) -> Array:
    """Return `count` different patches as rows, or all of them if there are no more."""
    down, across = patch_grid(planes, size)
    picks = np.sort(rng.choice(down * across, min(count, down * across), replace=False))
    return _cut(planes, picks // across, picks % across, size, centred)


@kernel_section()
def estimated_noise(
    planes: Array,
    size: int,
    atoms: Array,
    target: float,
    limit: int,
    blend: float,
    progress: Callable[[int, int], None],
) -> Array:
    """Return what denoising takes away from the image.

    Every patch, less its mean, is coded by OMP, and the residuals that cover a pixel are averaged.
    `blend` counts the noisy pixel itself that many times, with no residual. Averaging residuals
    rather than fits returns flat areas exactly, whatever the precision.
    """
    gram = atoms @ atoms.T
    down, across = patch_grid(planes, size)
    span = REGION + size - 1
    regions = [
        np.s_[:, top : top + span, left : left + span]
        for top, left in itertools.product(range(0, down, REGION), range(0, across, REGION))
    ]

    def summed_residuals(region: tuple[slice, slice, slice]) -> Array:
        part = np.ascontiguousarray(planes[region])
        tops, lefts = np.indices(patch_grid(part, size)).reshape(2, -1)
        patches = _cut(part, tops, lefts, size, True)
        codes = pursue(patches, atoms, gram, float(target), int(limit), 0.0)
        subtract_fit(patches, atoms, codes, patches)
        return _overlap_add(patches, tops, lefts, size, part.shape)

    total = np.zeros_like(planes)
    for first in range(0, len(regions), BATCH):
        batch = regions[first : first + BATCH]
        for region, summed in zip(batch, in_threads(summed_residuals, batch), strict=True):
            total[region] += summed
        progress(first + len(batch), len(regions))
    cover = [np.convolve(np.ones(count), np.ones(size)) for count in (down, across)]
    total /= np.outer(*(line.astype(planes.dtype) for line in cover)) + blend
    return total


@kernel
def _cut(planes: Array, tops: Array, lefts: Array, size: int, centred: bool) -> Array:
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


@kernel
def _centre(rows: Array, i: int) -> None:
    """Remove a row's mean. Taking its first value off first makes a constant row exactly zero."""
    first, total = rows[i, 0], rows.dtype.type(0)
    for t in range(rows.shape[1]):
        rows[i, t] -= first
        total += rows[i, t]
    mean = total / rows.dtype.type(rows.shape[1])
    for t in range(rows.shape[1]):
        rows[i, t] -= mean


@kernel
def _overlap_add(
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
