"""The stage runner, through which a problem does all of its long work.

It owns the clock, progress reports, interruption and checkpoints, so that no problem handles a
signal or reads the time. A problem that has several stages writes them as a generator of ever
better results, and passes it to `Stages.each` or `Stages.last`.
"""

import dataclasses
import functools
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import TypeAlias, TypeVar

from palmrun.core import clock, interrupts
from palmrun.core.arrays import Array, Block
from palmrun.core.driver import Observer as Observer
from palmrun.core.driver import Result, solve
from palmrun.core.iteration import Iteration, State
from palmrun.core.stop import Status, Stop
from palmrun.progress import Progress, ignore_progress
from palmrun.tasks.checkpoints import Checkpoints, Snapshot

T = TypeVar("T")

ToArrays: TypeAlias = Callable[[tuple[Block, ...]], Mapping[str, Array]]
"""Converts an iterate's blocks to arrays that are named as in solution.npz."""


class Stopwatch:
    """Measures the time since it was created, without compilation and checkpoints."""

    def __init__(self) -> None:
        self._began = clock.now()

    @property
    def seconds(self) -> float:
        return clock.now() - self._began


@dataclass(frozen=True)
class Stages:
    """Runs the stages of one task.

    After an interrupt, the running stage ends with its best result so far and no other begins. If
    there is no result yet, `KeyboardInterrupt` is raised to the nearest `each` that has one.

    Parameters
    ----------
    report : callable, optional
        Receives (stage, done, total) as the work proceeds. By default nothing is reported.
    checkpoints : Checkpoints, optional
        By default nothing is saved.
    """

    report: Progress = ignore_progress
    checkpoints: Checkpoints = field(default_factory=Checkpoints)
    _interrupted: threading.Event = field(default_factory=threading.Event)
    _label: str = ""
    _returns_partial: bool = True
    _saves: bool = True

    @property
    def is_interrupted(self) -> bool:
        """Whether any stage of the task has been interrupted."""
        return self._interrupted.is_set()

    def part(self, label: str = "", *, partial: bool = True, saves: bool = True) -> "Stages":
        """Return the runner for one part of the task, such as a trial or a frame.

        Parameters
        ----------
        label : str, default=""
            Put in front of the stages' names in progress reports.
        partial : bool, default=True
            Whether an unfinished result of this part is useful. If not, an interrupt discards it.
        saves : bool, default=True
            Whether this part's results go into checkpoints.
        """
        return dataclasses.replace(
            self,
            _label=f"{self._label}{label}, " if label else self._label,
            _returns_partial=self._returns_partial and partial,
            _saves=self._saves and saves,
        )

    def auxiliary(self, label: str = "") -> "Stages":
        """Return the runner for a part whose result is useful only once it is complete."""
        return self.part(label, partial=False, saves=False)

    def stopwatch(self) -> Stopwatch:
        """Start measuring time."""
        return Stopwatch()

    def progress(self, stage: str, done: int, total: int) -> None:
        """Report progress, and write a checkpoint if one is due."""
        self.report(self._label + stage, done, total)
        self.checkpoints.write_if_due()

    def keep(self, snapshot: Snapshot, files: Mapping[str, bytes] | None = None) -> None:
        """Offer the best result so far, and any output files that are final, for checkpoints."""
        if self._saves:
            self.checkpoints.offer(snapshot, files)

    def compute(self, work: Callable[[], T]) -> T:
        """Return `work()`, which an interrupt abandons at once, even inside compiled code."""
        return interrupts.run_interruptibly(work)

    def gather(
        self, run: Callable[[], list[Future[T]]], cancel: Callable[[], None], *, partial: bool
    ) -> list[T]:
        """Return the results of work on other threads, which do not receive signals.

        Parameters
        ----------
        run : callable
            Does the work, and returns its finished futures.
        cancel : callable
            Makes the work end soon. It is called after an interrupt.
        partial : bool
            Whether to leave out the work that an interrupt ended without a result, if any has one.
        """
        outcome = interrupts.start_thread(run)
        try:
            futures = self.compute(lambda: interrupts.wait_for(outcome))
        except KeyboardInterrupt:
            self._interrupted.set()
            cancel()
            futures = interrupts.wait_for(outcome)
        interrupts.defer()
        ended = [each for each in futures if not isinstance(each.exception(), KeyboardInterrupt)]
        return [future.result() for future in (ended if partial and ended else futures)]

    def iterate(
        self,
        stage: str | None,
        iteration: Iteration,
        stop: Stop,
        *,
        observe: Observer | None = None,
        to_arrays: ToArrays | None = None,
    ) -> Result:
        """Run an iteration as one stage. Several may run at once on different threads.

        Parameters
        ----------
        stage : str or None
            Its name in progress reports. None reports nothing.
        iteration : Iteration
        stop : Stop
        observe : callable, optional
            As in `palmrun.solve`.
        to_arrays : callable, optional
            If given, each iterate is offered for checkpoints.
        """

        def observe_state(k: int, state: State) -> Mapping[str, float] | None:
            columns = observe(k, state) if observe else None
            if self.is_interrupted:  # only the main thread receives the signal itself
                raise KeyboardInterrupt
            if to_arrays:
                self.keep(functools.partial(to_arrays, state.blocks))
            if stage:
                self.progress(stage, k, stop.max_iter)
            return columns

        run = solve(iteration, stop, observe=observe_state)
        if run.status == Status.INTERRUPTED:
            self._interrupted.set()
            if not self._returns_partial:
                raise KeyboardInterrupt
        return run

    def each(self, results: Iterable[T], *, detach: bool = False) -> Iterator[T]:
        """Yield the result of each stage, until they end or one is interrupted.

        Parameters
        ----------
        results : iterable
            Does the work of one stage for each item. It is not resumed after an interrupt.
        detach : bool, default=False
            Whether to run each stage after the first as `compute` does. Set it for stages that are
            long compiled calls, and not for those that call `iterate`.
        """
        iterator = iter(results)
        has_result = False

        def advance() -> list[T]:
            return list(itertools.islice(iterator, 1))

        while not self.is_interrupted:
            try:
                with interrupts.unwrap_interrupts():
                    result = self.compute(advance) if detach and has_result else advance()
            except KeyboardInterrupt:
                self._interrupted.set()
                break
            if not result:
                return
            has_result = True
            yield result.pop()  # keeps no reference, since a large image has no room for two
        if not (has_result and self._returns_partial):
            raise KeyboardInterrupt

    def last(self, results: Iterable[T], *, detach: bool = False) -> T:
        """Return the last result that `each` yields."""
        return deque(self.each(results, detach=detach), maxlen=1).pop()

    def with_status(self, run: Result) -> Result:
        """Return the run, with the status "interrupted" if any stage of the task was."""
        return dataclasses.replace(run, status=Status.INTERRUPTED) if self.is_interrupted else run
