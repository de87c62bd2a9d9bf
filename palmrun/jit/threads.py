"""A thread pool for compiled functions.

Callers split work into chunks whose size does not depend on the number of threads, and results are
combined in order, so any number of threads gives bit-identical results.
"""

import functools
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from palmrun import machine
from palmrun.jit.blas import serial_blas

Item = TypeVar("Item")
ReturnT = TypeVar("ReturnT")


def thread_count() -> int:
    """Return the number of threads to use: what the environment requests, or else every core."""
    return machine.requested_threads() or machine.cores()


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Return this process's pool of this size. A forked child cannot use its parent's."""
    return _pool(threads, os.getpid())


@functools.cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, thread_name_prefix="palmrun")


@serial_blas
def _run_with_serial_blas(work: Callable[[], None]) -> None:
    """Run `work` with serial BLAS. MKL's limit applies only to the thread that sets it."""
    work()


@serial_blas
def map_in_threads(work: Callable[[Item], ReturnT], items: Sequence[Item]) -> list[ReturnT]:
    """Return `work(item)` for each item, in order.

    The calling thread also works. If it only waited, each result would wake it and stall a worker.
    """
    pending = enumerate(items)
    results = {}

    def drain() -> None:
        for index, item in pending:
            results[index] = work(item)

    worker_count = thread_count() - 1
    workers = [
        thread_pool(worker_count).submit(_run_with_serial_blas, drain)
        for _ in range(min(worker_count, len(items) - 1))
    ]
    try:
        drain()
    finally:
        list(pending)  # after an error or Ctrl-C, discard the remaining items
    for worker in workers:
        if not worker.cancel():  # it may be queued behind work that a signal has left running
            worker.result()
    return [results[index] for index in range(len(items))]
