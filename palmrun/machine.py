"""The cores, memory and folders that are available to this process. NumPy is not imported."""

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

PROCESS_CGROUPS = Path("/proc/self/cgroup")
CGROUP_ROOT = Path("/sys/fs/cgroup")
THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)


def requested_threads() -> int | None:
    """Return the first positive value of the `THREAD_VARIABLES` in the environment, if any."""
    for name in THREAD_VARIABLES:
        if count := _read_count(name):
            return count
    return None


def _read_count(variable: str) -> int:
    """Return a variable's whole number, or 0. Of OpenMP's list "4,2", it is the outermost level."""
    value = os.environ.get(variable, "").partition(",")[0].strip()
    return int(value) if value.isdecimal() else 0


def visible_cores() -> int:
    """Return the number of cores in the CPU affinity mask, by which libraries size their pools."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    if sys.platform == "win32":
        kernel = ctypes.windll.kernel32
        process_mask, system_mask = ctypes.c_size_t(), ctypes.c_size_t()
        this_process = ctypes.c_void_p(-1)
        kernel.GetProcessAffinityMask(
            this_process, ctypes.pointer(process_mask), ctypes.pointer(system_mask)
        )
        if 0 < process_mask.value != system_mask.value:  # a mask covers at most 64 cores
            return process_mask.value.bit_count()
    return os.cpu_count() or 1


def _slurm_cores() -> int:
    """Return Slurm's grant, or 0. Unless the cluster enforces it, only these variables show it."""
    return _read_count("SLURM_CPUS_PER_TASK") or _read_count("SLURM_CPUS_ON_NODE")


def _slurm_memory() -> int:
    """Return Slurm's grant on this node in bytes, or 0."""
    cpus = _read_count("SLURM_CPUS_ON_NODE") or _slurm_cores()
    mebibytes = _read_count("SLURM_MEM_PER_NODE") or _read_count("SLURM_MEM_PER_CPU") * cpus
    return mebibytes << 20


@functools.cache
def cores() -> int:
    """Return the number of cores that this process can use, given its affinity and any quota."""
    limits: list[float] = [visible_cores(), _slurm_cores() or math.inf]
    for group in _cgroups("cpu"):
        numbers = _read_integers(group / "cpu.max")
        if not numbers:  # cgroups version 1
            numbers = _read_integers(group / "cpu.cfs_quota_us") + _read_integers(
                group / "cpu.cfs_period_us"
            )
        if len(numbers) == 2 and min(numbers) > 0:
            quota, period = numbers
            limits.append(quota / period)
    return math.ceil(min(limits))


def memory() -> float:
    """Return the smallest known limit on this process's memory, in bytes."""
    return min(cap for cap in [address_space(), *_memory_caps()] if cap > 0)


def address_space() -> float:
    """Return the limit that `ulimit -v` sets on this process's virtual memory, in bytes."""
    with contextlib.suppress(ImportError):  # Windows has no such limit
        import resource

        limit = resource.getrlimit(resource.RLIMIT_AS)[0]
        if limit > 0:
            return limit
    return math.inf


@functools.cache
def _memory_caps() -> list[int]:
    # A group above memory.high is not killed, but it is slowed almost to a halt.
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    files = (group / name for group in _cgroups("memory") for name in names)
    return [
        _physical_memory(),
        _slurm_memory(),
        *(cap for file in files for cap in _read_integers(file)),
    ]


def _physical_memory() -> int:
    """Return the installed memory in bytes, or 0 if it is unknown."""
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
        for line in os.fsdecode(PROCESS_CGROUPS.read_bytes()).splitlines():
            _, controllers, location = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                root = CGROUP_ROOT / controller if controllers else CGROUP_ROOT
                group = Path(location.lstrip("/"))
                yield from (root / folder for folder in (group, *group.parents))


def _read_integers(file: Path) -> list[int]:
    """Return the numbers in a control group's file, or none if it is missing or says "max"."""
    try:
        return [int(word) for word in file.read_bytes().split()]
    except (OSError, ValueError):
        return []


def is_writable(folder: Path) -> bool:
    """Create a folder if it is missing, and return whether it is writable."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def private_folder() -> Path | None:
    """Return this user's cache folder in the temporary directory, or None if there is no safe one.

    The path is the same in every run. Cached kernels are executable code, so a folder that another
    user could have written to is never returned.
    """
    user = os.getuid() if hasattr(os, "getuid") else None  # on Windows, each user has a TEMP
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir(), "palmrun" if user is None else f"palmrun-{user}")
        if tempfile.gettempdir() == _temp_fallback():
            return None
        folder.mkdir(0o700, exist_ok=True)
        info = folder.lstat()
        is_private = user is None or (info.st_uid == user and not info.st_mode & 0o022)
        if stat.S_ISDIR(info.st_mode) and is_private and is_writable(folder):
            return folder
    return None


def _temp_fallback() -> str | None:
    """Return the working folder, which is `tempfile`'s fallback, unless it is a temporary one."""
    temp_folders = {"/tmp", "/var/tmp", *map(os.environ.get, ("TMPDIR", "TEMP", "TMP"))}
    working_folder = str(Path.cwd())
    return None if working_folder in temp_folders else working_folder
