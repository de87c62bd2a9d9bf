"""One chunk of a matrix: some consecutive slices, as the rows of a dense or a CSR array."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, TypeAlias

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.chunked.file_arrays import Slab
from palmrun.data.files import wrap_read_errors

Chunk: TypeAlias = Any
"""A dense array or a `csr_array`."""

# A chunk's stored entries. The size does not depend on the threads, so neither does the result.
MAX_CHUNK_ENTRIES = 3_000_000
MIN_CHUNK_ENTRIES = 500_000
PREFERRED_CHUNKS = 8
MEMORY_PER_ENTRY = 400  # bytes of limits.memory for each entry of a chunk; several are in use
MAX_WIDTH = 2**31 - 1  # indices within a chunk have 32 bits


def choose_chunk_entries(total: int) -> int:
    """Return the number of stored entries that a chunk should have."""
    entries = min(max(total // PREFERRED_CHUNKS, MIN_CHUNK_ENTRIES), MAX_CHUNK_ENTRIES)
    return max(min(entries, int(limits.allowed_memory() // MEMORY_PER_ENTRY)), 1)


def split_by_count(pointers: Array) -> list[slice]:
    """Split slices into chunks of similar size, given the cumulative counts of their entries."""
    costs = pointers + np.arange(len(pointers))  # an empty slice also takes time
    total = int(costs[-1])
    count = -(-total // choose_chunk_entries(total))
    edges = np.unique(np.searchsorted(costs, np.linspace(0, total, count + 1)))
    return [slice(*pair) for pair in itertools.pairwise(edges.tolist())]


def build_csr(values: Array, indices: Array, pointers: Array, width: int) -> sparse.csr_array:
    """Return a CSR array with 32-bit indices, without copying what already has its type."""
    parts = values, indices.astype(np.int32, copy=False), pointers.astype(np.int32, copy=False)
    return sparse.csr_array(parts, (len(pointers) - 1, width))


def stored_values(chunk: Chunk) -> Array:
    """Return a chunk's stored entries, as a vector."""
    return chunk.data if sparse.issparse(chunk) else chunk.reshape(-1)


def with_values(chunk: Chunk, values: Array) -> Chunk:
    """Return a chunk with other `stored_values`."""
    if sparse.issparse(chunk):
        return build_csr(values, chunk.indices, chunk.indptr, chunk.shape[1])
    return values.reshape(chunk.shape)


def transpose_chunk(chunk: Chunk) -> Chunk:
    """Return a chunk whose rows are this one's columns."""
    return chunk.T.tocsr() if sparse.issparse(chunk) else np.ascontiguousarray(chunk.T)


def join_columns(pieces: Sequence[Chunk]) -> Chunk:
    """Return a chunk that has the pieces side by side."""
    if not sparse.issparse(pieces[0]):
        return np.hstack(pieces)
    joined = sparse.hstack(pieces, format="csr")
    return build_csr(joined.data, joined.indices, joined.indptr, joined.shape[1])


@dataclass(frozen=True)
class SparseSlab:
    """Consecutive rows of a CSR matrix, which have not been read yet."""

    pointers: Array
    """Counted from the first of these rows."""

    indices: Slab
    values: Slab
    width: int

    @property
    def is_cheap(self) -> bool:
        return self.indices.is_cheap and self.values.is_cheap

    def read(self) -> Chunk:
        """Check the indices in every read, since compiled code uses them without bounds checks."""
        indices = _to_native(self.indices.read())
        if indices.dtype.kind not in "iu":
            indices = indices.astype(np.int64)
        if indices.size and indices.view(f"u{indices.itemsize}").max() >= self.width:
            raise ValueError(f"it is damaged: an index lies outside 0 to {self.width - 1}.")
        values = _to_native(self.values.read())
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        return build_csr(values, indices, self.pointers, self.width)


@dataclass(frozen=True)
class DaskSlab:
    """A block of a Dask array, as a `dask.delayed` object."""

    delayed: Any
    is_cheap: ClassVar[bool] = False

    def read(self) -> Chunk:
        return self.delayed.compute(scheduler="synchronous")


def _to_native(values: Array) -> Array:
    return values.astype(values.dtype.newbyteorder("="), copy=False)


@dataclass
class ChunkReader:
    """Reads a chunk. A sparse one has sorted indices, and no duplicates or stored zeros."""

    slab: Slab

    path: Path | None = None
    """The file to name in an error."""

    steps: tuple[Callable[[Chunk], Chunk], ...] = ()
    """What is applied after reading, such as a selection of rows."""

    is_canonical: bool = False
    """Whether an earlier read has found nothing to repair."""

    @property
    def is_cheap(self) -> bool:
        """Whether a copy in scratch space would save no time. It is known after the first read."""
        return self.slab.is_cheap and self.is_canonical and not self.steps

    def then(self, step: Callable[[Chunk], Chunk]) -> "ChunkReader":
        """Return a reader that also applies this step."""
        return dataclasses.replace(self, steps=(*self.steps, step), is_canonical=False)

    def __call__(self) -> Chunk:
        if self.path is None:
            return self.finish(self.slab.read())
        with wrap_read_errors(self.path, "a matrix"):
            return self.finish(self.slab.read())

    def finish(self, chunk: Any) -> Chunk:
        """Apply the steps to what the slab holds, and bring it into the canonical form."""
        if sparse.issparse(chunk):
            chunk = chunk if isinstance(chunk, sparse.csr_array) else sparse.csr_array(chunk)
        else:
            if np.ma.isMaskedArray(chunk):
                chunk = np.where(np.ma.getmaskarray(chunk), np.nan, np.ma.getdata(chunk))
            chunk = np.ascontiguousarray(_to_native(np.asarray(chunk)))
        for step in self.steps:
            chunk = step(chunk)
        if not sparse.issparse(chunk):
            self.is_canonical = True
            return np.ascontiguousarray(chunk)
        if not self.is_canonical:
            self.is_canonical = bool(chunk.has_canonical_format and chunk.data.all())
        if not self.is_canonical:
            # Duplicates are summed as floats, since a short integer would overflow.
            chunk = chunk.astype(chunk.dtype if chunk.dtype.kind == "f" else np.float64)
            chunk.sum_duplicates()
            chunk.eliminate_zeros()
        return chunk if chunk.indices.dtype == np.int32 else with_values(chunk, chunk.data)
