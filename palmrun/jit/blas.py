"""Control of BLAS's threads: one while palmrun's kernels run, and all cores for a method's steps.

Idle BLAS workers busy-wait, so they would take cores from the kernels' threads.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Iterator
from typing import Any

import scipy.linalg  # noqa: F401  (loads the BLAS that kernels call, so that it can be limited)
from threadpoolctl import ThreadpoolController

from palmrun import machine


def _is_per_thread(library: dict[str, Any]) -> bool:
    """Whether a limit on this library applies only to the thread that sets it."""
    kind = library["internal_api"]
    return kind == "mkl" or (kind == "openblas" and library.get("threading_layer") == "openmp")


@functools.cache
def _libraries(per_thread: bool) -> ThreadpoolController:
    controller = ThreadpoolController().select(user_api="blas")
    files = [info["filepath"] for info in controller.info() if _is_per_thread(info) == per_thread]
    return controller.select(filepath=files)


@functools.cache
def _no_libraries() -> ThreadpoolController:
    return _libraries(False).select(filepath=[])


def _thread_counts(per_thread: bool) -> list[int]:
    return [library.num_threads for library in _libraries(per_thread).lib_controllers]


def _set_thread_counts(per_thread: bool, counts: list[int]) -> None:
    """Set each library's threads. `limit` takes ten times as long, and this can run at every step.

    From 3.8, threadpoolctl ignores all other threads until the one that set a limit has left a
    `with` block, hence the empty one.
    """
    if counts:
        with _no_libraries().limit(limits=None):
            for library, count in zip(_libraries(per_thread).lib_controllers, counts, strict=True):
                library.set_num_threads(count)


class _Limit:
    """A reference-counted limit of one thread, for libraries whose limit is process-wide.

    It lasts from the first `hold` until the matching `release`.
    """

    per_thread = False
    depth = 0

    def hold(self) -> None:
        if self.depth == 0:
            self.saved_counts = _thread_counts(self.per_thread)
            _set_thread_counts(self.per_thread, [1] * len(self.saved_counts))
        self.depth += 1

    def release(self) -> None:
        if self.depth == 1:
            _set_thread_counts(self.per_thread, self.saved_counts)
        self.depth = max(self.depth - 1, 0)


class _ThreadLocalLimit(_Limit, threading.local):
    """The same for the libraries that each thread must limit for itself."""

    per_thread = True


_context_holds = contextvars.ContextVar("context_holds", default=0)


class _SerialBlas(contextlib.ContextDecorator):
    """A context and decorator that limits BLAS to one thread, around work that calls kernels.

    It may be entered on any thread and nested. Only the outermost entry has a cost.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limits = (_Limit(), _ThreadLocalLimit())

    @property
    def is_held(self) -> bool:
        """Whether the calling code is inside this context."""
        return _context_holds.get() > 0

    def __enter__(self) -> None:
        with self.lock:
            for limit in self.limits:
                limit.hold()
        _context_holds.set(_context_holds.get() + 1)

    def __exit__(self, *_: object) -> None:
        _context_holds.set(max(_context_holds.get() - 1, 0))
        with self.lock:
            for limit in self.limits:
                limit.release()


serial_blas = _SerialBlas()


@contextlib.contextmanager
def threaded_blas() -> Iterator[None]:
    """Suspend the caller's `serial_blas`, and give BLAS as many threads as the kernels have.

    A lower limit that the calling program has set is kept, and so is another thread's hold.
    """
    holds = _context_holds.get()
    for _ in range(holds):
        serial_blas.__exit__()
    with serial_blas.lock:
        unheld = [limit.per_thread for limit in serial_blas.limits if limit.depth == 0]
        saved_counts = {per_thread: _thread_counts(per_thread) for per_thread in unheld}
        requested = machine.requested_threads()
        for per_thread, counts in saved_counts.items():
            _set_thread_counts(
                per_thread, [requested or min(count, machine.cores()) for count in counts]
            )
    try:
        yield
    finally:
        with serial_blas.lock:
            for limit in serial_blas.limits:
                if limit.per_thread in saved_counts and limit.depth == 0:
                    _set_thread_counts(limit.per_thread, saved_counts[limit.per_thread])
        for _ in range(holds):
            serial_blas.__enter__()
