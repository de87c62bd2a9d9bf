"""Time a sweep of 2,000 tiny jobs, with its planning and its report.

Usage: python benchmarks/sweep_overhead.py [PYTHON]

PYTHON is the interpreter of another installation of palmrun, which is timed for comparison.
"""

import subprocess
import sys
import tempfile
import time

SWEEP = "-m problem=powell algo=palm,pam seed=range(1000) stop.max_iter=5 figures=false"
LAUNCHERS = ("basic", "joblib")


def time_sweep(python: str, launcher: str) -> tuple[float, float]:
    """Return the wall time of the sweep, and then that of resuming it with nothing left to run."""
    with tempfile.TemporaryDirectory() as folder:
        keys = [*SWEEP.split(), f"hydra/launcher={launcher}", "hydra.sweep.dir=out"]
        times = []
        for _ in range(2):
            began = time.perf_counter()
            command = [python, "-m", "palmrun", *keys]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
            times.append(time.perf_counter() - began)
    return times[0], times[1]


def main() -> None:
    for launcher in LAUNCHERS:
        ours, resumed = time_sweep(sys.executable, launcher)
        line = f"{launcher:7} {ours:6.1f} s, resumed {resumed:5.1f} s"
        if len(sys.argv) > 1:
            theirs, resumed = time_sweep(sys.argv[1], launcher)
            line += (
                f" | other {theirs:6.1f} s, resumed {resumed:5.1f} s | ratio {ours / theirs:.2f}"
            )
        print(line, flush=True)


if __name__ == "__main__":
    main()
