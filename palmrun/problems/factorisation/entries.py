"""Lists of individual entries of a matrix or tensor: missing, held-out or nonzero ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.jit.compiler import compiled
from palmrun.jit.rows import add_row, copy_row, row_dot
from palmrun.jit.simd import WIDTH, load, store, zeros

BATCH_SIZE = 1 << 15  # entries predicted at once


def predict_entries(coordinates: Sequence[Array], blocks: Sequence[Array]) -> Array:
    """Return the model's values, in float64, at the entries with these indices along each axis."""
    values = np.empty(len(coordinates[0]))
    for first in range(0, len(values), BATCH_SIZE):
        batch = slice(first, first + BATCH_SIZE)
        product = blocks[0][coordinates[0][batch]].astype(np.float64, copy=False)
        for block, indices in zip(blocks[1:], coordinates[1:], strict=True):
            product *= block[indices[batch]]
        values[batch] = product.sum(axis=1)
    return values


class SortedEntries(NamedTuple):
    """Entries sorted along one axis. It generalises the CSR format to tensors."""

    pointers: Array
    """The index of each slice's first entry."""

    indices: Array
    """Each entry's indices along the other axes, as rows of `stack_other_factors`."""

    values: Array

    @classmethod
    def sort_along(
        cls, axis: int, coordinates: Sequence[Array], shape: tuple[int, ...], values: Array
    ) -> "SortedEntries":
        """Sort entries, which are given by their indices along each axis."""
        order = np.argsort(coordinates[axis], kind="stable")
        pointers = np.searchsorted(coordinates[axis][order], np.arange(shape[axis] + 1))
        indices = np.empty((len(order), len(shape) - 1), np.uint32)
        offset = 0
        for column, other in enumerate(k for k in range(len(shape)) if k != axis):
            indices[:, column] = coordinates[other][order] + offset
            offset += shape[other]
        return cls(pointers, indices, values[order])

    @classmethod
    def from_csr(cls, matrix: csr_array) -> "SortedEntries":
        """Return a matrix's stored entries, without copying them."""
        indices = matrix.indices.astype(np.int32, copy=False).view(np.uint32)
        return cls(matrix.indptr.astype(np.int64), indices[:, np.newaxis], matrix.data)

    def select(self, rows: slice) -> "SortedEntries":
        """Return a range of the slices."""
        return self._replace(pointers=self.pointers[rows.start : rows.stop + 1])

    def take(self, slices: Array, axis: int, shape: Sequence[int]) -> tuple[list[Array], Array]:
        """Return the coordinates and values of the entries in `slices`, which are renumbered.

        `axis` is the one that the entries are sorted along, and `shape` is the whole array's.
        """
        firsts = self.pointers[slices]
        counts = self.pointers[slices + 1] - firsts
        positions = np.arange(counts.sum()) + np.repeat(firsts - counts.cumsum() + counts, counts)
        other_lengths = np.delete(shape, axis)
        coordinates = list((self.indices[positions] - (other_lengths.cumsum() - other_lengths)).T)
        coordinates.insert(axis, np.repeat(np.arange(len(slices)), counts))
        return coordinates, self.values[positions]


def stack_other_factors(axis: int, blocks: Sequence[Array]) -> Array:
    """Return every factor except that of `axis`, stacked vertically."""
    others = [block for other, block in enumerate(blocks) if other != axis]
    return np.vstack(others) if len(others) > 1 else np.ascontiguousarray(others[0])


class MissingEntries:
    """The entries that are excluded from the fit, sorted along each axis."""

    def __init__(self, coordinates: Sequence[Array], shape: tuple[int, ...], dtype: type) -> None:
        self.coordinates = coordinates
        ones: Array = np.ones(len(coordinates[0]), dtype)
        self.by_axis = [
            SortedEntries.sort_along(axis, coordinates, shape, ones) for axis in range(len(shape))
        ]

    def add_imputed(self, axis: int, others: Array, x: Array, rows: slice, out: Array) -> None:
        """Add to `out` the cross product of the model's values at the missing entries of `rows`."""
        entries = self.by_axis[axis].select(rows)
        _add_imputed(entries.pointers, entries.indices, others, x[rows], out)


@compiled
def write_design_row(out: Array, factors: Array, indices: Array, entry: int) -> None:
    """Write an entry's design row to out[0]: the product of its rows of the other factors."""
    copy_row(out, 0, factors, indices[entry, 0])
    for axis in range(1, indices.shape[1]):
        for k in range(out.shape[1]):
            out[0, k] *= factors[indices[entry, axis], k]


@compiled
def _add_imputed(pointers: Array, indices: Array, factors: Array, x: Array, out: Array) -> None:
    product = np.empty((1, x.shape[1]), x.dtype)
    for i in range(len(x)):
        for entry in range(pointers[i], pointers[i + 1]):
            write_design_row(product, factors, indices, entry)
            add_row(out, i, row_dot(x, i, product, 0), product, 0)


@compiled
def sum_design_rows(pointers: Array, indices: Array, values: Array, factors: Array) -> Array:
    """Return, for each slice, the sum of its entries' design rows weighted by their values."""
    if indices.shape[1] == 1:
        factor = np.ascontiguousarray(factors)
        if factor.shape[1] > WIDTH:
            return _sum_wide_rows(pointers, indices, values, factor)
        return _sum_narrow_rows(pointers, indices, values, factor)
    out = np.zeros((len(pointers) - 1, factors.shape[1]), factors.dtype)
    product = np.empty((1, factors.shape[1]), factors.dtype)
    for i in range(len(out)):
        # With unsigned indices, Numba skips its check for negative ones.
        for entry in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            write_design_row(product, factors, indices, entry)
            add_row(out, i, values[entry], product, 0)
    return out


@compiled
def _sum_narrow_rows(pointers: Array, indices: Array, values: Array, factor: Array) -> Array:
    """`sum_design_rows` for a matrix whose factor's rows fit into one SIMD vector.

    A vector's extra lanes hold the next rows, and their sums are overwritten. The last rows are
    read from a padded copy, so that no load leaves the array.
    """
    count = len(pointers) - 1
    rank = factor.shape[1]
    tail_start = max(factor.size - WIDTH, 0)
    tail = np.zeros(2 * WIDTH, factor.dtype)
    for k, value in enumerate(factor.ravel()[tail_start:]):
        tail[k] = value
    out = np.empty(count * rank + WIDTH, factor.dtype)
    for i in range(count):
        total = zeros(out)
        for entry in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            offset = np.int64(indices[entry, 0]) * rank
            row = load(factor, offset) if offset < tail_start else load(tail, offset - tail_start)
            total += row * values[entry]
        store(out, i * rank, total)
    return out[: count * rank].reshape(count, rank)


@compiled
def _sum_wide_rows(pointers: Array, indices: Array, values: Array, factor: Array) -> Array:
    """`sum_design_rows` for a matrix, two SIMD vectors at a time. The last ones may overlap."""
    rank = factor.shape[1]
    out = np.empty((len(pointers) - 1, rank), factor.dtype)
    for first in range(0, rank, 2 * WIDTH):
        left = min(first, rank - WIDTH)
        right = min(first + WIDTH, rank - WIDTH)
        for i in range(len(out)):
            left_sum = right_sum = zeros(out)
            for entry in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
                offset = np.int64(indices[entry, 0]) * rank
                left_sum += load(factor, offset + left) * values[entry]
                right_sum += load(factor, offset + right) * values[entry]
            store(out, i * rank + left, left_sum)
            store(out, i * rank + right, right_sum)
    return out


@compiled
def scatter_rows(pointers: Array, indices: Array, values: Array, x: Array, out: Array) -> None:
    """Add Aᵀx to `out`, for a matrix A whose entries are sorted by row."""
    rank = x.shape[1]
    last = rank - WIDTH
    for i in range(len(x)):
        entries = range(np.uint64(pointers[i]), np.uint64(pointers[i + 1]))
        if rank < WIDTH:
            for entry in entries:
                add_row(out, indices[entry, 0], values[entry], x, i)
            continue
        head = load(x, i * rank)
        tail = load(x, i * rank + last)
        for entry in entries:
            offset = np.int64(indices[entry, 0]) * rank
            value = values[entry]
            # The last vector may overlap the one before, so it is loaded before that is stored.
            new_tail = load(out, offset + last) + tail * value
            store(out, offset, load(out, offset) + head * value)
            for k in range(WIDTH, last, WIDTH):
                store(out, offset + k, load(out, offset + k) + load(x, i * rank + k) * value)
            store(out, offset + last, new_tail)


@compiled
def predict_sorted_entries(pointers: Array, indices: Array, x: Array, other: Array) -> Array:
    """Return the model x·otherᵀ at a matrix's entries, which are sorted by row."""
    out = np.empty(len(indices), x.dtype)
    for i in range(len(x)):
        for entry in range(np.uint64(pointers[i]), np.uint64(pointers[i + 1])):
            out[entry] = row_dot(x, i, other, indices[entry, 0])
    return out
