"""Scratch space on disk, for chunks that are costly to read or to derive again."""

import os
import shutil
import tempfile
import threading
import weakref
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.chunked.chunks import Chunk, build_csr
from palmrun.data.chunked.file_arrays import read_exactly

MAX_RESERVE = 2**30  # bytes that are left free, or a twentieth of a small disk


class ScratchFullError(OSError):
    """There is no room in the temporary folder."""


class Scratch:
    """A temporary file. It has no name, so it vanishes even if the process is killed."""

    def __init__(self) -> None:
        self._file: Any = None
        self._size = 0
        self._lock = threading.Lock()

    def save(self, item: Any) -> Any:
        """Write a dense or CSR array, or a tuple of them and None. `restore` reads the result."""
        if item is None:
            return None
        if isinstance(item, tuple):
            return tuple(self.save(each) for each in item)
        if sparse.issparse(item):
            values, indices, pointers = map(self._append, (item.data, item.indices, item.indptr))
            return SavedCsr(values, indices, pointers, item.shape[1])
        return self._append(item)

    def _append(self, values: Array) -> "SavedArray":
        content = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
        with self._lock:
            try:
                disk = shutil.disk_usage(tempfile.gettempdir())
                if disk.free - len(content) < min(MAX_RESERVE, disk.total // 20):
                    raise ScratchFullError
                if self._file is None:
                    self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                offset = self._file.seek(self._size)
                while len(content):
                    content = content[self._file.write(content) :]
            except OSError as error:
                raise ScratchFullError from error
            self._size += values.nbytes
        return SavedArray(self, offset, values.shape, values.dtype)

    def read_into(self, buffer: memoryview, offset: int) -> None:
        """Fill a buffer. Where the system allows it, threads read at the same time."""
        if not len(buffer):
            return
        done = os.preadv(self._file.fileno(), [buffer], offset) if hasattr(os, "preadv") else 0
        if done < len(buffer):
            with self._lock:
                self._file.seek(offset + done)
                read_exactly(self._file, buffer[done:])


@dataclass(frozen=True)
class SavedArray:
    scratch: Scratch
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def read(self, rows: slice) -> Array:
        start, stop, _ = rows.indices(self.shape[0])
        values = np.empty((stop - start, *self.shape[1:]), self.dtype)
        row_bytes = values.nbytes // max(len(values), 1)
        buffer = values.reshape(-1).view(np.uint8).data
        self.scratch.read_into(buffer, self.offset + start * row_bytes)
        return values


@dataclass(frozen=True)
class SavedCsr:
    values: SavedArray
    indices: SavedArray
    pointers: SavedArray
    width: int

    def read(self, rows: slice) -> Chunk:
        start, stop, _ = rows.indices(self.pointers.shape[0] - 1)
        pointers = self.pointers.read(slice(start, stop + 1))
        span = slice(int(pointers[0]), int(pointers[-1]))
        values = self.values.read(span)
        return build_csr(values, self.indices.read(span), pointers - pointers[0], self.width)


def restore(saved: Any, rows: slice = slice(None)) -> Any:
    """Read what `Scratch.save` has written, or only some rows of each of its arrays."""
    if isinstance(saved, tuple):
        return tuple(restore(each, rows) for each in saved)
    return None if saved is None else saved.read(rows)
