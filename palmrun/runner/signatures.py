"""The keyword arguments of a user's method, which a sweep needs to know before any job runs.

The module is imported in another process, so that whatever it does cannot harm the sweep.
"""

import contextlib
import inspect
import json
import os
import subprocess
import sys
from collections.abc import Sequence

from palmrun.settings import imported

IMPORT_TIME = 60  # seconds
ANY_KEY = "**"


def parameters_of(target: str, folders: Sequence[str], seconds: float | None) -> list[str] | None:
    """Return the parameters of module:function, with `ANY_KEY` if it takes any, or else None."""
    command = [sys.executable, "-P", "-B", "-m", __name__, target, *folders]
    with contextlib.suppress(OSError, ValueError, subprocess.TimeoutExpired):
        answer = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            timeout=min(seconds or IMPORT_TIME, IMPORT_TIME),
        )
        return json.loads(answer.stdout)
    return None


def _print_parameters(target: str, folders: Sequence[str]) -> None:
    reply = os.dup(1)
    os.dup2(2, 1)  # the module may print
    sys.path[:0] = folders
    parameters = list(inspect.signature(imported(target, "algo.build")).parameters.values())
    names = [ANY_KEY if each.kind == each.VAR_KEYWORD else each.name for each in parameters]
    os.write(reply, json.dumps(names).encode())
    os._exit(0)  # without waiting for any thread that the module has started


if __name__ == "__main__":
    _print_parameters(sys.argv[1], sys.argv[2:])
