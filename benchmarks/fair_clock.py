"""Time PALM written as a user's method, against `algo=palm` with and without `fused`.

Usage: python benchmarks/fair_clock.py
"""

import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

import palmrun

SEEDS = 31
BASELINES = {
    "fused=false": ("palm", False),
    "the default": ("palm", True),
    "itself": ("users", True),
}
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
    "problem=nmf dataset=cbcl stop.max_iter=40",
    "problem=nmf dataset=lfw stop.max_iter=200",
    "problem=nmf dataset=synthetic dataset.rows=4000 dataset.columns=4000 stop.max_iter=8",
    "problem=sparse_nmf dataset=cbcl stop.max_iter=40",
    "problem=sparse_nmf dataset=lfw stop.max_iter=200",
    "problem=completion problem.lam=1 dataset.rows=1500 dataset.columns=1500 stop.max_iter=20",
    "problem=completion problem.lam=1 stop.max_iter=200",
)


def compare_times(folder: Path, case: str) -> None:
    """Run one sweep, in which the methods alternate on each seed, and print their time ratios.

    `fused` does not affect a user's method, so its two runs show the noise of the measurement.
    """
    results = Path(tempfile.mkdtemp(dir=folder))
    sweep = f"-m algo=users,palm fused=false,true seed=range({SEEDS}) figures=false stop.tol=0"
    folder_options = ["--config-dir", str(folder), f"hydra.sweep.dir={results}"]
    command = [sys.executable, "-m", "palmrun", *case.split(), *sweep.split(), *folder_options]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    runs = palmrun.load(results).runs.set_index(["seed", "algo", "fused"])
    objectives = runs["objective"].groupby("seed")
    assert (objectives.max() - objectives.min() < 1e-6 * objectives.max()).all()
    times = runs["solver_seconds"].unstack(["algo", "fused"])
    users = times["users", False]
    print(f"{case}: the user's takes {users.median():.3f} s")
    for name, baseline in BASELINES.items():
        low, median, high = statistics.quantiles(users / times[baseline])
        print(f"  over {name:12} {median:.2f} [{low:.2f}, {high:.2f}]", flush=True)


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / "algo").mkdir()
        (folder / "users.py").write_text(USERS_PALM)
        (folder / "algo/users.yaml").write_text("build: users:build\n")
        for case in CASES:
            compare_times(folder, case)


if __name__ == "__main__":
    main()
