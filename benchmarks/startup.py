"""Time whole commands, relative to importing the libraries that any such program needs."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable

from timing import race

IMPORTS = "import hydra, numba, scipy.linalg, scipy.sparse, matplotlib.pyplot"
MAIN_JOB = "problem=denoise", "algo=alg2"
JOBS = 100


def python_command(*arguments: str, **variables: str) -> Callable[[], None]:
    """Return a function that runs Python in a temporary folder, {folder} in `variables`."""

    def run() -> None:
        with tempfile.TemporaryDirectory() as folder:
            environment = os.environ | {k: v.format(folder=folder) for k, v in variables.items()}
            call = subprocess.run(
                [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True
            )
        allowed_codes = (0, 2) if "limits.pixels=100" in arguments else (0,)
        assert call.returncode in allowed_codes, call.stderr

    return run


def compare(name: str, rounds: int, command: Callable[[], None]) -> None:
    (ours, _), (imports, _) = race(rounds, command, python_command("-c", IMPORTS))
    print(f"{name:34} {ours:6.2f} s | imports {imports:.2f} s | {ours / imports:5.2f}x", flush=True)


if __name__ == "__main__":
    palmrun = ("-m", "palmrun")
    sweep = ("-m", "problem=powell", f"seed=range({JOBS})")
    python_command(*palmrun, *MAIN_JOB)()
    compare("the main job", 25, python_command(*palmrun, *MAIN_JOB))
    compare("without figures", 5, python_command(*palmrun, *MAIN_JOB, "figures=false"))
    compare("--help", 5, python_command(*palmrun, "--help"))
    compare("an image over limits.pixels", 5, python_command(*palmrun, "limits.pixels=100"))
    compare(f"a sweep of {JOBS} tiny jobs", 1, python_command(*palmrun, *sweep, "figures=false"))
    compare(
        "the first run", 1, python_command(*palmrun, *MAIN_JOB, NUMBA_CACHE_DIR="{folder}/cache")
    )
