"""Lists of single entries of a matrix or tensor: the missing, the held out, the stored."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import add_row, copy_row, row_dot
from palmrun.jit.simd import WIDTH, load, store, zeros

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


class Slices(NamedTuple):
    """Entries sorted along one axis, as a sparse matrix is by rows."""

    pointers: Array
    """Where each slice's entries start."""

    others: Array
    """An entry's other indices, as rows of the other factors `stacked` on each other."""

    values: Array

    @classmethod
    def along(
        cls, axis: int, coordinates: Sequence[Array], shape: tuple[int, ...], values: Array
    ) -> "Slices":
        """Sort entries, which are given by their indices along each axis."""
        order = np.argsort(coordinates[axis], kind="stable")
        pointers = np.searchsorted(coordinates[axis][order], np.arange(shape[axis] + 1))
        others, offset = np.empty((len(order), len(shape) - 1), np.uint32), 0
        for column, other in enumerate(k for k in range(len(shape)) if k != axis):
            others[:, column] = coordinates[other][order] + offset
            offset += shape[other]
        return cls(pointers, others, values[order])

    @classmethod
    def of_rows(cls, matrix: csr_array) -> "Slices":
        """Return a matrix's stored entries, without copying them."""
        indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(matrix.indptr.astype(np.int64), indices[:, np.newaxis], matrix.data)

    def part(self, rows: slice) -> "Slices":
        """Return some of the slices."""
        return self._replace(pointers=self.pointers[rows.start : rows.stop + 1])


def stacked(axis: int, blocks: Sequence[Array]) -> Array:
    """Return the rows of every factor but one, in one array."""
    others = [block for other, block in enumerate(blocks) if other != axis]
    return np.vstack(others) if len(others) > 1 else np.ascontiguousarray(others[0])


class Missing:
    """The entries that the fit leaves out, sorted along each axis in turn."""

    def __init__(self, coordinates: Sequence[Array], shape: tuple[int, ...], dtype: type) -> None:
        self.coordinates = coordinates
        ones: Array = np.ones(len(coordinates[0]), dtype)
        self.by_axis = [Slices.along(axis, coordinates, shape, ones) for axis in range(len(shape))]

    def add_cross(self, axis: int, others: Array, x: Array, rows: slice, out: Array) -> None:
        """Add the cross product of the model's own values at the missing entries, for some rows."""
        _add_imputed(*self.by_axis[axis].part(rows)[:2], others, x[rows], out)


@compiled
def design_row(out: Array, factors: Array, others: Array, entry: int) -> None:
    """Write the product of an entry's rows of the other factors to out[0]."""
    copy_row(out, 0, factors, others[entry, 0])
    for axis in range(1, others.shape[1]):
        for k in range(out.shape[1]):
            out[0, k] *= factors[others[entry, axis], k]


@compiled
def _add_imputed(pointers: Array, others: Array, factors: Array, x: Array, out: Array) -> None:
    product = np.empty((1, x.shape[1]), x.dtype)
    for i in range(len(x)):
        for entry in range(pointers[i], pointers[i + 1]):
            design_row(product, factors, others, entry)
            add_row(out, i, row_dot(x, i, product, 0), product, 0)


@compiled
def weighted_sums(pointers: Array, others: Array, values: Array, factors: Array) -> Array:
    """Return for each slice the sum of its entries' values times their `design_row`."""
    if others.shape[1] == 1 and factors.shape[1] >= WIDTH:
        return _in_registers(pointers, others, values, np.ascontiguousarray(factors))
    out = np.zeros((len(pointers) - 1, factors.shape[1]), factors.dtype)
    product = np.empty((1, factors.shape[1]), factors.dtype)
    for i in range(len(out)):
        # Unsigned indices spare Numba its test for negative ones.
        for entry in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            if others.shape[1] == 1:
                add_row(out, i, values[entry], factors, others[entry, 0])
            else:
                design_row(product, factors, others, entry)
                add_row(out, i, values[entry], product, 0)
    return out


@compiled
def _in_registers(pointers: Array, others: Array, values: Array, factor: Array) -> Array:
    """Do `weighted_sums` for a matrix, two vectors at a time. The last ones may overlap."""
    rank = factor.shape[1]
    out = np.empty((len(pointers) - 1, rank), factor.dtype)
    for first in range(0, rank, 2 * WIDTH):
        t, u = min(first, rank - WIDTH), min(first + WIDTH, rank - WIDTH)
        for i in range(len(out)):
            a = b = zeros(out)
            for entry in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
                place = np.int64(others[entry, 0]) * rank
                a += load(factor, place + t) * values[entry]
                b += load(factor, place + u) * values[entry]
            store(out, i * rank + t, a)
            store(out, i * rank + u, b)
    return out
