"""Writes result folders with synthetic traces, for which the correct comparison is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

from palmrun import defaults


def write_job(folder, algo, seed, objective, seconds=None, *, status="max_iter", **extras):
    """Write one job. `extras` may hold `columns`, `metrics`, `provenance` and config groups."""
    folder = Path(folder)
    folder.mkdir(parents=True)
    steps = np.arange(len(objective))
    seconds = 0.01 * steps if seconds is None else seconds
    trace = {"iteration": steps, "seconds": seconds, "objective": objective}
    pd.DataFrame(trace | extras.pop("columns", {})).to_csv(folder / "trace.csv", index=False)
    provenance = {
        "versions": {"palmrun": "0"},
        "platform": "any",
        "threads": 1,
        "input_sha256": None,
    }
    record = {
        "format": 1,
        "status": status,
        "iterations": len(objective) - 1,
        "objective": float(objective[-1]),
        "stationarity": None,
        "seconds": float(seconds[-1]),
        "solver_seconds": float(seconds[-1]),
        "metrics": extras.pop("metrics", {}),
        "warnings": [],
        "error": "made to fail" if status in ("failed", "skipped") else None,
        "overrides": [f"seed={seed}"],
        "fingerprint": None,
        "provenance": provenance | extras.pop("provenance", {}),
        "files": ["trace.csv"],
    }
    config = {
        "seed": seed,
        "problem": {"name": "made_up"},
        "algo": {"name": algo} | extras.pop("keys", {}),
        "dataset": {"name": "generated"},
        "stop": defaults.read("config")["stop"],
    }
    record["config"] = config | extras
    (folder / "result.json").write_text(json.dumps(record))


def decay(rate, floor=0.0, scale=1.0, length=400):
    """Return an objective whose gap to `floor` shrinks by exp(−rate) in each iteration."""
    return floor + scale * np.exp(-rate * np.arange(length))


def write_race(folder, rates, seeds, noise=0.1):
    """Write methods with these rates of convergence, on instances of very different scales."""
    rng = np.random.default_rng(0)
    number = 0
    for seed in range(seeds):
        floor = rng.uniform(0, 100)
        scale = 10 ** rng.uniform(0, 4)
        hardness = rng.uniform(1, 3)
        for algo, rate in rates.items():
            instance_rate = rate / hardness * np.exp(noise * rng.standard_normal())
            counts = {"gradients": 2 * np.arange(400)}
            objective = decay(instance_rate, floor, scale)
            write_job(f"{folder}/{number}", algo, seed, objective, columns=counts)
            number += 1
