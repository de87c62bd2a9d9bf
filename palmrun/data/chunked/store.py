"""The interface to the place where chunks are kept and worked on: this process, or a cluster."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.chunked.array import FileWatch, to_ranges
from palmrun.data.chunked.chunks import Chunk, transpose_chunk

FAN_IN = 4  # results that are combined at once, in a tree whose shape depends only on their count


@dataclass(frozen=True)
class Operation:
    """Work on every chunk. It is called as work(chunk, *its rows of `sliced`, *`shared`)."""

    work: Callable[..., Any]
    """A cluster's workers must be able to import it."""

    sliced: tuple[Array, ...] = ()
    """Arrays with a row for each slice."""

    shared: tuple[Any, ...] = ()

    combine: Callable[[list[Any]], Any] | None = None
    """Merges the results of consecutive chunks. If None, each result is a tuple of arrays that are
    empty or have a row for each slice, and these are stacked."""


def add_results(results: list[tuple[Array, ...]]) -> tuple[Array, ...]:
    """Add tuples of arrays or numbers, item by item."""
    return tuple(sum(items[1:], items[0]) for items in zip(*results, strict=True))


class StackedResults:
    """Collects an operation's results from the chunks, in any order."""

    def __init__(self, length: int) -> None:
        self.arrays: tuple[Array, ...] = ()
        self._length = length
        self._lock = threading.Lock()

    def place(self, rows: slice, result: tuple[Array, ...]) -> None:
        with self._lock:
            self.arrays = self.arrays or tuple(
                np.empty((self._length if len(part) else 0, *part.shape[1:]), part.dtype)
                for part in result
            )
        for array, part in zip(self.arrays, result, strict=True):
            array[rows] = part


@dataclass
class StoreContext:
    """What the stores of one matrix have in common."""

    watch: FileWatch | None
    on_close: Callable[[], None] | None = None

    is_scratch_full: bool = False
    """Whether some chunk could not be kept in scratch space."""

    is_cancelled: threading.Event = field(default_factory=threading.Event)

    def cancel(self) -> None:
        """Make the running pass and all later ones raise `KeyboardInterrupt`."""
        self.is_cancelled.set()

    def raise_if_cancelled(self) -> None:
        if self.is_cancelled.is_set():
            raise KeyboardInterrupt

    def close(self) -> None:
        """Cancel any pass that an interrupt has abandoned, and release the cluster."""
        self.cancel()
        if self.on_close:
            self.on_close()


class ChunkStore(ABC):
    """The chunks of a matrix, or of something that was derived from each of them."""

    def __init__(self, lengths: Sequence[int], context: StoreContext) -> None:
        self.lengths = lengths
        self.ranges = to_ranges(lengths)
        self.context = context

    def run(self, operations: Sequence[Operation], stage: str | None = None) -> list[Any]:
        """Return the results of the operations, from one pass over the chunks.

        If `stage` is given, progress is reported under that name.
        """
        self.context.raise_if_cancelled()
        try:
            return self._run(operations, stage)
        finally:  # a change to the file also explains any error
            if self.context.watch:
                self.context.watch.check()

    @abstractmethod
    def _run(self, operations: Sequence[Operation], stage: str | None) -> list[Any]: ...

    @abstractmethod
    def map(self, functions: Iterable[Callable[[Any], Any]], *, is_costly: bool) -> "ChunkStore":
        """Return the store of a function of each chunk. Costly results are not computed again."""

    @abstractmethod
    def transpose(
        self, select: Callable[[Any], tuple[Chunk, ...]], ranges: Sequence[slice]
    ) -> "ChunkStore":
        """Return the matrices that `select` takes from each chunk, split along their other axis.

        Each new chunk is a tuple. It raises `ScratchFullError` if there is no room for them.
        """


def transpose_selected(select: Callable[[Any], tuple[Chunk, ...]], chunk: Any) -> tuple[Chunk, ...]:
    """Return the transposes of the matrices that `select` takes from a chunk."""
    return tuple(map(transpose_chunk, select(chunk)))
