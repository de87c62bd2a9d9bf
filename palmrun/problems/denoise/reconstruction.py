"""Between an image and its patches.

An image is held as `planes`, channels × height × width, and a patch is flattened in that order.
"""

from collections.abc import Callable

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.patches import (
    Region,
    by_tile,
    corners,
    extract_patches,
    overlap_add,
    patch_grid,
)
from palmrun.problems.dictionary.codes import subtract_fit
from palmrun.problems.dictionary.omp import pursue

REGION = 48  # a task codes REGION² patches


def estimated_noise(
    planes: Array,
    size: int,
    atoms: Array,
    target: float,
    limit: int,
    blend: float,
    progress: Callable[[int, int], None],
    step: int = 1,
    level: Array | None = None,
) -> Array:
    """Return what denoising takes away from the image.

    Every patch, less its mean, is coded by OMP, and the residuals that cover a pixel are averaged.
    `blend` counts the noisy pixel itself that many times, with no residual. Averaging residuals
    rather than fits returns flat areas exactly, whatever the precision.

    With a `step`, only so many rows and columns apart are patches coded. `level` multiplies the
    noise's variance at each pixel, and a patch's target follows it at the centre.
    """
    gram = atoms @ atoms.T
    lines = [corners(count, step) for count in patch_grid(planes, size)]

    def summed_residuals(rows: Array, columns: Array) -> tuple[Region, Array]:
        region = np.s_[:, rows[0] : rows[-1] + size, columns[0] : columns[-1] + size]
        part = np.ascontiguousarray(planes[region])
        tops, lefts = (
            np.repeat(rows - rows[0], len(columns)),
            np.tile(columns - columns[0], len(rows)),
        )
        patches = extract_patches(part, tops, lefts, size, True)
        if level is not None:
            scale = np.sqrt(level[region[1:]][tops + size // 2, lefts + size // 2, np.newaxis])
            patches /= scale
        codes = pursue(patches, atoms, gram, float(target), int(limit), 0.0)
        subtract_fit(patches, atoms, codes, patches)
        if level is not None:
            patches *= scale
        return region, overlap_add(patches, tops, lefts, size, part.shape)

    total = np.zeros_like(planes)
    for region, summed in by_tile(summed_residuals, lines, REGION, progress):
        total[region] += summed
    cover = [np.convolve(np.bincount(line), np.ones(size)) for line in lines]
    total /= np.outer(*(line.astype(planes.dtype) for line in cover)) + blend
    return total
