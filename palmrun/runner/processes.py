"""Operating-system helpers for the supervisor and its worker."""

import contextlib
import ctypes
import os
import signal
import sys
from pathlib import Path

PR_SET_PDEATHSIG = 1
KILL = 9  # SIGKILL. Windows lacks the name, but also terminates a process for this number


def describe_exit(code: int) -> str:
    """Say how a process ended. Windows has no SIGKILL, and some signals have no name."""
    if code >= 0:
        return f"exited with {code}"
    name = {member.value: member.name for member in signal.Signals}.get(-code, f"signal {-code}")
    cause = ", as happens when memory runs out" if name == "SIGKILL" else ""
    return f"was killed by {name}{cause}"


def descendants(pid: int) -> list[int]:
    """Return the processes that this one has started, directly or not. Works only on Linux."""
    children: list[int] = []
    with contextlib.suppress(OSError):
        for file in Path(f"/proc/{pid}/task").glob("*/children"):
            children += map(int, file.read_bytes().split())
    return children + [descendant for child in children for descendant in descendants(child)]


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
