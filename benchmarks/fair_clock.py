"""Time PALM written as a user's method beside `algo=palm fused=false`, and beside the default.

Usage: python benchmarks/fair_clock.py
"""

import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

ROUNDS = 11
USERS_PALM = """
import palmrun

def build(problem, start):
    def points(x):
        while True:
            yield x
            for i, penalty in enumerate(problem.penalties):
                H = problem.partial(i, x)
                step = 1 / (1.1 * H.lipschitz(x[i]))
                x[i] = penalty.prox(x[i] - step * H.gradient(x[i]), step)

    return palmrun.as_iteration(problem, points(list(start)))
"""
CASES = (
    "problem=nmf dataset=cbcl stop.max_iter=100",
    "problem=nmf dataset=lfw stop.max_iter=500",
    "problem=sparse_nmf dataset=cbcl stop.max_iter=100",
    "problem=sparse_nmf dataset=lfw stop.max_iter=500",
    "problem=completion problem.lam=1 dataset.rows=1500 dataset.columns=1500 stop.max_iter=50",
    "problem=completion problem.lam=1 stop.max_iter=500",
)
SIDES = {
    "user's": "algo=users",
    "fused=false": "algo=palm fused=false",
    "default": "algo=palm",
}


def solver_seconds(folder: Path, keys: str) -> tuple[float, float]:
    """Run one job as a command of its own. Return its solver time and its objective."""
    results = Path(tempfile.mkdtemp(dir=folder))
    common = f"--config-dir {folder} figures=false stop.tol=0 hydra.run.dir={results}"
    command = [sys.executable, "-m", "palmrun", *keys.split(), *common.split()]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    record = json.loads((results / "result.json").read_text())
    return record["solver_seconds"], record["objective"]


def race(folder: Path, case: str) -> None:
    """Print each side's median time, and the median of the rounds' ratios with its quartiles."""
    rounds = []
    for number in range(ROUNDS):
        order = list(SIDES) if number % 2 else list(reversed(SIDES))
        ends = {side: solver_seconds(folder, f"{case} {SIDES[side]}") for side in order}
        objectives = [objective for _, objective in ends.values()]
        assert max(objectives) - min(objectives) < 1e-6 * max(objectives), objectives
        rounds.append({side: seconds for side, (seconds, _) in ends.items()})
    times = pd.DataFrame(rounds)
    print(case)
    for side in SIDES:
        low, middle, high = statistics.quantiles(times["user's"] / times[side])
        ratio = f"user's/this {middle:.2f} [{low:.2f}, {high:.2f}]"
        print(f"  {side:12} {times[side].median():.3f} s | {ratio}", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "algo").mkdir()
        (folder / "users.py").write_text(USERS_PALM)
        (folder / "algo/users.yaml").write_text("build: users:build\n")
        for case in CASES:
            race(folder, case)


if __name__ == "__main__":
    main()
