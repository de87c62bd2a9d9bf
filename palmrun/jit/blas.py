"""BLAS's threads: one while palmrun's kernels use the cores, and all of them for a method's steps.

BLAS's idle workers spin, so they would take cores from the kernels' threads.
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
    """Whether a limit on this library binds only the thread that sets it."""
    kind = library["internal_api"]
    return kind == "mkl" or (kind == "openblas" and library.get("threading_layer") == "openmp")


@functools.cache
def _libraries(per_thread: bool) -> ThreadpoolController:
    every = ThreadpoolController().select(user_api="blas")
    files = [each["filepath"] for each in every.info() if _is_per_thread(each) == per_thread]
    return every.select(filepath=files)


@functools.cache
def _no_libraries() -> ThreadpoolController:
    return _libraries(False).select(filepath=[])


def _thread_counts(per_thread: bool) -> list[int]:
    return [each.num_threads for each in _libraries(per_thread).lib_controllers]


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
    """One thread for the libraries whose limit is the process's, from the first `hold` until as
    many calls of `release`."""

    per_thread = False
    depth = 0

    def hold(self) -> None:
        if self.depth == 0:
            self.usual = _thread_counts(self.per_thread)
            _set_thread_counts(self.per_thread, [1] * len(self.usual))
        self.depth += 1

    def release(self) -> None:
        if self.depth == 1:
            _set_thread_counts(self.per_thread, self.usual)
        self.depth = max(self.depth - 1, 0)


class _ThreadsOwnLimit(_Limit, threading.local):
    """The same for the libraries that each thread must limit for itself."""

    per_thread = True


_own_holds = contextvars.ContextVar("own_holds", default=0)


class _SerialBlas(contextlib.ContextDecorator):
    """Holds BLAS to one thread, as a context or a decorator, around work that calls kernels.

    It may be entered on any thread and to any depth, and only the outermost entry costs anything.
    """

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.limits = (_Limit(), _ThreadsOwnLimit())

    @property
    def is_held(self) -> bool:
        """Whether the calling code is inside this context."""
        return _own_holds.get() > 0

    def __enter__(self) -> None:
        with self.lock:
            for limit in self.limits:
                limit.hold()
        _own_holds.set(_own_holds.get() + 1)

    def __exit__(self, *_: object) -> None:
        _own_holds.set(max(_own_holds.get() - 1, 0))
        with self.lock:
            for limit in self.limits:
                limit.release()


serial_blas = _SerialBlas()


@contextlib.contextmanager
def threaded_blas() -> Iterator[None]:
    """Suspend the caller's `serial_blas`, and give BLAS as many threads as the kernels have.

    A lower limit that the calling program has set is kept, and so is another thread's hold.
    """
    holds = _own_holds.get()
    for _ in range(holds):
        serial_blas.__exit__()
    with serial_blas.lock:
        free = [limit.per_thread for limit in serial_blas.limits if limit.depth == 0]
        usual = {kind: _thread_counts(kind) for kind in free}
        requested = machine.requested_threads()
        for kind, counts in usual.items():
            _set_thread_counts(kind, [requested or min(each, machine.cores()) for each in counts])
    try:
        yield
    finally:
        with serial_blas.lock:
            for limit in serial_blas.limits:
                if limit.per_thread in usual and limit.depth == 0:
                    _set_thread_counts(limit.per_thread, usual[limit.per_thread])
        for _ in range(holds):
            serial_blas.__enter__()
