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
Answer = TypeVar("Answer")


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
