"""Detects what a job has left behind in its worker, which would slow or starve later jobs."""

import contextlib
import gc
import mmap
import os
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from palmrun import machine

MOST_BYTES = 1e9  # of resident memory; imports and kernels take about half as much
MOST_SHARE = 0.25  # of the memory that was free
MOST_FILES = 100
OWN_THREADS = ("palmrun", "tqdm")  # prefixes of their names


@dataclass(frozen=True)
class Usage:
    """What this process holds. Memory and files are 0 on a system without /proc."""

    virtual: int
    resident: int
    files: int
    threads: int

    @classmethod
    def now(cls) -> Self:
        virtual = resident = files = 0
        with contextlib.suppress(OSError, ValueError):
            pages = Path("/proc/self/statm").read_bytes().split()[:2]
            virtual, resident = (int(each) * mmap.PAGESIZE for each in pages)
            files = len(os.listdir("/proc/self/fd"))  # noqa: PTH208
        names = (each.name for each in threading.enumerate())
        return cls(virtual, resident, files, sum(not n.startswith(OWN_THREADS) for n in names))

    def is_exceeded(self) -> bool:
        """Whether the process now holds much more than it did at this measurement."""
        if not self._is_exceeded_by(Usage.now()):
            return False
        gc.collect()  # a job's arrays may be waiting in a reference cycle
        return self._is_exceeded_by(Usage.now())

    def _is_exceeded_by(self, now: "Usage") -> bool:
        allowed = min(MOST_BYTES, MOST_SHARE * (machine.memory() - self.resident))
        allowed_virtual = MOST_SHARE * (machine.address_space() - self.virtual)
        return (
            now.resident - self.resident > allowed
            or now.virtual - self.virtual > allowed_virtual
            or now.files - self.files > MOST_FILES
            or now.threads > self.threads
        )
