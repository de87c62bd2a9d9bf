"""`problem.normalise`: the fit sees every row, or every column, at one mean."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Blocks
from palmrun.problems.factorisation.observations import float_type


class Scales(NamedTuple):
    axis: int = 0

    factors: Array | None = None
    """What each slice is multiplied by. None leaves the data alone."""

    def of_data(self, values: Any) -> Any:
        """Return the data as it is fitted."""
        if self.factors is None:
            return values
        factors: Array = self.factors.astype(float_type(values))
        if not sparse.issparse(values):
            return (values.swapaxes(self.axis, -1) * factors).swapaxes(self.axis, -1)
        values = sparse.coo_array(values, dtype=factors.dtype, copy=True)
        values.data *= factors[values.coords[self.axis]]
        return values

    def of_factors(self, blocks: Blocks, power: int = 1) -> Blocks:
        """Return the factors of the data as it is fitted, from those of the data."""
        if self.factors is None:
            return blocks
        own = blocks[self.axis] * self.factors[:, np.newaxis] ** power
        return (*blocks[: self.axis], own, *blocks[self.axis + 1 :])

    def undone(self, blocks: Blocks) -> Blocks:
        """Return the factors of the data, from those that were fitted."""
        return self.of_factors(blocks, -1)


def to_one_mean(values: Any, which: str | None) -> Scales:
    """Bring each row's or column's mean size to the median one, so that counts keep their size."""
    if which is None or values.ndim < 2 or values.dtype.kind not in "biuf":
        return Scales()
    axis = ("rows", "columns").index(which)
    if sparse.issparse(values):
        entries = values.tocoo()
        sizes = np.abs(np.nan_to_num(entries.data.astype(float), posinf=0, neginf=0))
        means = np.bincount(entries.coords[axis], sizes, values.shape[axis])
    else:
        sizes = np.abs(np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1), dtype=float)
        is_known = np.isfinite(sizes)
        means = sizes.sum(axis=1, where=is_known) / np.maximum(is_known.sum(axis=1), 1)
    usual = np.median(means[means > 0]) if means.any() else 1.0
    return Scales(axis, usual / np.where(means > 0, means, usual))
