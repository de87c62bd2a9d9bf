"""The coding pass, which codes an image's patches over a dictionary and averages the residuals.

An image is stored as `planes`, channels × height × width, and a patch is flattened in that order.
"""

from collections.abc import Callable

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.patches import (
    Region,
    extract_patches,
    grid_positions,
    map_tiles,
    overlap_add,
    patch_grid,
)
from palmrun.problems.dictionary.codes import subtract_fit
from palmrun.problems.dictionary.omp import pursue

TILE = 48  # a thread codes REGION² patches at a time


def average_residuals(
    planes: Array,
    size: int,
    atoms: Array,
    target: float,
    max_atoms: int,
    blend: float,
    progress: Callable[[int, int], None],
    step: int = 1,
    level: Array | None = None,
) -> Array:
    """Return the estimated noise, which is the mean residual of the patches at each pixel.

    Every patch, minus its mean, is coded by OMP to a residual norm `target` or `max_atoms` atoms.
    `blend` counts the noisy pixel itself that many times, with no residual. Averaging residuals
    rather than fits preserves flat areas exactly, at any precision.

    Patches are coded every `step` rows and columns. `level` multiplies the noise's variance at each
    pixel, and a patch's target is scaled to the level at its centre.
    """
    gram = atoms @ atoms.T
    positions = [grid_positions(count, step) for count in patch_grid(planes, size)]

    def sum_residuals(rows: Array, columns: Array) -> tuple[Region, Array]:
        region = np.s_[:, rows[0] : rows[-1] + size, columns[0] : columns[-1] + size]
        tile = np.ascontiguousarray(planes[region])
        tops = np.repeat(rows - rows[0], len(columns))
        lefts = np.tile(columns - columns[0], len(rows))
        patches = extract_patches(tile, tops, lefts, size, True)
        if level is not None:
            scale = np.sqrt(level[region[1:]][tops + size // 2, lefts + size // 2, np.newaxis])
            patches /= scale
        codes = pursue(patches, atoms, gram, float(target), int(max_atoms), 0.0)
        subtract_fit(patches, atoms, codes, patches)
        if level is not None:
            patches *= scale
        return region, overlap_add(patches, tops, lefts, size, tile.shape)

    total = np.zeros_like(planes)
    for region, summed in map_tiles(sum_residuals, positions, TILE, progress):
        total[region] += summed
    cover = [np.convolve(np.bincount(axis), np.ones(size)) for axis in positions]
    total /= np.outer(*(counts.astype(planes.dtype) for counts in cover)) + blend
    return total
