"""What this process may use of its machine: cores, memory and folders. It imports no NumPy."""

import contextlib
import ctypes
import functools
import math
import os
import stat
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

OWN_CGROUPS, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
THREAD_SETTINGS = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)


def requested_threads() -> int | None:
    """Return the first of the `THREAD_SETTINGS` that the environment gives, if any."""
    for name in THREAD_SETTINGS:
        if (value := os.environ.get(name, "")).isdecimal() and int(value) > 0:
            return int(value)
    return None


def visible_cores() -> int:
    """Return the cores on which this process can be placed. Libraries size their pools by it."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@functools.cache
def cores() -> int:
    """Return the cores that this process can keep busy, which a CPU quota can make fewer."""
    quotas = [
        _numbers(group / "cpu.max")
        or _numbers(group / "cpu.cfs_quota_us") + _numbers(group / "cpu.cfs_period_us")
        for group in _cgroups("cpu")
    ]
    shares = [each[0] / each[1] for each in quotas if len(each) == 2 and min(each) > 0]
    return math.ceil(min([visible_cores(), *shares]))


def memory() -> float:
    """Return the bytes that this process may use, as far as that can be told."""
    return min(cap for cap in [address_space(), *_memory_caps()] if cap > 0)


def address_space() -> float:
    """Return the limit that `ulimit -v` sets on this process's virtual memory, in bytes."""
    with contextlib.suppress(ImportError):  # Windows has no such limit
        import resource

        if (limit := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            return limit
    return math.inf


@functools.cache
def _memory_caps() -> list[int]:
    names = ("memory.max", "memory.limit_in_bytes")
    files = (group / name for group in _cgroups("memory") for name in names)
    return [_physical_memory(), *(cap for file in files for cap in _numbers(file))]


def _physical_memory() -> int:
    """Return the bytes that are installed, or 0 if that is unknown."""
    if sys.platform == "win32":
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX opens with its size; the total is next
        ctypes.windll.kernel32.GlobalMemoryStatusEx(status)
        return status[1]
    with contextlib.suppress(OSError, ValueError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 0


def _cgroups(controller: str) -> Iterator[Path]:
    """Yield this process's control group and those above it, since each one's limit applies.

    Version 1 has a tree for each controller, and version 2 one for all. A container may see only
    its own group, at the root, so the folders need not exist.
    """
    with contextlib.suppress(OSError):
        for line in os.fsdecode(OWN_CGROUPS.read_bytes()).splitlines():
            _, controllers, place = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root, own = CGROUPS / (controllers and controller), Path(place.lstrip("/"))
                yield from (root / each for each in (own, *own.parents))


def _numbers(file: Path) -> list[int]:
    """Return the numbers in a control group's file, or none if it is missing or says "max"."""
    try:
        return [int(word) for word in file.read_bytes().split()]
    except (OSError, ValueError):
        return []


def is_writable(folder: Path) -> bool:
    """Make a folder if it is missing, and say whether files can be written in it."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def private_folder() -> Path | None:
    """Return a folder for caches in the temporary one, the same at each run, if there can be one.

    A cache of kernels is code, so a folder that another user can have filled is never returned.
    """
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, each user has a TEMP
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), "palmrun" if user is None else f"palmrun-{user}")
        if tempfile.gettempdir() == _last_resort():
            return None
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        is_private = user is None or (found.st_uid == user and not found.st_mode & 0o022)
        if stat.S_ISDIR(found.st_mode) and is_private and is_writable(folder):
            return folder
    return None


def _last_resort() -> str | None:
    """Return the working folder, unless it is a temporary one. Python takes it if it finds none."""
    named = {"/tmp", "/var/tmp", *map(os.environ.get, ("TMPDIR", "TEMP", "TMP"))}
    return None if (here := str(Path.cwd())) in named else here
