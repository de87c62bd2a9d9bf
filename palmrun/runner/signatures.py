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

from palmrun.settings import import_callable

MAX_IMPORT_SECONDS = 60
ANY_KEY = "**"


def read_parameters(target: str, folders: Sequence[str], seconds: float | None) -> list[str] | None:
    """Return the parameter names of module:function, or None if it cannot be imported.

    A `**kwargs` parameter is listed as `ANY_KEY`.
    """
    command = [sys.executable, "-P", "-B", "-m", __name__, target, *folders]
    with contextlib.suppress(OSError, ValueError, subprocess.TimeoutExpired):
        completed = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            timeout=min(seconds or MAX_IMPORT_SECONDS, MAX_IMPORT_SECONDS),
        )
        return json.loads(completed.stdout)
    return None


def _print_parameters(target: str, folders: Sequence[str]) -> None:
    reply = os.dup(1)
    os.dup2(2, 1)  # the module may print
    sys.path[:0] = folders
    parameters = list(inspect.signature(import_callable(target, "algo.build")).parameters.values())
    names = [
        ANY_KEY if parameter.kind == parameter.VAR_KEYWORD else parameter.name
        for parameter in parameters
    ]
    os.write(reply, json.dumps(names).encode())
    os._exit(0)  # without waiting for any thread that the module has started


if __name__ == "__main__":
    _print_parameters(sys.argv[1], sys.argv[2:])
