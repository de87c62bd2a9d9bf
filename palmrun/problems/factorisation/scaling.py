"""`problem.normalise`: scales every row, or every column, to the same mean for the fit."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Blocks
from palmrun.problems.factorisation.observations import choose_float_type


class SliceScales(NamedTuple):
    """A scaling of the slices along one axis."""

    axis: int = 0

    multipliers: Array | None = None
    """One for each slice. None means no scaling."""

    def scale_data(self, values: Any) -> Any:
        """Return the scaled data, which is what is fitted."""
        if self.multipliers is None:
            return values
        multipliers: Array = self.multipliers.astype(choose_float_type(values))
        if not sparse.issparse(values):
            return (values.swapaxes(self.axis, -1) * multipliers).swapaxes(self.axis, -1)
        values = sparse.coo_array(values, dtype=multipliers.dtype, copy=True)
        values.data *= multipliers[values.coords[self.axis]]
        return values

    def scale_factors(self, blocks: Blocks, power: int = 1) -> Blocks:
        """Convert factors of the original data into factors of the scaled data."""
        if self.multipliers is None:
            return blocks
        scaled = blocks[self.axis] * self.multipliers[:, np.newaxis] ** power
        return (*blocks[: self.axis], scaled, *blocks[self.axis + 1 :])

    def unscale_factors(self, blocks: Blocks) -> Blocks:
        """Convert factors of the scaled data into factors of the original data."""
        return self.scale_factors(blocks, -1)


def find_slice_scales(values: Any, normalise: str | None) -> SliceScales:
    """Scale each row's or column's mean magnitude to the median one, so counts keep their size."""
    if normalise is None or values.ndim < 2 or values.dtype.kind not in "biuf":
        return SliceScales()
    axis = ("rows", "columns").index(normalise)
    if sparse.issparse(values):
        entries = values.tocoo()
        magnitudes = np.abs(np.nan_to_num(entries.data.astype(float), posinf=0, neginf=0))
        means = np.bincount(entries.coords[axis], magnitudes, values.shape[axis])
    else:
        unfolded = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
        magnitudes = np.abs(unfolded, dtype=float)
        is_known = np.isfinite(magnitudes)
        means = magnitudes.sum(axis=1, where=is_known) / np.maximum(is_known.sum(axis=1), 1)
    return scales_from_means(axis, means)


def scales_from_means(axis: int, means: Array) -> SliceScales:
    """Return the scales that bring each slice's mean magnitude to the median one."""
    median = np.median(means[means > 0]) if means.any() else 1.0
    return SliceScales(axis, median / np.where(means > 0, means, median))
