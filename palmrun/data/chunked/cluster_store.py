"""Chunks that the workers of a Dask cluster read once and then keep.

Every input is part of a task, and none is scattered. The scheduler can therefore repeat any task of
a worker that has died, including the reading of its chunks.
"""

import dataclasses
import logging
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

import palmrun
from palmrun import progress
from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.chunked.chunks import Chunk, ChunkReader, DaskSlab, join_columns
from palmrun.data.chunked.file_arrays import MemoryArray
from palmrun.data.chunked.store import (
    FAN_IN,
    ChunkStore,
    Operation,
    StackedResults,
    StoreContext,
    transpose_selected,
)
from palmrun.errors import InputError
from palmrun.jit.blas import serial_blas

CONNECT_SECONDS = 10

log = logging.getLogger(__name__)


def connect(address: str) -> Any:
    """Return a client of the scheduler at this address."""
    try:
        import distributed
    except ImportError:
        raise InputError("dask.scheduler needs the `dask` extra: pip install '.[dask]'.") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    try:
        _check_installations(client)
    except BaseException:
        client.close()
        raise
    return client


def _check_installations(client: Any) -> None:
    if not client.nthreads():
        log.info("Waiting for a worker to join the Dask scheduler.")
        client.wait_for_workers(1)
    try:
        versions = {client.run_on_scheduler(_read_version), *client.run(_read_version).values()}
    except ImportError:
        versions = {"none"}
    if others := versions - {palmrun.__version__}:
        raise InputError(
            f"The Dask scheduler and its workers need palmrun {palmrun.__version__} installed, but "
            f"one of them has {min(others)}."
        )


def _read_version() -> str:
    return palmrun.__version__


class ClusterStore(ChunkStore):
    """Only an operation's arrays and its results travel."""

    def __init__(
        self, client: Any, futures: Sequence[Any], lengths: Sequence[int], context: StoreContext
    ) -> None:
        super().__init__(lengths, context)
        self.client = client
        self.futures = futures

    @classmethod
    def open(cls, array: ChunkedArray, scheduler: Any) -> "ClusterStore":
        """Start reading the chunks. `scheduler` is an address, or a client that stays open."""
        is_address = isinstance(scheduler, str)
        client = connect(scheduler) if is_address else scheduler
        context = StoreContext(array.watch, client.close if is_address else None)
        store = cls(client, [], array.lengths, context)
        store.futures = [store._read(reader) for reader in array.readers]
        return store

    def _read(self, reader: ChunkReader) -> Any:
        if not isinstance(reader.slab, DaskSlab):
            return self._submit(reader.__call__)
        block = self.client.compute(reader.slab.delayed)
        without_graph = dataclasses.replace(reader, slab=MemoryArray(np.empty(0)))
        return self._submit(without_graph.finish, block)

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self.client.submit(function, *arguments, pure=False)

    def map(self, functions: Iterable[Callable[[Any], Any]], *, is_costly: bool) -> "ClusterStore":
        futures = list(map(self._submit, functions, self.futures))
        return ClusterStore(self.client, futures, self.lengths, self.context)

    def _run(self, operations: Sequence[Operation], stage: str | None) -> list[Any]:
        submitted = [self._submit_operation(operation) for operation in operations]
        if stage:
            self._report_progress(stage, self.futures)
        return [
            self._collect(operation, futures)
            for operation, futures in zip(operations, submitted, strict=True)
        ]

    def _submit_operation(self, operation: Operation) -> list[Any]:
        """Return the future of each chunk's result, or that of their combination."""
        shared = self._submit(
            _Constant(operation.shared)
        )  # a worker fetches it once for all its chunks
        futures = [
            self._submit(
                _Visit(operation.work, tuple(x[rows] for x in operation.sliced)), chunk, shared
            )
            for chunk, rows in zip(self.futures, self.ranges, strict=True)
        ]
        while operation.combine and len(futures) > 1:
            firsts = range(0, len(futures), FAN_IN)
            futures = [self._submit(operation.combine, futures[k : k + FAN_IN]) for k in firsts]
        return futures

    def _collect(self, operation: Operation, futures: list[Any]) -> Any:
        from distributed import KilledWorker

        try:
            results = self.client.gather(futures)
        except KilledWorker as error:
            raise InputError(
                f"Several Dask workers died on the same chunk, perhaps for lack of memory: {error}"
            ) from None
        if operation.combine:
            return results[0]
        stack = StackedResults(sum(self.lengths))
        for rows, result in zip(self.ranges, results, strict=True):
            stack.place(rows, result)
        return stack.arrays

    def _report_progress(self, stage: str, futures: Sequence[Any]) -> None:
        from distributed import as_completed

        report = progress.current.get()
        for done, _ in enumerate(as_completed(futures, loop=self.client.loop), 1):
            self.context.raise_if_cancelled()
            report(stage, done, len(futures))

    def transpose(
        self, select: Callable[[Any], tuple[Chunk, ...]], ranges: Sequence[slice]
    ) -> "ClusterStore":
        transposed = [self._submit(transpose_selected, select, chunk) for chunk in self.futures]
        futures = []
        for rows in ranges:
            pieces = self.client.map(_take_rows, transposed, rows=rows, pure=False)
            futures.append(self._submit(_join_pieces, pieces))
        del transposed, pieces  # so that the workers drop them once they are used
        self._report_progress("transposing", futures)
        lengths = [rows.stop - rows.start for rows in ranges]
        return ClusterStore(self.client, futures, lengths, self.context)


@dataclasses.dataclass(frozen=True, repr=False)
class _Constant:
    """A task that returns a value. Dask would search a plain argument for keys and tasks."""

    value: Any

    def __call__(self) -> Any:
        return self.value


@dataclasses.dataclass(frozen=True, repr=False)
class _Visit:
    """An operation's task for one chunk."""

    work: Callable[..., Any]
    sliced: tuple[Any, ...]

    def __call__(self, chunk: Any, shared: tuple[Any, ...]) -> Any:
        with serial_blas:
            return self.work(chunk, *self.sliced, *shared)


def _take_rows(matrices: tuple[Chunk, ...], rows: slice) -> tuple[Chunk, ...]:
    return tuple(matrix[rows].copy() for matrix in matrices)


def _join_pieces(pieces: list[tuple[Chunk, ...]]) -> tuple[Chunk, ...]:
    return tuple(map(join_columns, zip(*pieces, strict=True)))
