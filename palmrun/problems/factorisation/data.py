"""Dense and sparse storage of the data, with the cross products and squared error of each."""

import functools
import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.meter import is_measuring
from palmrun.jit.compiler import compiled
from palmrun.jit.threads import map_in_threads
from palmrun.problems.factorisation.entries import (
    MissingEntries,
    SortedEntries,
    predict_entries,
    stack_other_factors,
    sum_design_rows,
)

CrossProduct: TypeAlias = Callable[[slice], Array]
"""Returns a range of rows of a cross product, as a new array."""

THREAD_WAKE_COST = 2e6  # multiplications that one thread does in the 0.1 ms before another wakes
RESIDUAL_BATCH_SIZE = 1 << 17  # residual entries formed at once


class StoredData(ABC):
    """The data A, with zeros at its missing entries. Methods reach it only through this class."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    nonzeros: int
    has_missing: bool

    energy: float
    """‖A‖²."""

    def split_rows(self, length: int, rank: int) -> list[slice]:
        """Split a factor's rows into batches for threads: few, as BLAS repacks a factor for each.

        The first batch is larger, because the calling thread starts first. The split depends only
        on shapes, so every storage format and thread count sums in the same order.
        """
        head_start = min(length, round(length * THREAD_WAKE_COST / (math.prod(self.shape) * rank)))
        count = min(max(2, 1 << (length // 4096).bit_length()), 16)
        ends = [head_start + (length - head_start) * i // count for i in range(1, count + 1)]
        return [slice(first, end) for first, end in itertools.pairwise([0, *ends]) if first < end]

    @abstractmethod
    def cross_product(self, axis: int, blocks: Sequence[Array]) -> CrossProduct:
        """Return A unfolded along `axis`, times the Khatri-Rao product of the other blocks.

        Missing entries are imputed with the model's current values. The resulting quadratic
        majorises the loss at `blocks`: it has the true gradient, and lowering it lowers the loss.
        """

    def is_single_blas_call(self, axis: int) -> bool:
        """Whether the cross product along `axis` is a single call of BLAS."""
        return False

    @abstractmethod
    def squared_error(self, blocks: Sequence[Array]) -> float:
        """Return ‖A − model‖² over the observed entries, as accurately as the storage allows."""

    @abstractmethod
    def sum_slices(self, axis: int) -> Array:
        """Return the sum of each slice along an axis, in float64."""

    @abstractmethod
    def in_memory(self, feature: str) -> "InMemoryData":
        """Return this data for a `feature` that needs all of it at once, or raise an error."""


class InMemoryData(StoredData):
    """Data that is held in one array."""

    def __init__(self, values: Array, shape: tuple[int, ...], missing: Sequence[Array]) -> None:
        self.shape = shape
        self.dtype = values.dtype
        self.energy = squared_norm(values)
        self.nonzeros = int(np.count_nonzero(values != 0))
        self.has_missing = len(missing[0]) > 0
        self.missing: MissingEntries | None = None
        if self.has_missing:
            self.missing = MissingEntries(missing, shape, values.dtype.type)

    def in_memory(self, feature: str) -> "InMemoryData":
        return self

    def cross_product(self, axis: int, blocks: Sequence[Array]) -> CrossProduct:
        observed = self._observed_cross_product(axis, blocks)
        missing = self.missing
        if missing is None:
            return observed
        others = stack_other_factors(axis, blocks)

        def imputed(rows: slice) -> Array:
            out = observed(rows)
            missing.add_imputed(axis, others, blocks[axis], rows, out)
            return out

        return imputed

    @functools.cached_property
    def entries_by_axis(self) -> list[SortedEntries]:
        """The nonzeros, sorted along each axis."""
        array = self._to_sparse()
        if array.ndim == 2:
            return [SortedEntries.from_csr(array.tocsr()), SortedEntries.from_csr(array.T.tocsr())]
        return [
            SortedEntries.sort_along(axis, array.coords, array.shape, array.data)
            for axis in range(array.ndim)
        ]

    @abstractmethod
    def with_nan(self) -> Array | csr_array | coo_array:
        """Return A, with NaN at its missing entries."""

    @abstractmethod
    def _to_sparse(self) -> csr_array | coo_array: ...

    @abstractmethod
    def _observed_cross_product(self, axis: int, blocks: Sequence[Array]) -> CrossProduct: ...


class DenseData(InMemoryData):
    """An array of any order, unfolded into a matrix. Each side of it covers a group of axes.

    One product with that matrix serves every axis of a side. A Khatri-Rao product covers only one
    side, so its height is about the square root of the array's size, where the shape allows.
    """

    def __init__(self, values: Array, missing: Sequence[Array]) -> None:
        super().__init__(values, values.shape, missing)
        self.values = values
        self.sides = _split_axes(values.shape)
        self.matrix = self._unfold(values)
        self.mask: Array | None = None  # true at the observed entries
        self.observed: Array | None = None  # the same, unfolded
        if self.missing:
            self.mask = np.ones(values.shape, bool)
            self.mask[tuple(missing)] = False
            self.observed = self._unfold(self.mask)
        self._cache: tuple[list[Array], Array] = [], self.matrix

    def _to_sparse(self) -> coo_array:
        return coo_array(self.values)

    def sum_slices(self, axis: int) -> Array:
        others = tuple(other for other in range(len(self.shape)) if other != axis)
        return self.values.sum(others, dtype=np.float64)

    def with_nan(self) -> Array:
        if self.missing is None:
            return self.values
        values = self.values.copy()
        values[tuple(self.missing.coordinates)] = np.nan
        return values

    def is_single_blas_call(self, axis: int) -> bool:
        return self.missing is None and [axis] in self.sides

    def unfold_slices(self, axis: int, along: int, indices: Array) -> tuple[Array, Array | None]:
        """Return some slices along one axis, as a matrix with a row for each index of `axis`.

        Also return which of its entries are observed, or None if all are.
        """

        def unfold(array: Array) -> Array:
            order = [axis, *(other for other in range(array.ndim) if other != axis)]
            return array.take(indices, along).transpose(order).reshape(self.shape[axis], -1)

        return unfold(self.values), None if self.mask is None else unfold(self.mask)

    def _unfold(self, array: Array) -> Array:
        height = math.prod(self.shape[axis] for axis in self.sides[0])
        ordered = array.transpose([*self.sides[0], *self.sides[1]])
        return np.ascontiguousarray(ordered).reshape(height, -1)

    def _observed_cross_product(self, axis: int, blocks: Sequence[Array]) -> CrossProduct:
        side, opposite = self.sides if axis in self.sides[0] else self.sides[::-1]
        matrix = self.matrix if side is self.sides[0] else self.matrix.T
        opposite_blocks = [blocks[other] for other in opposite]
        if len(side) == 1:
            factor = khatri_rao(opposite_blocks)
            return lambda rows: _multiply_thin(matrix[rows], factor)
        product = self._side_product(matrix, opposite_blocks)
        position = side.index(axis)
        ones = np.ones((1, product.shape[1]), self.dtype)
        before = khatri_rao([ones, *(blocks[other] for other in side[:position])])
        after = khatri_rao([ones, *(blocks[other] for other in side[position + 1 :])])
        return lambda rows: _contract(product, before, after, rows.start, rows.stop)

    def _side_product(self, matrix: Array, blocks: list[Array]) -> Array:
        """Return `matrix` times the Khatri-Rao product of `blocks`. The last result is cached."""
        cached_blocks, cached_product = self._cache
        if len(cached_blocks) == len(blocks) and all(map(operator.is_, cached_blocks, blocks)):
            return cached_product
        factor = khatri_rao(blocks)
        product = np.empty((len(matrix), factor.shape[1]), self.dtype)
        batches = self.split_rows(*product.shape)
        map_in_threads(lambda rows: np.matmul(matrix[rows], factor, out=product[rows]), batches)
        if not is_measuring():  # a method must not benefit from work that is not timed
            self._cache = blocks, product
        return product

    def squared_error(self, blocks: Sequence[Array]) -> float:
        left, right = (khatri_rao([blocks[axis] for axis in side]) for side in self.sides)
        height = max(16, RESIDUAL_BATCH_SIZE // len(right))

        def batch_error(first: int) -> float:
            rows = slice(first, first + height)
            residual = left[rows] @ right.T
            residual -= self.matrix[rows]
            if self.observed is not None:
                residual *= self.observed[rows]
            return float(np.vecdot(residual, residual).sum(dtype=np.float64))

        return sum(map_in_threads(batch_error, range(0, len(left), height)))


class SparseData(InMemoryData):
    """A sparse array of any order. Entries that are not stored are zeros."""

    def __init__(self, array: csr_array | coo_array, missing: Sequence[Array]) -> None:
        super().__init__(array.data, array.shape, missing)
        self.array = array
        if self.nonzeros < array.nnz:  # missing and held-out entries are stored as zeros
            self.array = array.copy()
            self.array.eliminate_zeros()

    def with_nan(self) -> csr_array | coo_array:
        if self.missing is None:
            return self.array
        nans = np.full(len(self.missing.coordinates[0]), np.nan, self.dtype)
        return self.array + coo_array((nans, tuple(self.missing.coordinates)), self.shape)

    def _to_sparse(self) -> csr_array | coo_array:
        return self.array

    def sum_slices(self, axis: int) -> Array:
        entries = self.array.tocoo()
        return np.bincount(entries.coords[axis], entries.data, self.shape[axis])

    def _observed_cross_product(self, axis: int, blocks: Sequence[Array]) -> CrossProduct:
        entries = self.entries_by_axis[axis]
        others = stack_other_factors(axis, blocks)
        return lambda rows: sum_design_rows(*entries.select(rows), others)

    def squared_error(self, blocks: Sequence[Array]) -> float:
        """Expand the square, so relative errors below 1e-8 are lost to cancellation."""
        factors = [np.ascontiguousarray(block, np.float64) for block in blocks]
        x = factors[0]
        cross = self._observed_cross_product(0, factors)
        batches = self.split_rows(*x.shape)
        overlap = sum(map_in_threads(lambda rows: inner(cross(rows), x[rows]), batches))
        model_energy = functools.reduce(np.multiply, (block.T @ block for block in factors)).sum()
        total = self.energy - 2 * overlap + float(model_energy)
        if self.missing is not None:
            total -= squared_norm(predict_entries(self.missing.coordinates, blocks))
        return max(total, 0.0)


def take_sparse_slices(data: InMemoryData, along: int, indices: Array) -> SparseData:
    """Return the data's slices at these indices of one axis, in time proportional to their size."""
    shape = (*data.shape[:along], len(indices), *data.shape[along + 1 :])
    coordinates, values = data.entries_by_axis[along].take(indices, along, data.shape)
    missing: Sequence[Array] = [np.empty(0, int)]
    if data.missing:
        missing, _ = data.missing.by_axis[along].take(indices, along, data.shape)
    return SparseData(coo_array((values, tuple(coordinates)), shape), missing)


def _multiply_thin(matrix: Array, factor: Array) -> Array:
    """Return matrix·factor. BLAS is faster when the result has few rows, so it is transposed."""
    return _transpose(factor.T @ matrix.T)


@compiled
def _transpose(wide: Array) -> Array:
    tall = np.empty(wide.shape[::-1], wide.dtype)
    for i in range(len(tall)):
        for k in range(len(wide)):
            tall[i, k] = wide[k, i]
    return tall


def khatri_rao(blocks: Sequence[Array]) -> Array:
    """Return the column-wise Kronecker product. The last block's index varies fastest."""
    product = functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), blocks)
    return np.ascontiguousarray(product)


def _split_axes(shape: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """Split the axes into two sides of similar size.

    A split that keeps their order needs no copy of the data, so it wins a tie.
    """

    def size(side: list[int]) -> int:
        return math.prod(shape[axis] for axis in side)

    axes = list(range(len(shape)))
    greedy: tuple[list[int], list[int]] = [], []
    for axis in sorted(axes, key=lambda axis: -shape[axis]):
        smaller = min(greedy, key=lambda side: (size(side), len(side)))
        smaller.append(axis)
    splits = [(axes[:cut], axes[cut:]) for cut in axes[1:]]
    return min([*splits, greedy], key=lambda sides: sum(map(size, sides)))


@compiled
def _contract(product: Array, before: Array, after: Array, first: int, stop: int) -> Array:
    """Sum product[a, i, b]·before[a]·after[b] over a and b, for each i in [first, stop)."""
    rank = product.shape[1]
    length = len(product) // (len(before) * len(after))
    out = np.zeros((stop - first, rank), product.dtype)
    for a in range(len(before)):
        for i in range(first, stop):
            for b in range(len(after)):
                row = (a * length + i) * len(after) + b
                for k in range(rank):
                    out[i - first, k] += product[row, k] * before[a, k] * after[b, k]
    return out
