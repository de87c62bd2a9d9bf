"""Time the report of 5,000 jobs with 1,000 iterations each, and measure its peak memory.

Usage: python benchmarks/report_scaling.py [FOLDER]

The jobs are one real job's record with synthetic traces. FOLDER keeps them and their report.
"""

import copy
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from palmrun.core.meter import COUNTS

from timing import RSS_UNIT

METHODS, SEEDS, ITERATIONS = 10, 500, 1000
PALMRUN = [sys.executable, "-m", "palmrun"]


def write_sweep(folder: Path) -> None:
    keys = "-m problem=nmf algo=palm seed=0 stop.max_iter=1 figures=false"
    command = [*PALMRUN, *keys.split(), f"hydra.sweep.dir={folder}"]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    manifest = json.loads((folder / "sweep.json").read_text())
    planned = manifest["jobs"].pop("0")
    real = json.loads((folder / "0/result.json").read_text())
    rng = np.random.default_rng(0)
    k = np.arange(ITERATIONS + 1)
    header = ",".join(["iteration", "seconds", "objective", "step_norm", *COUNTS])
    formats = ["%d", *["%.17g"] * 3, *["%d"] * len(COUNTS)]
    for number in range(METHODS * SEEDS):
        method, seed = divmod(number, SEEDS)
        rate = 0.01 * 1.15**method * rng.lognormal(0, 0.3)
        objective = 1 + seed + 1e3 * np.exp(-rate * k)
        seconds = np.cumsum(rng.uniform(1e-3, 2e-3, len(k)))
        table = np.column_stack([k, seconds, objective, np.exp(-rate * k), *[2 * k] * len(COUNTS)])
        spec, record = copy.deepcopy((planned, real))
        name = f"method_{method}"
        for entry in (spec, record):
            entry["config"]["seed"] = seed
            entry["config"]["algo"]["name"] = name
            entry["overrides"] = ["problem=nmf", f"algo={name}", f"seed={seed}"]
            entry["fingerprint"] = str(number)
        record |= {"iterations": ITERATIONS, "objective": objective[-1]}
        record["provenance"] |= {"started": number, "finished": number + 1}
        manifest["jobs"][str(number)] = spec
        job = folder / str(number)
        job.mkdir(exist_ok=True)
        (job / "result.json").write_text(json.dumps(record))
        np.savetxt(job / "trace.csv", table, formats, ",", header=header, comments="")
    (folder / "sweep.json").write_text(json.dumps(manifest))


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(sys.argv[1] if len(sys.argv) > 1 else scratch)
        if not (folder / "sweep.json").exists():
            write_sweep(folder)
        began = time.perf_counter()
        process = subprocess.Popen([*PALMRUN, "report", str(folder)])
        usage = os.wait4(process.pid, 0)[2]
        seconds = time.perf_counter() - began
        megabytes = usage.ru_maxrss * RSS_UNIT / 1e6
        print(f"{METHODS * SEEDS} jobs: {seconds:.0f} s, {megabytes:.0f} MB")


if __name__ == "__main__":
    main()
