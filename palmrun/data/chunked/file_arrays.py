"""Arrays in files, of which any range can be read. They can be sent to another process.

No file is mapped into memory. Mapped pages count as resident, and touching one after the file has
been cut short kills the process.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Protocol

import numpy as np

from palmrun.core.arrays import Array

MIN_EXTENT_BYTES = 2**13  # HDF5 reads shorter pieces faster than Python does


class Slab(Protocol):
    """A range of an array along its first axis, which has not been read yet."""

    @property
    def is_cheap(self) -> bool:
        """Whether reading it again is as fast as reading a copy from scratch space."""

    def read(self) -> Array:
        """Return its values."""


class FileArray(Protocol):
    """An array that is read in slabs."""

    def slab(self, start: int, stop: int) -> Slab:
        """Return a range along the first axis."""


@dataclass(frozen=True)
class ByteRanges:
    """A slab that is stored uncompressed, in some extents of a file."""

    path: Path
    offsets: Array
    sizes: Array
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    is_cheap: ClassVar[bool] = True

    def read(self) -> Array:
        values = np.empty(self.shape, self.dtype)
        remaining = values.reshape(-1).view(np.uint8).data
        with self.path.open("rb", buffering=0) as file:
            for offset, size in zip(self.offsets.tolist(), self.sizes.tolist(), strict=True):
                file.seek(offset)
                read_exactly(file, remaining[:size])
                remaining = remaining[size:]
        return values


def read_exactly(file: Any, buffer: memoryview) -> None:
    """Fill the buffer from the file's position. One call reads at most 2 GB."""
    while len(buffer):
        count = file.readinto(buffer)
        if not count:
            raise EOFError("the data ends early")
        buffer = buffer[count:]


@dataclass(frozen=True)
class RawArray:
    """An uncompressed array in C order, whose bytes lie in a sequence of extents."""

    path: Path
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    offsets: Array
    """The position of each extent in the file."""

    edges: Array
    """The position of each extent in the array's bytes, followed by the end of the last."""

    @classmethod
    def contiguous(
        cls, path: Path, shape: tuple[int, ...], dtype: np.dtype[Any], offset: int
    ) -> "RawArray":
        edges = np.array([0, math.prod(shape) * dtype.itemsize])
        return cls(path, shape, dtype, np.array([offset]), edges)

    def slab(self, start: int, stop: int) -> ByteRanges:
        row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        low = start * row_bytes
        high = stop * row_bytes
        first = int(np.searchsorted(self.edges, low, "right")) - 1
        last = int(np.searchsorted(self.edges, high))
        edges = self.edges[first : last + 1].clip(low, high)
        offsets = self.offsets[first:last] + edges[:-1] - self.edges[first:last]
        shape = (stop - start, *self.shape[1:])
        return ByteRanges(self.path, offsets, np.diff(edges), shape, self.dtype)


@dataclass(frozen=True)
class DecodedArray:
    """An array that h5py or Zarr must decode. It is also its own slab."""

    path: Path
    name: str
    is_zarr: bool

    axis: int = 0
    """The stored axis that comes first when it is read."""

    start: int = 0
    stop: int | None = None
    is_cheap: ClassVar[bool] = False

    def slab(self, start: int, stop: int) -> "DecodedArray":
        return DecodedArray(self.path, self.name, self.is_zarr, self.axis, start, stop)

    def read(self) -> Array:
        index = (*[slice(None)] * self.axis, slice(self.start, self.stop))
        if self.is_zarr:
            import zarr

            values = zarr.open_array(self.path, path=self.name, mode="r")[index]
        else:
            import h5py

            with h5py.File(self.path) as file:
                values = file[self.name][index]
        return np.moveaxis(np.asarray(values), self.axis, 0)


@dataclass(frozen=True)
class MemoryArray:
    """An array that is already in memory. It is also its own slab."""

    values: Array
    is_cheap: ClassVar[bool] = True

    def slab(self, start: int, stop: int) -> "MemoryArray":
        return MemoryArray(self.values[start:stop])

    def read(self) -> Array:
        return self.values


def is_zarr_node(node: Any) -> bool:
    """Whether an array or a group is Zarr's, and not h5py's."""
    return hasattr(node, "store_path")


def open_file_array(path: Path, node: Any) -> RawArray | DecodedArray:
    """Return an HDF5 or Zarr array for reading in slabs.

    Uncompressed HDF5 is read directly, since h5py lets only one thread read at a time.
    """
    if is_zarr_node(node):
        return DecodedArray(path, node.path, is_zarr=True)
    return _locate_bytes(path, node) or DecodedArray(path, node.name, is_zarr=False)


def _locate_bytes(path: Path, node: Any) -> RawArray | None:
    """Return where a data set's bytes are, if they are all stored, in order and unencoded."""
    import h5py

    dataset = node.id
    is_plain = (
        dataset.get_type() == h5py.h5t.py_create(node.dtype)
        and not dataset.get_create_plist().get_nfilters()
        and not node.file.userblock_size  # versions of HDF5 differ on whether offsets include it
    )
    if not (is_plain and node.size):
        return None
    if node.chunks is None:
        offset = dataset.get_offset()
        return RawArray.contiguous(path, node.shape, node.dtype, offset) if offset else None
    size = math.prod(node.chunks) * node.dtype.itemsize
    has_whole_rows = node.chunks[1:] == node.shape[1:]
    if not (has_whole_rows and size >= MIN_EXTENT_BYTES and hasattr(dataset, "chunk_iter")):
        return None
    offsets = np.full(-(-len(node) // node.chunks[0]), -1)

    def record(chunk: Any) -> None:
        offsets[chunk.chunk_offset[0] // node.chunks[0]] = chunk.byte_offset

    dataset.chunk_iter(record)
    if offsets.min() < 0:  # a chunk that was never written holds the fill value
        return None
    firsts = np.flatnonzero(np.diff(offsets, prepend=offsets[0]) != size)  # joins adjacent chunks
    edges = np.append(firsts, len(offsets)) * size
    return RawArray(path, node.shape, node.dtype, offsets[firsts], edges)
