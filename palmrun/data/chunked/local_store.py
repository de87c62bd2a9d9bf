"""Chunks that are read from disk in every pass, and worked on by Dask's threads."""

import functools
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from palmrun import progress
from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.chunked.chunks import Chunk, ChunkReader, join_columns
from palmrun.data.chunked.scratch import Scratch, ScratchFullError, restore
from palmrun.data.chunked.store import (
    FAN_IN,
    ChunkStore,
    Operation,
    StackedResults,
    StoreContext,
    transpose_selected,
)
from palmrun.jit.blas import serial_blas
from palmrun.jit.threads import thread_count, thread_pool

Loader = Callable[[], Any]


class _CachingLoader:
    """Keeps a chunk in scratch space once it has been loaded, if that saves time."""

    def __init__(self, load: Loader, scratch: Scratch, context: StoreContext) -> None:
        self.load = load
        self.scratch = scratch
        self.context = context
        self.saved: Any = None

    def __call__(self) -> Any:
        if self.saved is not None:
            return restore(self.saved)
        chunk = self.load()
        is_cheap = isinstance(self.load, ChunkReader) and self.load.is_cheap
        if not (is_cheap or self.context.is_scratch_full):
            try:
                self.saved = self.scratch.save(chunk)
            except ScratchFullError:
                self.context.is_scratch_full = True
        return chunk


class LocalStore(ChunkStore):
    """Each thread holds one chunk at a time."""

    def __init__(
        self, loaders: Sequence[Loader], lengths: Sequence[int], context: StoreContext
    ) -> None:
        super().__init__(lengths, context)
        self.loaders = loaders

    @classmethod
    def open(cls, array: ChunkedArray) -> "LocalStore":
        return cls(array.readers, array.lengths, StoreContext(array.watch))._with_cache()

    def _with_cache(self) -> "LocalStore":
        scratch = Scratch()
        loaders = [_CachingLoader(load, scratch, self.context) for load in self.loaders]
        return LocalStore(loaders, self.lengths, self.context)

    def map(self, functions: Iterable[Callable[[Any], Any]], *, is_costly: bool) -> "LocalStore":
        pairs = zip(functions, self.loaders, strict=False)
        loaders = [functools.partial(_apply_to_loaded, function, load) for function, load in pairs]
        store = LocalStore(loaders, self.lengths, self.context)
        return store._with_cache() if is_costly else store

    def _run(self, operations: Sequence[Operation], stage: str | None) -> list[Any]:
        stacks = [StackedResults(sum(self.lengths)) for _ in operations]

        def visit(index: int) -> list[Any]:
            chunk = self.loaders[index]()
            rows = self.ranges[index]
            results = []
            for operation, stack in zip(operations, stacks, strict=True):
                result = operation.work(
                    chunk, *(x[rows] for x in operation.sliced), *operation.shared
                )
                if operation.combine is None:
                    stack.place(rows, result)
                results.append(result if operation.combine else None)
            return results

        def combine(*visits: list[Any]) -> list[Any]:
            pairs = zip(operations, zip(*visits, strict=True), strict=True)
            return [
                operation.combine(list(results)) if operation.combine else None
                for operation, results in pairs
            ]

        combined = self._run_graph(len(self.loaders), visit, combine, stage)
        results = [
            result if operation.combine else stack.arrays
            for operation, stack, result in zip(operations, stacks, combined, strict=True)
        ]
        # The graph may be freed only by the garbage collector, and must not keep large arrays.
        stacks.clear()
        operations = ()
        return results

    def transpose(
        self, select: Callable[[Any], tuple[Chunk, ...]], ranges: Sequence[slice]
    ) -> "LocalStore":
        """Save each chunk transposed, then join the rows that each new chunk takes from them."""
        pieces = Scratch()
        scratch = Scratch()

        def save_transposed(index: int) -> list[Any]:
            return [pieces.save(transpose_selected(select, self.loaders[index]()))]

        def save_joined(index: int) -> list[Any]:
            matrices = zip(*(restore(each, ranges[index]) for each in transposed), strict=True)
            return [scratch.save(tuple(map(join_columns, matrices)))]

        def chain(*lists: list[Any]) -> list[Any]:
            return [item for items in lists for item in items]

        try:
            transposed = self._run_graph(len(self.loaders), save_transposed, chain, "transposing")
        finally:
            if self.context.watch:
                self.context.watch.check()
        joined = self._run_graph(len(ranges), save_joined, chain, "joining the transposed chunks")
        loaders = [functools.partial(restore, each) for each in joined]
        return LocalStore(loaders, [rows.stop - rows.start for rows in ranges], self.context)

    @serial_blas
    def _run_graph(
        self,
        count: int,
        visit: Callable[[int], Any],
        combine: Callable[..., Any],
        stage: str | None,
    ) -> Any:
        """Call `visit` with each index below `count`, and combine the results in order."""
        import dask.threaded

        report = progress.current.get()
        lock = threading.Lock()
        done = 0

        @serial_blas
        def run_visit(index: int) -> Any:
            nonlocal done
            self.context.raise_if_cancelled()
            result = visit(index)
            if stage:
                with lock:
                    done += 1
                    report(stage, done, count)
            return result

        keys = [("chunks", 0, index) for index in range(count)]
        graph: dict[Any, Any] = {key: (functools.partial(run_visit, key[2]),) for key in keys}
        while len(keys) > 1:
            groups = [keys[first : first + FAN_IN] for first in range(0, len(keys), FAN_IN)]
            keys = [("chunks", keys[0][1] + 1, index) for index in range(len(groups))]
            graph |= {key: (combine, *group) for key, group in zip(keys, groups, strict=True)}
        return dask.threaded.get(graph, keys[0], pool=thread_pool(thread_count()))


def _apply_to_loaded(function: Callable[[Any], Any], load: Loader) -> Any:
    return function(load())
