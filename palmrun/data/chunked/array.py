"""A matrix that has been opened, but whose entries are read only one chunk at a time."""

import dataclasses
import functools
import itertools
import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.chunked.chunks import Chunk, ChunkReader, stored_values, with_values
from palmrun.errors import DataChangedError


class FileWatch:
    """Notices when a file, or any file in a folder, is changed or removed."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._signature = self._read_signature()

    def check(self) -> None:
        """Raise `DataChangedError` unless the files are as they were at first."""
        if self._read_signature() != self._signature:
            raise DataChangedError(
                f"'{self.path}' was changed, cut short or removed during the run. It is read in "
                "every iteration, so it must stay as it is until the run ends."
            ) from None

    def _read_signature(self) -> dict[str, tuple[int, ...]]:
        files = [os.path.join(top, name) for top, _, names in os.walk(self.path) for name in names]  # noqa: PTH118
        try:
            stats = {file: os.stat(file) for file in files or [str(self.path)]}  # noqa: PTH116
        except OSError:
            return {}
        return {file: (s.st_ino, s.st_size, s.st_mtime_ns) for file, s in stats.items()}


@dataclass(frozen=True)
class ChunkedArray:
    """A matrix that is split along one axis. Whichever it is, a chunk holds its slices as rows."""

    readers: Sequence[ChunkReader]

    lengths: Sequence[int]
    """The number of slices in each chunk, which is never zero."""

    width: int
    axis: int
    dtype: np.dtype[Any]
    is_sparse: bool

    size: int | None
    """The number of stored entries before any selection, if it is known."""

    watch: FileWatch | None = None

    client: Any = None
    """The Dask client whose workers already hold the data, if there is one."""

    rejects_fill_values: bool = False
    """Whether the first pass must look for values that seem to mark missing data."""

    ndim: ClassVar[int] = 2

    @property
    def shape(self) -> tuple[int, int]:
        length = sum(self.lengths)
        return (self.width, length) if self.axis else (length, self.width)

    @property
    def T(self) -> "ChunkedArray":
        return dataclasses.replace(self, axis=1 - self.axis)

    def map_values(self, function: Callable[[Array], Array]) -> "ChunkedArray":
        """Return the matrix with a function applied to its stored entries."""
        step = functools.partial(_map_values, function)
        readers = [reader.then(step) for reader in self.readers]
        dtype = function(np.ones(1, self.dtype)).dtype
        return dataclasses.replace(self, readers=readers, dtype=dtype)

    def select(self, axis: int, indices: Sequence[int]) -> "ChunkedArray":
        """Return only these rows (axis 0) or columns (axis 1). The indices must increase."""
        kept = np.asarray(indices)
        if axis != self.axis:
            step = functools.partial(_select, np.s_[:, kept])
            readers = [reader.then(step) for reader in self.readers]
            return dataclasses.replace(self, readers=readers, width=len(kept))
        readers = []
        lengths = []
        for reader, rows in zip(self.readers, to_ranges(self.lengths), strict=True):
            first, end = np.searchsorted(kept, [rows.start, rows.stop]).tolist()
            if first == end:
                continue
            step = functools.partial(_select, kept[first:end] - rows.start)
            readers.append(reader if end - first == rows.stop - rows.start else reader.then(step))
            lengths.append(end - first)
        return dataclasses.replace(self, readers=readers, lengths=lengths)

    def each_chunk(self) -> Iterator[Chunk]:
        """Yield the chunks in order."""
        return (reader() for reader in self.readers)

    def load(self) -> Any:
        """Return the whole matrix."""
        join = sparse.vstack if self.is_sparse else np.vstack
        values = join(list(self.each_chunk()))
        return values.T if self.axis else values

    def describe(self) -> str:
        """Return how it is stored, in a few words."""
        layout = "sparse" if self.is_sparse else "dense"
        if self.is_sparse and self.size is not None:
            layout += f" with {self.size} stored entries"
        return f"{layout}, read in {len(self.readers)} chunk(s)"


def to_ranges(lengths: Sequence[int]) -> list[slice]:
    """Return the consecutive ranges that have these lengths."""
    return [slice(*pair) for pair in itertools.pairwise(itertools.accumulate(lengths, initial=0))]


def _map_values(function: Callable[[Array], Array], chunk: Chunk) -> Chunk:
    return with_values(chunk, function(stored_values(chunk)))


def _select(index: Any, chunk: Chunk) -> Chunk:
    return chunk[index]
