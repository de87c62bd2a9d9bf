"""What the supervisor and its worker need of the operating system."""

import contextlib
import ctypes
import os
import signal
import sys
from pathlib import Path

PR_SET_PDEATHSIG = 1
KILL = 9  # SIGKILL. Windows lacks the name, and ends a process at once for this number too


def describe_exit(code: int) -> str:
    """Say how a process ended. Windows has no SIGKILL, and some signals have no name."""
    if code >= 0:
        return f"exited with {code}"
    name = {each.value: each.name for each in signal.Signals}.get(-code, f"signal {-code}")
    cause = ", as happens when memory runs out" if name == "SIGKILL" else ""
    return f"was killed by {name}{cause}"


def descendants(pid: int) -> list[int]:
    """Return the processes that this one has started, directly or not. Only Linux tells."""
    children: list[int] = []
    with contextlib.suppress(OSError):
        for file in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, file.read_bytes().split())
    return children + [each for child in children for each in descendants(child)]


def kill_all(pids: list[int]) -> None:
    """End these processes at once."""
    for pid in pids:
        with contextlib.suppress(OSError):
            os.kill(pid, KILL)


def die_with_parent() -> None:
    """On Linux, have the kernel end this process with its parent, even if it is deadlocked."""
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, KILL)
