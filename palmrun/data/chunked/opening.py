"""Opening files and arrays as a `ChunkedArray`, and deciding whether to."""

import dataclasses
import itertools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.chunked import chunks
from palmrun.data.chunked.array import ChunkedArray, FileWatch
from palmrun.data.chunked.chunks import ChunkReader, DaskSlab, SparseSlab
from palmrun.data.chunked.file_arrays import (
    DecodedArray,
    FileArray,
    MemoryArray,
    RawArray,
    is_zarr_node,
    open_file_array,
)
from palmrun.data.formats.arrays import check_stored_node, read_npy_header, read_stored_array
from palmrun.errors import InputError

# The bytes that a factorisation in memory needs at least. Sparse data is also sorted both ways.
BYTES_PER_ENTRY = 32
BYTES_PER_SPARSE_ENTRY = 64
BYTES_PER_FACTOR_ENTRY = 80

MAX_OVERSIZE = 8  # a chunk may be this much too large, so that no stored block is decoded twice


@dataclass(frozen=True)
class Streaming:
    """Decides whether a matrix is read in chunks."""

    requested: bool | None = False
    """The key `dataset.stream`."""

    rank: int = 0

    is_last_resort: bool = False
    """Whether to load the matrix if there is any chance that it fits."""

    is_preferred: bool = False
    """Whether to stream a matrix of any size, if its format allows it."""

    def applies(self, shape: Sequence[int], entries: int, *, is_sparse: bool) -> bool:
        """Whether to stream an array of this shape, with so many stored entries."""
        if len(shape) != 2 or 0 in shape or self.requested is False:
            return False
        is_costly = is_sparse and not self.is_last_resort
        size = entries * (BYTES_PER_SPARSE_ENTRY if is_costly else BYTES_PER_ENTRY)
        size += BYTES_PER_FACTOR_ENTRY * self.rank * sum(shape)
        return self.requested or self.is_preferred or size > limits.allowed_memory()


NEVER = Streaming()


def open_npy(path: Path, streaming: Streaming) -> ChunkedArray | None:
    """Return an uncompressed .npy file in chunks, or None if it is to be loaded."""
    with path.open("rb") as file:
        shape, is_fortran, dtype = read_npy_header(file, path.stat().st_size)
        offset = file.tell()
    if dtype.kind not in "biuf" or not streaming.applies(shape, math.prod(shape), is_sparse=False):
        return None
    shape = shape[::-1] if is_fortran else shape
    source = RawArray.contiguous(path.absolute(), shape, dtype, offset)
    array = _split_dense(source, shape, dtype, path.absolute())
    array = dataclasses.replace(array, watch=FileWatch(path.absolute()))
    return array.T if is_fortran else array


def open_dense_node(path: Path, node: Any, streaming: Streaming) -> ChunkedArray | None:
    """Return an HDF5 or Zarr array in chunks, or None if it is to be loaded."""
    shape = node.shape or ()
    if node.dtype.kind not in "biuf":
        return None
    if not streaming.applies(shape, math.prod(shape), is_sparse=False):
        return None
    check_stored_node(node, is_loaded=False)
    path = path.absolute()
    source = open_file_array(path, node)
    axis = 0
    block = 1
    if isinstance(source, DecodedArray) and node.chunks:
        # Split the axis along which one layer of stored blocks is smaller.
        axis = min((0, 1), key=lambda k: (node.chunks[k] * shape[1 - k], -shape[k]))
        block = node.chunks[axis]
        source = dataclasses.replace(source, axis=axis)
    array = _split_dense(source, shape[::-1] if axis else shape, node.dtype, path, block)
    return dataclasses.replace(array, axis=axis, watch=_watch_node(path, node))


def open_sparse_node(
    path: Path, group: Any, shape: Sequence[int], axis: int, streaming: Streaming
) -> ChunkedArray | None:
    """Return a group with `data`, `indices` and `indptr` in chunks, or None if it is to be loaded.

    `axis` is 0 for CSR and 1 for CSC.
    """
    values = group["data"]
    indices = group["indices"]
    if not streaming.applies(shape, values.shape[0], is_sparse=True):
        return None
    for node in values, indices:
        check_stored_node(node, is_loaded=False)
    pointers = read_stored_array(group["indptr"]).astype(np.int64)
    is_valid = (
        pointers.shape == (shape[axis] + 1,)
        and pointers[0] == 0
        and (np.diff(pointers) >= 0).all()
        and pointers[-1] <= values.shape[0] == indices.shape[0]
    )
    if not is_valid:
        raise ValueError("it is damaged: its indptr does not match its shape and its entries.")
    path = path.absolute()
    sources = open_file_array(path, indices), open_file_array(path, values)
    array = _split_sparse(pointers, *sources, int(shape[1 - axis]), values.dtype, path)
    return dataclasses.replace(array, axis=axis, watch=_watch_node(path, group))


def from_memory(values: Any) -> ChunkedArray:
    """Return a dense or sparse matrix in chunks, along its longer axis."""
    if values.shape[0] < values.shape[1]:
        return from_memory(values.T).T
    if not sparse.issparse(values):
        return _split_dense(MemoryArray(values), values.shape, values.dtype, None)
    rows = sparse.csr_array(values)
    sources = MemoryArray(rows.indices), MemoryArray(rows.data)
    return _split_sparse(rows.indptr.astype(np.int64), *sources, rows.shape[1], rows.dtype, None)


def from_dask(array: Any) -> ChunkedArray:
    """Return a Dask array in chunks. They are its own blocks, if those span one axis."""
    if np.isnan(array.shape).any():
        raise InputError("The Dask array's shape is unknown. Call its compute_chunk_sizes() first.")
    is_sparse = sparse.issparse(array._meta)
    axis = max((0, 1), key=lambda k: (array.numblocks[1 - k] == 1, array.shape[k]))
    client = _find_client(array)
    array = array.T if axis else array
    if array.numblocks[1] > 1:
        array = array.rechunk({1: -1} if is_sparse else {0: "auto", 1: -1})
    blocks = zip(array.to_delayed().ravel(), array.chunks[0], strict=True)
    readers = [ChunkReader(DaskSlab(block)) for block, length in blocks if length]
    lengths = [length for length in array.chunks[0] if length]
    size = None if is_sparse else array.size
    width = array.shape[1]
    return ChunkedArray(readers, lengths, width, axis, array.dtype, is_sparse, size, client=client)


def _find_client(array: Any) -> Any:
    """Return the client on whose cluster an array has been persisted, or None."""
    distributed = sys.modules.get("distributed")
    futures = distributed.futures_of(array) if distributed else []
    return next((future.client for future in futures), None)


def _watch_node(path: Path, node: Any) -> FileWatch:
    return FileWatch(path / node.path if is_zarr_node(node) else path)


def _split_dense(
    source: FileArray, shape: Sequence[int], dtype: np.dtype[Any], path: Path | None, block: int = 1
) -> ChunkedArray:
    """Split along the first axis, at multiples of the stored `block` if that is not too long."""
    length, width = shape
    height = max(chunks.choose_chunk_entries(length * width) // width, 1)
    if block <= MAX_OVERSIZE * height:
        height = max(height // block, 1) * block
    edges = [*range(0, length, height), length]
    readers = [ChunkReader(source.slab(*pair), path) for pair in itertools.pairwise(edges)]
    lengths = np.diff(edges).tolist()
    return ChunkedArray(readers, lengths, width, 0, dtype.newbyteorder("="), False, length * width)


def _split_sparse(
    pointers: Array,
    indices: FileArray,
    values: FileArray,
    width: int,
    dtype: np.dtype[Any],
    path: Path | None,
) -> ChunkedArray:
    if max(width, len(pointers)) > chunks.MAX_WIDTH:
        raise InputError(f"A sparse matrix can have at most {chunks.MAX_WIDTH} rows or columns.")
    readers = []
    ranges = chunks.split_by_count(pointers)
    for rows in ranges:
        own = pointers[rows.start : rows.stop + 1]
        span = int(own[0]), int(own[-1])
        slab = SparseSlab(own - own[0], indices.slab(*span), values.slab(*span), width)
        readers.append(ChunkReader(slab, path))
    lengths = [rows.stop - rows.start for rows in ranges]
    size = int(pointers[-1])
    return ChunkedArray(readers, lengths, width, 0, dtype.newbyteorder("="), True, size)
