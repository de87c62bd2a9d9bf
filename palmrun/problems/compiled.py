"""How kernels are compiled, and how they are spread over threads.

A kernel is a serial Numba function that releases the GIL. Work is cut into chunks whose size does
not depend on the thread count, and results are combined in order, so any number of threads gives
the same bits.

A loop over short arrays must not both store values and sum floats. LLVM runs such a loop in vector
or in scalar form according to how close the arrays lie in memory, and the two sums round apart.
"""

import functools
import logging
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event

from palmrun import machine
from palmrun.core import clock
from palmrun.core.arrays import Array
from palmrun.problems.blas import serial_blas as serial_blas
from palmrun.problems.kernel_cache import cache_for

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Answer = TypeVar("Answer")

CACHED = "Compiling kernels. This happens once; they are cached for later runs."
NOT_CACHED = "Compiling kernels. To keep them, set NUMBA_CACHE_DIR to a folder that is writable."

log = logging.getLogger(__name__)


def kernel(function: Function) -> Function:
    """Compile `function` on first use and cache it on disk. It must be given finite numbers."""
    # Inlining lets Numba drop the atomic reference counts of arrays that one kernel hands another.
    compiler = numba.njit(nogil=True, fastmath=True, forceinline=True, error_model="numpy")
    compiled: Any = compiler(function)
    compiled._cache = cache_for(function)
    return cast(Function, compiled)


def finite(value: float, like: Array) -> float:
    """Cap a limit at the largest number of `like`'s type, so that a kernel can take it."""
    return min(float(value), float(np.finfo(like.dtype).max))


def thread_count() -> int:
    """Return the threads of a run: those that the environment asks for, or else every core."""
    return machine.requested_threads() or machine.cores()


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """Return a pool for this process; a forked child inherits its parent's without the threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="palmrun")


@serial_blas
def _serially(work: Callable[[], None]) -> None:
    """Do a helper's work. MKL's limit binds only the thread that sets it."""
    work()


@serial_blas
def in_threads(work: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
    """Return `work(item)` for each item, in order.

    The caller works too. Were it to wait instead, each answer would wake it and stall a worker.
    """
    waiting, answers = enumerate(items), {}

    def drain() -> None:
        for index, item in waiting:
            answers[index] = work(item)

    others = thread_count() - 1
    helpers = [
        _pool(others, os.getpid()).submit(_serially, drain)
        for _ in range(min(others, len(items) - 1))
    ]
    try:
        drain()
    finally:
        list(waiting)  # after an error or Ctrl-C, leave the helpers nothing more to take
    for helper in helpers:
        if not helper.cancel():  # it may be queued behind work that a signal has left running
            helper.result()
    return [answers[index] for index in range(len(items))]


compile_listeners: list[Callable[[bool], None]] = []
"""Each is called with True as one of palmrun's kernels starts to compile, and False at its end."""


def _own_kernel(event: Any) -> Any:
    """Return the kernel of palmrun's that an event is about, if it is about one.

    Every use of Numba in the process sends these events, with any kind of data.
    """
    dispatcher = event.data.get("dispatcher") if isinstance(event.data, dict) else None
    module = getattr(getattr(dispatcher, "py_func", None), "__module__", None)
    return dispatcher if str(module).startswith("palmrun.") else None


class _Compiler(event.Listener):
    """Pauses the clock while Numba holds its lock, as it does to compile a kernel and to load one
    from the cache. Only the former is an event of its own, and is announced once."""

    has_announced = False

    def on_start(self, event: Any) -> None:
        clock.pause()
        if dispatcher := _own_kernel(event):
            for listener in compile_listeners:
                listener(True)
            if not _Compiler.has_announced:
                _Compiler.has_announced = True
                log.info(CACHED if dispatcher.stats.cache_path else NOT_CACHED)

    def on_end(self, event: Any) -> None:
        clock.resume()
        if _own_kernel(event):
            for listener in compile_listeners:
                listener(False)


for kind in ("numba:compile", "numba:compiler_lock"):
    event.register(kind, _Compiler())
