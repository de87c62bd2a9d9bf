"""When a long run saves its best result so far."""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import TypeAlias

from palmrun.core import clock
from palmrun.core.arrays import Array

Snapshot: TypeAlias = Callable[[], Mapping[str, Array]]
"""Returns a result's arrays, named as in solution.npz. It is called only if they are saved."""

Writer: TypeAlias = Callable[[Mapping[str, Array], Mapping[str, bytes]], None]
"""Saves a result's arrays, and any output files that were completed since the last call."""

INTERVAL = 30.0  # seconds between checkpoints
MAX_INTERVAL = 55.0
MAX_COST = 0.01  # the interval grows, up to its maximum, to keep writing below this fraction of it

log = logging.getLogger(__name__)


class Checkpoints:
    """Holds the latest snapshot of a run, and writes it when the interval has passed.

    Parameters
    ----------
    write : callable or None
        If None, as in the Python functions, nothing is saved.
    """

    def __init__(self, write: Writer | None = None) -> None:
        self._write = write
        self._snapshot: Snapshot | None = None
        self._files: dict[str, bytes] = {}
        self._due = time.monotonic() + INTERVAL
        self._lock = threading.Lock()

    def offer(self, snapshot: Snapshot, files: Mapping[str, bytes] | None = None) -> None:
        """Make this the result that the next checkpoint saves."""
        with self._lock:  # a write on another thread clears both when it ends
            if self._write is None:
                return
            self._files.update(files or {})
            self._snapshot = snapshot
        self.write_if_due()

    def write_if_due(self) -> None:
        """Save the latest snapshot, with the clock paused, if it is new and the time has come."""
        if self._snapshot is None or time.monotonic() < self._due:
            return
        with self._lock:
            snapshot = self._snapshot
            began = time.monotonic()
            if snapshot is None or self._write is None or began < self._due:
                return
            try:
                with clock.paused():
                    self._write(snapshot(), self._files)
            except (OSError, MemoryError) as error:  # the run itself can still succeed
                log.warning("Could not write a checkpoint: %s", error)
            else:
                self._snapshot = None
                self._files = {}
            cost = time.monotonic() - began
            interval = min(max(INTERVAL, cost / MAX_COST), MAX_INTERVAL)
            # Even if a write outlasts the interval, at least half of the time goes to the solver.
            self._due = began + max(interval, 2 * cost)

    def write_now(self) -> None:
        """Save the latest snapshot if it is new, before an error ends the run."""
        self._due = 0.0
        self.write_if_due()

    def close(self) -> None:
        """Write no more. A stage that an interrupt abandoned may still be running on its thread."""
        with self._lock:
            self._write = None
            self._snapshot = None
