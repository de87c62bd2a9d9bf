"""Ctrl-C and SIGTERM in a job: obeyed at once, even in compiled code, and never at a cost of work.

Python runs a signal's handler only between its own instructions, so long native work is `detached`
to a thread, which can be left behind. And once there is an iterate to save, signals are deferred to
the next place that can take one. Outside `guarded`, as in the library, Ctrl-C is Python's own.
"""

import contextlib
import contextvars
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from dataclasses import dataclass
from typing import TypeVar

from palmrun.core.signals import job_signals

Answer = TypeVar("Answer")

GRACE = 3.0  # seconds after the first signal, from which another is obeyed in any case


@dataclass
class _Guard:
    may_detach: bool
    is_deferring: bool = False
    first_signal: float | None = None

    def handle(self, *_: object) -> None:
        self.first_signal = self.first_signal or time.monotonic()
        if not self.is_deferring or time.monotonic() > self.first_signal + GRACE:
            self.is_deferring = True
            raise KeyboardInterrupt


_guard = contextvars.ContextVar[_Guard | None]("guard", default=None)


@contextlib.contextmanager
def guarded(*, may_detach: bool) -> Iterator[None]:
    """Take over the signals, on the main thread."""
    guard = _Guard(may_detach)
    before = {number: signal.signal(number, guard.handle) for number in job_signals()}
    token = _guard.set(guard)
    try:
        yield
    finally:
        _guard.reset(token)
        for number, handler in before.items():
            signal.signal(number, handler)


def defer() -> None:
    """Hold signals back from here on: there is something to save."""
    if guard := _guard.get():
        guard.is_deferring = True


def allow() -> None:
    """Take signals again, and one that was held back. The caller must handle it."""
    if guard := _guard.get():
        guard.is_deferring = False
        if guard.first_signal:
            guard.handle()


@contextlib.contextmanager
def unwrapped() -> Iterator[None]:
    """Restore a Ctrl-C that lands while a kernel returns an array, which Numba wraps in errors."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        raise cause if isinstance(cause, KeyboardInterrupt) else error from None


@unwrapped()
def detached(work: Callable[[], Answer]) -> Answer:
    """Return `work()`, unless a signal comes first. It must change nothing that is to be saved."""
    guard = _guard.get()
    if not guard:
        return work()
    was_deferring = guard.is_deferring
    allow()
    answer = _on_a_thread(work) if guard.may_detach else work()
    guard.is_deferring = was_deferring
    return answer


def _on_a_thread(work: Callable[[], Answer]) -> Answer:
    answer = futures.Future[Answer]()

    def run() -> None:
        _guard.set(None)
        try:
            answer.set_result(work())
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    while not futures.wait([answer], 0.05).done:
        pass
    return answer.result()
