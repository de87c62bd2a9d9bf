"""Ctrl-C and SIGTERM in a job: heard at once, even in compiled code, and never at a cost of work.

Python runs a signal's handler only between its own instructions, so long native work is `detached`
to a thread, which can be left behind. And once there is an iterate to save, the job is shielded: a
signal waits for the next place that can take it. Outside `guarded`, as in the library, none of this
applies.
"""

import contextlib
import contextvars
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TypeVar

Answer = TypeVar("Answer")

SIGNALS = [  # submitit warns of a time limit with the last
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGUSR2") if hasattr(signal, name)
]
INSISTING = 3.0  # seconds after the first signal, from which another is obeyed in any case


@dataclass
class Guard:
    may_detach: bool
    is_shielded: bool = False

    heard: float | None = None
    """When the first signal came."""

    def hear(self, *_: object) -> None:
        self.heard = self.heard or time.monotonic()
        if not self.is_shielded or time.monotonic() > self.heard + INSISTING:
            self.is_shielded = True
            raise KeyboardInterrupt


_guard = contextvars.ContextVar[Guard | None]("guard", default=None)


@contextlib.contextmanager
def guarded(*, may_detach: bool) -> Iterator[Guard]:
    """Take over the signals, on the main thread."""
    guard = Guard(may_detach)
    before = {number: signal.signal(number, guard.hear) for number in SIGNALS}
    token = _guard.set(guard)
    try:
        yield guard
    finally:
        _guard.reset(token)
        for number, handler in before.items():
            signal.signal(number, handler)


def shield() -> None:
    """Hold signals back from here on: there is something to save."""
    if guard := _guard.get():
        guard.is_shielded = True


def listen() -> None:
    """Take signals again, and one that was held back. The caller must handle it."""
    if guard := _guard.get():
        guard.is_shielded = False
        if guard.heard:
            guard.hear()


def detached(work: Callable[[], Answer]) -> Answer:
    """Return `work()`, unless a signal comes first. It must change nothing that is to be saved."""
    guard = _guard.get()
    if not (guard and guard.may_detach):
        return work()
    answer = Future[Answer]()
    ended = threading.Event()
    context = contextvars.copy_context()

    def run() -> None:
        _guard.set(None)
        try:
            answer.set_result(work())
        except BaseException as error:
            answer.set_exception(error)
        ended.set()

    was_shielded = guard.is_shielded
    listen()
    threading.Thread(target=context.run, args=[run], daemon=True).start()
    while not ended.wait(0.05):
        pass
    guard.is_shielded = was_shielded
    return answer.result()
