"""The data, as the two things that a method needs of it: cross products and the misfit.

Dense, sparse and missing entries are handled here and nowhere else.
"""

import functools
import itertools
import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from scipy.sparse import coo_array, csr_array

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.meter import is_measuring
from palmrun.jit.compiler import compiled
from palmrun.jit.threads import in_threads
from palmrun.problems.factorisation.entries import Missing, Slices, model_at, stacked, weighted_sums

Cross: TypeAlias = Callable[[slice], Array]
"""Gives rows of a cross product, as a new array."""

WAKING = 2e6  # multiplications that one thread does while another wakes, which takes 0.1 ms
MISFIT_BATCH = 1 << 17  # residual entries formed at once


class Data(ABC):
    """A, with zeros at its missing entries."""

    def __init__(self, values: Array, shape: tuple[int, ...], holes: Sequence[Array]) -> None:
        self.shape, self.dtype = shape, values.dtype
        self.energy = squared_norm(values)
        self.nonzeros = int(np.count_nonzero(values != 0))
        self.missing = Missing(holes, shape, values.dtype.type) if len(holes[0]) else None

    def tasks(self, length: int, rank: int) -> list[slice]:
        """Cut rows into tasks: few, since BLAS repacks a factor for each.

        The first is the calling thread's, which has a head start. Only the shape counts, so every
        storage and thread count adds the same numbers in the same order.
        """
        lead = min(length, round(length * WAKING / (math.prod(self.shape) * rank)))
        count = min(max(2, 1 << (length // 4096).bit_length()), 16)
        edges = [0, *(lead + (length - lead) * i // count for i in range(1, count + 1))]
        return [slice(a, b) for a, b in itertools.pairwise(edges) if a < b]

    def cross(self, axis: int, blocks: Sequence[Array]) -> Cross:
        """Return A unfolded along `axis`, times the Khatri-Rao product of the other blocks.

        Missing entries take the model's present values. The quadratic that results lies above the
        misfit and touches it at `blocks`: it has the true gradient, and lowering it is a descent.
        """
        plain, missing = self._cross(axis, blocks), self.missing
        if missing is None:
            return plain
        others = stacked(axis, blocks)

        def imputed(rows: slice) -> Array:
            out = plain(rows)
            missing.add_cross(axis, others, blocks[axis], rows, out)
            return out

        return imputed

    def is_one_product(self, axis: int) -> bool:
        """Whether the cross product along `axis` is a single call of BLAS."""
        return False

    @functools.cached_property
    def slices(self) -> list[Slices]:
        """The nonzeros, sorted along each axis in turn."""
        return self._slices()

    @abstractmethod
    def with_nan(self) -> Array | csr_array | coo_array:
        """Return A, with NaN at its missing entries."""

    @abstractmethod
    def _slices(self) -> list[Slices]: ...

    @abstractmethod
    def _cross(self, axis: int, blocks: Sequence[Array]) -> Cross: ...

    @abstractmethod
    def misfit(self, blocks: Sequence[Array]) -> float:
        """Return ‖A − model‖² over the observed entries, as accurately as the storage allows."""


class Dense(Data):
    """An array of any order, held as a matrix whose rows and columns each cover some of its axes.

    One product with that matrix serves every axis of a side, and a Khatri-Rao product covers only
    one side: about the square root of the array's size, where the shape allows.
    """

    def __init__(self, values: Array, holes: Sequence[Array]) -> None:
        super().__init__(values, values.shape, holes)
        self.values, self.sides = values, _balanced_sides(values.shape)
        self.matrix, self.observed = self._unfolded(values), None
        if self.missing:
            observed = np.ones(values.shape, bool)
            observed[tuple(holes)] = False
            self.observed = self._unfolded(observed)
        self._kept: tuple[list[Array], Array] = [], self.matrix

    def _slices(self) -> list[Slices]:
        return _slices_of(coo_array(self.values))

    def with_nan(self) -> Array:
        if self.missing is None:
            return self.values
        values = self.values.copy()
        values[tuple(self.missing.coordinates)] = np.nan
        return values

    def is_one_product(self, axis: int) -> bool:
        return self.missing is None and [axis] in self.sides

    def _unfolded(self, array: Array) -> Array:
        height = math.prod(self.shape[axis] for axis in self.sides[0])
        ordered = array.transpose([*self.sides[0], *self.sides[1]])
        return np.ascontiguousarray(ordered).reshape(height, -1)

    def _cross(self, axis: int, blocks: Sequence[Array]) -> Cross:
        side, far = self.sides if axis in self.sides[0] else self.sides[::-1]
        matrix = self.matrix if side is self.sides[0] else self.matrix.T
        far_blocks = [blocks[other] for other in far]
        if len(side) == 1:
            factor = khatri_rao(far_blocks)
            return lambda rows: _product(matrix[rows], factor)
        kept, product = self._kept
        if len(kept) != len(far) or not all(map(operator.is_, kept, far_blocks)):
            factor = khatri_rao(far_blocks)
            product = np.empty((len(matrix), factor.shape[1]), self.dtype)
            tasks = self.tasks(*product.shape)
            in_threads(lambda rows: np.matmul(matrix[rows], factor, out=product[rows]), tasks)
            if not is_measuring():  # a method must not gain from work that is off its clock
                self._kept = far_blocks, product
        place = side.index(axis)
        ones = np.ones((1, product.shape[1]), self.dtype)
        before = khatri_rao([ones, *(blocks[other] for other in side[:place])])
        after = khatri_rao([ones, *(blocks[other] for other in side[place + 1 :])])
        return lambda rows: _contract(product, before, after, rows.start, rows.stop)

    def misfit(self, blocks: Sequence[Array]) -> float:
        left, right = (khatri_rao([blocks[axis] for axis in side]) for side in self.sides)
        height = max(16, MISFIT_BATCH // len(right))

        def part(first: int) -> float:
            rows = slice(first, first + height)
            residual = left[rows] @ right.T
            residual -= self.matrix[rows]
            if self.observed is not None:
                residual *= self.observed[rows]
            return float(np.vecdot(residual, residual).sum(dtype=np.float64))

        return sum(in_threads(part, range(0, len(left), height)))


class Sparse(Data):
    """A sparse array of any order, held along each axis. Entries that are not stored are zeros."""

    def __init__(self, array: csr_array | coo_array, holes: Sequence[Array]) -> None:
        super().__init__(array.data, array.shape, holes)
        self.array = array
        if self.nonzeros < array.nnz:  # those that are missing or held out
            self.array = array.copy()
            self.array.eliminate_zeros()

    def with_nan(self) -> csr_array | coo_array:
        if self.missing is None:
            return self.array
        holes = np.full(len(self.missing.coordinates[0]), np.nan, self.dtype)
        return self.array + coo_array((holes, tuple(self.missing.coordinates)), self.shape)

    def _slices(self) -> list[Slices]:
        return _slices_of(self.array)

    def _cross(self, axis: int, blocks: Sequence[Array]) -> Cross:
        slices, others = self.slices[axis], stacked(axis, blocks)
        return lambda rows: weighted_sums(*slices.part(rows), others)

    def misfit(self, blocks: Sequence[Array]) -> float:
        """The zeros' share is ‖XY‖² less the rest, so relative errors below 1e-8 are lost."""
        x, *rest = (np.ascontiguousarray(block, np.float64) for block in blocks)
        slices, others = self.slices[0], stacked(0, [x, *rest])

        def part(rows: slice) -> float:
            return inner(weighted_sums(*slices.part(rows), others), x[rows])

        overlap = sum(in_threads(part, self.tasks(*x.shape)))
        size = functools.reduce(np.multiply, (block.T @ block for block in (x, *rest))).sum()
        total = self.energy - 2 * overlap + float(size)
        if self.missing is not None:
            total -= squared_norm(model_at(self.missing.coordinates, blocks))
        return max(total, 0.0)


def _slices_of(array: csr_array | coo_array) -> list[Slices]:
    if array.ndim == 2:
        return [Slices.of_rows(array.tocsr()), Slices.of_rows(array.T.tocsr())]
    return [Slices.along(axis, array.coords, array.shape, array.data) for axis in range(array.ndim)]


def _product(matrix: Array, factor: Array) -> Array:
    """Return matrix·factor. BLAS is faster with the thin side as the result's rows."""
    return _transposed(factor.T @ matrix.T)


@compiled
def _transposed(wide: Array) -> Array:
    tall = np.empty(wide.shape[::-1], wide.dtype)
    for i in range(len(tall)):
        for k in range(len(wide)):
            tall[i, k] = wide[k, i]
    return tall


def khatri_rao(blocks: Sequence[Array]) -> Array:
    """Return the column-wise Kronecker product; the last block's index runs fastest."""
    product = functools.reduce(lambda a, b: (a[:, None] * b).reshape(-1, b.shape[1]), blocks)
    return np.ascontiguousarray(product)


def _balanced_sides(shape: tuple[int, ...]) -> tuple[list[int], list[int]]:
    """Split the axes in two. A split that keeps their order needs no copy, so it wins a tie."""

    def size(side: list[int]) -> int:
        return math.prod(shape[axis] for axis in side)

    axes = list(range(len(shape)))
    greedy: tuple[list[int], list[int]] = [], []
    for axis in sorted(axes, key=lambda axis: -shape[axis]):
        min(greedy, key=lambda side: (size(side), len(side))).append(axis)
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
