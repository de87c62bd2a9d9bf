"""Detects leaked memory, files and threads, which would slow or starve a worker's later jobs."""

import contextlib
import gc
import mmap
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from palmrun import machine

MAX_LEAKED_BYTES = 1e9  # of resident memory; imports and compiled code take about half as much
MAX_LEAKED_FRACTION = 0.25  # of the memory that was free
MAX_LEAKED_FILES = 100
IGNORED_THREAD_PREFIXES = ("palmrun", "tqdm")


@dataclass(frozen=True)
class ResourceUsage:
    """The resources that this process holds. Memory and files are 0 on a system without /proc."""

    virtual: int
    resident: int
    files: int
    threads: int

    @classmethod
    def now(cls) -> Self:
        virtual = resident = files = 0
        with contextlib.suppress(OSError, ValueError):
            pages = Path("/proc/self/statm").read_bytes().split()[:2]
            virtual, resident = (int(count) * mmap.PAGESIZE for count in pages)
            files = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
        names = (thread.name for thread in threading.enumerate())
        threads = sum(not name.startswith(IGNORED_THREAD_PREFIXES) for name in names)
        return cls(virtual, resident, files, threads)

    def is_exceeded(self) -> bool:
        """Whether the process now holds much more than it did at this measurement."""
        if not self._is_exceeded_by(ResourceUsage.now()):
            return False
        gc.collect()  # a job's arrays may be waiting in a reference cycle
        return self._is_exceeded_by(ResourceUsage.now())

    def _is_exceeded_by(self, now: "ResourceUsage") -> bool:
        allowed = min(MAX_LEAKED_BYTES, MAX_LEAKED_FRACTION * (machine.memory() - self.resident))
        allowed_virtual = MAX_LEAKED_FRACTION * (machine.address_space() - self.virtual)
        return (
            now.resident - self.resident > allowed
            or now.virtual - self.virtual > allowed_virtual
            or now.files - self.files > MAX_LEAKED_FILES
            or now.threads > self.threads
        )
