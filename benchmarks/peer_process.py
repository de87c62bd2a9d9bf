"""Time one NMF solver of another library to a target error, in a process of its own.

It imports nothing of palmrun, so it also runs in the peers' environment. The arguments are a
solver's name, a pickled task, and a time limit. It prints the iterations and the seconds, or
nothing if the solver cannot reach the target within the limit.
"""

import pickle
import statistics
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

PROBE_ITERATIONS = 6
MAX_ITERATIONS = 5000
BRACKET = 1.1  # the iterations are found to within this factor, and the lower bound is timed
REPEATS = 3


class Solver:
    """Holds the task in the layout that the library wants, so that no conversion is timed."""

    def __init__(self, name: str, task: dict[str, Any]) -> None:
        self.library, _, self.method = name.partition(":")
        self.threads = task["threads"]
        self.data = data = task["data"]
        self.x, self.y = task["start"]
        self.energy = (data**2).sum()
        if self.library == "planc":
            self.data = (
                sparse.csc_matrix(data) if sparse.issparse(data) else np.asfortranarray(data)
            )

    def run(self, iterations: int) -> tuple[float, float]:
        """Return the seconds that so many iterations take, and the relative error after them."""
        x, y = self.x.copy(), self.y.copy()
        solve = getattr(self, f"_run_{self.library}")
        began = time.perf_counter()
        x, y = solve(x, y, iterations)
        seconds = time.perf_counter() - began
        error = self.energy - 2 * np.vdot(self.data @ y.T, x) + np.vdot(x.T @ x, y @ y.T)
        return seconds, np.sqrt(max(error, 0) / self.energy)

    def _run_sklearn(self, x: Any, y: Any, iterations: int) -> Any:
        from sklearn.decomposition import non_negative_factorization

        keys = {"init": "custom", "max_iter": iterations, "tol": 0}
        return non_negative_factorization(self.data, x, y, len(y), **keys)[:2]

    def _run_planc(self, x: Any, y: Any, iterations: int) -> Any:
        import pyplanc

        start = {"Winit": np.asfortranarray(x), "Hinit": y.T}
        fit = pyplanc.nmf(self.data, len(y), iterations, self.method, self.threads, **start)
        return np.array(fit.W), np.array(fit.H).T

    def _run_nmf_rs(self, x: Any, y: Any, iterations: int) -> Any:
        import nmf_rs

        keys = {"W0": x, "H0": y, "max_iter": iterations, "num_threads": self.threads}
        fit = nmf_rs.nmf(self.data, len(y), self.method, **keys)
        return fit.W, fit.H


def time_to_target(
    solver: Solver, target: float, limit: float, high: int
) -> tuple[int, float] | None:
    """Return the iterations and the seconds to the target. `high` is enough, or 0 if unknown."""
    solver.run(1)
    low = 0
    while not high:
        count = min(max(2 * low, PROBE_ITERATIONS), MAX_ITERATIONS)
        seconds, error = solver.run(count)
        if error <= target:
            high = count
        elif seconds > limit or count == MAX_ITERATIONS:
            return None
        else:
            low = count
    while high > max(BRACKET * low, low + 1):
        middle = (low + high) // 2
        low, high = (low, middle) if solver.run(middle)[1] <= target else (middle, high)
    return low + 1, statistics.median(solver.run(low + 1)[0] for _ in range(REPEATS))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    name, file, limit = sys.argv[1:]
    task = pickle.loads(Path(file).read_bytes())
    known = task["iterations"] if name == "sklearn" else 0
    if found := time_to_target(Solver(name, task), task["target"], float(limit), known):
        print("RESULT", *found)
