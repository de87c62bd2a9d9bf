"""NMF under least squares, beside scikit-learn, PLANC and nmf-rs.

All get the same start, threads and precision, and are timed to the same error: 1.001 times what
scikit-learn reaches in 300 iterations (100 on sparse data), but not below 1e-4. Ours is the whole
`factorise` call. A solver that is slower than the best peer so far is not timed to the end.

The first argument is the Python of an environment with `pyplanc` and `nmf-rs`. They are under the
GPL, and `pyplanc` needs an older NumPy. Further arguments select the matrices.
"""

import math
import pickle
import statistics
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.decomposition import non_negative_factorization

from palmrun.jit.threads import thread_count

from factorisation_speed import STARTS, load_data, run_palmrun
from timing import race

MATRICES = "synthetic", "cbcl", "jasper", "orl", "classic", "cells"
PEERS = "sklearn", "nmf_rs:ehals", "planc:hals", "planc:anlsbpp", "planc:admm"


def time_peer(python: str, name: str, file: Path, limit: float) -> float:
    """Return a peer's seconds to the target, or infinity if it needs longer than the limit."""
    script = Path(__file__).with_name("peer_process.py")
    interpreter = sys.executable if name == "sklearn" else python
    command = [interpreter, str(script), name, str(file), str(limit)]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    return float(printed.split()[-1]) if "RESULT" in printed else math.inf


def time_palmrun(data: Any, start: list[Any], objective: float) -> tuple[int, float]:
    """Return our iterations and seconds to the target, or infinity if 500 are too few."""
    for cap in (100, 500):
        trace = run_palmrun(data, "nmf", cap, init=start).run.trace["objective"]
        if trace[-1] <= objective:
            count = int(np.argmax(trace <= objective))
            ((seconds, _),) = race(
                5,
                lambda count=count: run_palmrun(data, "nmf", count, init=start),  # type: ignore[misc]
                warm_ups=[lambda: run_palmrun(data, "nmf", 5, init=start)],
            )
            return count, seconds
    return cap, math.inf


def measure_lead(python: str, name: str, seed: int, folder: Path) -> float:
    """Print one race, and return the best peer's time over ours."""
    data, rank = load_data(name, "nmf")
    first = run_palmrun(data, "nmf", 0, rank=rank, seed=seed)
    start = list(first.factors.values())
    iterations = 100 if sparse.issparse(data) else 300
    keys = {"init": "custom", "max_iter": iterations, "tol": 0}
    reached = non_negative_factorization(data, *(x.copy() for x in start), rank, **keys)[:2]
    target = max(1.001 * run_palmrun(data, "nmf", 0, init=reached).metrics["relative_error"], 1e-4)
    task = {"data": data, "start": start, "target": target, "iterations": iterations}
    file = folder / "task.pickle"
    file.write_bytes(pickle.dumps(task | {"threads": thread_count()}))

    times: dict[str, float] = {}
    for peer in PEERS:
        if not (peer.startswith("nmf_rs") and sparse.issparse(data)):  # it takes only dense data
            times[peer] = time_peer(python, peer, file, min(times.values(), default=math.inf))
    objective = first.run.objective * (target / first.metrics["relative_error"]) ** 2
    count, ours = time_palmrun(data, start, objective)
    peers = ", ".join(f"{k} {t:.3f} s" if t < math.inf else f"{k} slower" for k, t in times.items())
    lead = min(times.values()) / ours
    print(f"{name}, start {seed}: ours {ours:.3f} s ({count} iterations); {peers}; lead {lead:.1f}")
    return lead


def main(python: str, *names: str) -> None:
    warnings.filterwarnings("ignore", "Maximum number of iterations")
    with tempfile.TemporaryDirectory() as folder:
        for name in names or MATRICES:
            leads = [measure_lead(python, name, seed, Path(folder)) for seed in STARTS]
            print(f"{name}: median lead {statistics.median(leads):.1f}\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
