"""The meter, which records the solver time and the problem calls of a method's own work."""

import contextvars
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from palmrun.core import clock

T = TypeVar("T")

COUNTS = ("partials", "gradients", "evaluations", "proxes", "solves")


class Meter:
    """Accumulates the time and the calls of one run. It runs only while the method works.

    Attributes
    ----------
    seconds : float
        The solver time so far.
    counts : dict or None
        The cumulative calls, by the names in `COUNTS`. None if the method reports none.
    """

    def __init__(self, now: Callable[[], float] = clock.now) -> None:
        self.seconds = 0.0
        self.counts: dict[str, float] | None = None
        self.is_running = False
        self.max_iter = math.inf  # the run's limit, which caps the budgets of `black_box`
        self._now = now
        self._started_at = 0.0

    def charge(self, work: Callable[[], T]) -> T:
        """Return `work()`, metering all of it except its `off_clock` sections."""
        token = _current.set(self)
        self.start()
        try:
            return work()
        finally:
            self.stop()
            _current.reset(token)

    def measure(self, work: Callable[[], T]) -> T:
        """Return `work()`, which is a measurement of this run and is not metered."""
        token = _current.set(self)
        try:
            return work()
        finally:
            _current.reset(token)

    def bookmark(self) -> Callable[[], None]:
        """Return a function that restores the time and the counts to their current values."""
        seconds = self.seconds
        counts = None if self.counts is None else dict(self.counts)

        def rewind() -> None:
            self.seconds = seconds
            self.counts = None if counts is None else dict(counts)

        return rewind

    def count(self, name: str, share: float = 1) -> None:
        """Count one call, or a mini-batch's `share` of one, unless the meter is stopped."""
        if self.is_running and self.counts is not None:
            self.counts[name] += share

    def start(self) -> None:
        self._started_at = self._now()
        self.is_running = True

    def stop(self) -> None:
        if self.is_running:
            self.is_running = False
            self.seconds += self._now() - self._started_at


_current = contextvars.ContextVar[Meter | None]("meter", default=None)


def current_meter() -> Meter:
    """Return the meter of the run that the calling code is part of, or else an idle one."""
    return _current.get() or Meter()


def is_charging() -> bool:
    """Whether the calling code is a method's own work in a metered run."""
    meter = _current.get()
    return meter is not None and meter.is_running


def is_measuring() -> bool:
    """Whether the calling code is part of a run, but off its clock."""
    meter = _current.get()
    return meter is not None and not meter.is_running


class off_clock:
    """A context for measurements that the method does not use. They are not timed or counted.

    It may be nested, and does nothing outside a run. Do not yield from inside it.
    """

    def __enter__(self) -> None:
        self.stopped = _current.get() if is_charging() else None
        if self.stopped:
            self.stopped.stop()

    def __exit__(self, *_: object) -> None:
        if self.stopped:
            self.stopped.start()


def charged_if(is_used: bool) -> AbstractContextManager[None]:
    """Return the context for a measurement, which is charged only if the method uses its value."""
    return nullcontext() if is_used else off_clock()


def report_calls(**calls: int) -> None:
    """Add to the current run's counts, for work that does not go through `Problem.partial`.

    A compiled method reports the calls of its plain equivalent in this way. A call with no
    arguments declares that the run has counts, and must come before its first state.
    """
    meter = _current.get()
    if meter is None or not meter.is_running:
        return
    if meter.counts is None:
        meter.counts = dict.fromkeys(COUNTS, 0)
    for name, count in calls.items():
        meter.counts[name] += count
