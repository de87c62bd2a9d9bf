"""Runs several fits of the same data: one by one in memory, and together on chunks."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from palmrun import limits
from palmrun.data.chunked.opening import BYTES_PER_FACTOR_ENTRY
from palmrun.data.chunked.sharing import run_together
from palmrun.problems.factorisation.data import StoredData
from palmrun.problems.factorisation.streaming.data import ChunkedData
from palmrun.tasks.stages import Stages

T = TypeVar("T")


@dataclass(frozen=True)
class FitRunner:
    """Fits that run together share each pass over the data."""

    data: StoredData
    stages: Stages

    def count_together(self, wanted: int, rank: int) -> int:
        """Return how many of the wanted fits of this rank to run at once."""
        if not isinstance(self.data, ChunkedData):
            return min(wanted, 1)
        size = BYTES_PER_FACTOR_ENTRY * rank * sum(self.data.shape)
        return min(wanted, max(int(limits.allowed_memory() // size), 1))

    def run_all(self, works: Sequence[Callable[[], T]]) -> list[T]:
        """Return the result of every function, or raise the first error or interrupt."""
        return self._run(works, partial=False)

    def run_until_interrupted(self, works: Sequence[Callable[[], T]]) -> list[T]:
        """Like `run_all`, but after an interrupt return those results that there are."""
        return self._run(works, partial=True)

    def _run(self, works: Sequence[Callable[[], T]], *, partial: bool) -> list[T]:
        if not isinstance(self.data, ChunkedData) or len(works) == 1:
            return [work() for work in works]
        cancel = self.data.store.context.cancel
        return self.stages.gather(lambda: run_together(works), cancel, partial=partial)
