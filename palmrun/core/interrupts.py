"""Prompt handling of Ctrl-C and SIGTERM in a job, even in compiled code, without losing work.

Python runs a signal handler only between bytecode instructions, so `run_interruptibly` moves long
native work to a thread that can be abandoned. Once there is an iterate to save, signals are
deferred to the next safe point. Outside a job, as in the library, Python handles Ctrl-C as usual.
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

T = TypeVar("T")

GRACE_SECONDS = 3.0  # this long after the first signal, another one is no longer deferred


@dataclass
class _Guard:
    may_detach: bool
    is_deferring: bool = False
    first_signal: float | None = None

    def handle(self, *_: object) -> None:
        if self.first_signal is None:
            self.first_signal = time.monotonic()
        if not self.is_deferring or time.monotonic() > self.first_signal + GRACE_SECONDS:
            self.is_deferring = True
            raise KeyboardInterrupt


_guard = contextvars.ContextVar[_Guard | None]("guard", default=None)


@contextlib.contextmanager
def handle_signals(*, may_detach: bool) -> Iterator[None]:
    """Install the job's signal handlers within this context. Call it on the main thread.

    `may_detach` allows `run_interruptibly` to move work to another thread.
    """
    guard = _Guard(may_detach)
    previous_handlers = {number: signal.signal(number, guard.handle) for number in job_signals()}
    token = _guard.set(guard)
    try:
        yield
    finally:
        _guard.reset(token)
        for number, handler in previous_handlers.items():
            signal.signal(number, handler)


def defer() -> None:
    """Defer signals from now on, because there is a result to save."""
    if guard := _guard.get():
        guard.is_deferring = True


def allow() -> None:
    """Stop deferring signals. If one is pending, raise `KeyboardInterrupt` now."""
    if guard := _guard.get():
        guard.is_deferring = False
        if guard.first_signal:
            guard.handle()


@contextlib.contextmanager
def unwrap_interrupts() -> Iterator[None]:
    """Re-raise a Ctrl-C that Numba wrapped in `SystemError` while a kernel returned an array."""
    try:
        yield
    except SystemError as error:
        cause: BaseException | None = error
        while isinstance(cause, SystemError):
            cause = cause.__cause__
        raise cause if isinstance(cause, KeyboardInterrupt) else error from None


@unwrap_interrupts()
def run_interruptibly(work: Callable[[], T]) -> T:
    """Return `work()`, unless a signal abandons it. It must not modify anything that is saved."""
    guard = _guard.get()
    if not guard:
        return work()
    was_deferring = guard.is_deferring
    allow()
    result = wait_for(start_thread(work)) if guard.may_detach else work()
    guard.is_deferring = was_deferring
    return result


def start_thread(work: Callable[[], T]) -> futures.Future[T]:
    """Start `work` on a thread that receives no signals, and does not keep the process alive."""
    future = futures.Future[T]()

    def run() -> None:
        _guard.set(None)
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    return future


def wait_for(future: futures.Future[T]) -> T:
    """Return a future's result. It waits in short steps, since on Windows a wait blocks signals."""
    while not futures.wait([future], 0.05).done:
        pass
    return future.result()
