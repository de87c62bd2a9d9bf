"""Data in chunks, with the products and the squared error that least squares needs."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.data.chunked.chunks import Chunk, with_values
from palmrun.data.chunked.sharing import run_operation
from palmrun.data.chunked.store import ChunkStore, Operation, add_results
from palmrun.errors import MismatchError
from palmrun.problems.factorisation import entries
from palmrun.problems.factorisation.data import CrossProduct, StoredData
from palmrun.problems.factorisation.entries import SortedEntries
from palmrun.problems.factorisation.streaming.chunk import SliceSums, SplitChunk, Summary


def build_streaming_error(feature: str) -> MismatchError:
    """Return the refusal of a feature that cannot work on chunks."""
    return MismatchError(
        f"{feature} needs the whole matrix in memory, so it cannot run on data that is read in "
        "chunks. Choose another method, or give dataset.stream=false and no dask.scheduler."
    )


class ChunkedData(StoredData):
    """A matrix whose every product is one pass over a store of `SplitChunk`.

    Parameters
    ----------
    store : ChunkStore
    axis : int
        The axis along which the matrix is split.
    dtype : dtype
    summary : Summary
    """

    def __init__(
        self, store: ChunkStore, axis: int, dtype: np.dtype[Any], summary: Summary
    ) -> None:
        self.store = store
        self.axis = axis
        self.dtype = dtype
        self.summary = summary
        self.shape = tuple(len(self.slice_sums(each).values) for each in (0, 1))
        self.energy = summary.energy
        self.nonzeros = int(summary.along.nonzeros.sum())
        self.has_missing = bool(summary.along.excluded.any())
        self.transposed: ChunkStore | None = None  # set by `ChunkedTerms` when it first needs it

    def slice_sums(self, axis: int) -> SliceSums:
        """Return the summary of the slices along an axis."""
        return self.summary.along if axis == self.axis else self.summary.across

    def sum_slices(self, axis: int) -> Array:
        return self.slice_sums(axis).values

    def in_memory(self, feature: str) -> NoReturn:
        raise build_streaming_error(feature)

    def run(
        self, work: Callable[..., Any], axis: int | None, blocks: Sequence[Array], *arguments: Any
    ) -> Any:
        """Return work(chunk, u, v, *arguments) over all chunks.

        The results are stacked if `axis` is the one that is split, and otherwise added.
        """
        combine = None if axis == self.axis else add_results
        operation = Operation(
            work, (blocks[self.axis],), (blocks[1 - self.axis], *arguments), combine
        )
        return run_operation(self.store, operation)

    def multiply(self, axis: int, other: Array) -> Array:
        """Return A·other for axis 0, and Aᵀ·other for axis 1."""
        other = np.ascontiguousarray(other)
        if axis == self.axis:
            return run_operation(self.store, Operation(_multiply_along, shared=(other,)))[0]
        return run_operation(
            self.store, Operation(_multiply_across, (other,), combine=add_results)
        )[0]

    def cross_product(self, axis: int, blocks: Sequence[Array]) -> CrossProduct:
        if self.has_missing:
            (product,) = self.run(_multiply_imputed, axis, blocks, axis == self.axis)
        else:
            product = self.multiply(axis, blocks[1 - axis])
        return lambda rows: product[rows]

    def squared_error(self, blocks: Sequence[Array]) -> float:
        return max(self.run(_squared_error, None, blocks)[0], 0.0)


@dataclass(frozen=True)
class ChunkedOperator:
    """Stands in for the array of `ChunkedData`, in the few operations that a start needs."""

    data: ChunkedData
    axis: int = 0

    size = 0
    """The number of entries in memory."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.data.shape[::-1] if self.axis else self.data.shape

    @property
    def T(self) -> "ChunkedOperator":
        return dataclasses.replace(self, axis=1 - self.axis)

    def astype(self, dtype: type, copy: bool) -> "ChunkedOperator":
        """A product takes the other factor's type anyway."""
        return self

    def sum(self) -> float:
        return float(self.data.sum_slices(0).sum())

    def __matmul__(self, other: Array) -> Array:
        return self.data.multiply(self.axis, other)


def multiply_chunk(matrix: Chunk, factor: Array, *, is_along: bool) -> Array:
    """Return matrix·factor, or matrixᵀ·factor, in the factor's type."""
    if not sparse.issparse(matrix):
        return np.ascontiguousarray((factor.T @ (matrix.T if is_along else matrix)).T)
    rows = SortedEntries.from_csr(matrix)
    if is_along:
        return entries.sum_design_rows(*rows, factor)
    out = np.zeros((matrix.shape[1], factor.shape[1]), factor.dtype)
    entries.scatter_rows(*rows, factor, out)
    return out


def _predict(pattern: sparse.csr_array, u: Array, v: Array) -> Array:
    pointers, indices, _ = SortedEntries.from_csr(pattern)
    return entries.predict_sorted_entries(pointers, indices, u, v)


def _multiply_along(chunk: tuple[Any, ...], v: Array) -> tuple[Array]:
    return (multiply_chunk(SplitChunk(*chunk).values, v, is_along=True),)


def _multiply_across(chunk: tuple[Any, ...], u: Array) -> tuple[Array]:
    return (multiply_chunk(SplitChunk(*chunk).values, u, is_along=False),)


def _multiply_imputed(chunk: tuple[Any, ...], u: Array, v: Array, is_along: bool) -> tuple[Array]:
    values, excluded, _ = SplitChunk(*chunk)
    imputed = with_values(excluded, _predict(excluded, u, v))
    factor = v if is_along else u
    product = multiply_chunk(values, factor, is_along=is_along)
    return (product + multiply_chunk(imputed, factor, is_along=is_along),)


def _squared_error(chunk: tuple[Any, ...], u: Array, v: Array) -> tuple[float]:
    """As in memory, a dense residual is formed, and a sparse one's square is expanded."""
    values, excluded, _ = SplitChunk(*chunk)
    if not sparse.issparse(values):
        residual = u @ v.T - values
        if excluded is not None:
            residual[excluded.nonzero()] = 0
        return (squared_norm(residual),)
    u, v = (np.ascontiguousarray(x, np.float64) for x in (u, v))
    overlap = inner(multiply_chunk(values, v, is_along=True), u)
    total = squared_norm(values) - 2 * overlap + inner(u.T @ u, v.T @ v)
    return (total if excluded is None else total - squared_norm(_predict(excluded, u, v)),)
