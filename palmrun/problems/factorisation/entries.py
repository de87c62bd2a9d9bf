"""Lists of single entries of a matrix or tensor: the missing, the held out, the stored."""

from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array
from palmrun.problems.compiled import kernel
from palmrun.problems.rows import add_row, copy_row, row_dot

BATCH = 1 << 15


def model_at(coordinates: Sequence[Array], blocks: Sequence[Array]) -> Array:
    """Return the model's values, in float64, at the entries with these indices along each axis."""
    values = np.empty(len(coordinates[0]))
    for first in range(0, len(values), BATCH):
        batch = slice(first, first + BATCH)
        product = blocks[0][coordinates[0][batch]].astype(np.float64, copy=False)
        for block, indices in zip(blocks[1:], coordinates[1:], strict=True):
            product *= block[indices[batch]]
        values[batch] = product.sum(axis=1)
    return values


class Missing:
    """The entries that the fit leaves out, sorted along each axis in turn."""

    def __init__(self, coordinates: Sequence[Array], shape: tuple[int, ...]) -> None:
        self.coordinates = coordinates
        self.by_axis = []
        for axis, length in enumerate(shape):
            order = np.argsort(coordinates[axis], kind="stable")
            pointers = np.searchsorted(coordinates[axis][order], np.arange(length + 1))
            # The other indices, as rows of the other factors stacked on each other.
            others = [other for other in range(len(shape)) if other != axis]
            offsets = np.cumsum([0, *(shape[other] for other in others)])
            rows = [coordinates[other][order] + offsets[i] for i, other in enumerate(others)]
            self.by_axis.append((pointers, np.column_stack(rows).astype(np.uint32)))

    def add_cross(self, axis: int, stacked: Array, x: Array, rows: slice, out: Array) -> None:
        """Add the cross product of the model's own values at the missing entries, for some rows."""
        pointers, others = self.by_axis[axis]
        _add_imputed(pointers[rows.start : rows.stop + 1], others, stacked, x[rows], out)


@kernel
def _add_imputed(pointers: Array, others: Array, stacked: Array, x: Array, out: Array) -> None:
    product = np.empty((1, x.shape[1]), x.dtype)
    for i in range(len(x)):
        for entry in range(pointers[i], pointers[i + 1]):
            copy_row(product, 0, stacked, others[entry, 0])
            for axis in range(1, others.shape[1]):
                for k in range(x.shape[1]):
                    product[0, k] *= stacked[others[entry, axis], k]
            add_row(out, i, row_dot(x, i, product, 0), product, 0)
