"""Saves an outcome and describes it for result.json."""

import dataclasses
import importlib.metadata
import platform
from typing import Any

import numpy as np
import pandas as pd

import palmrun
from palmrun.problems.compiled import thread_count
from palmrun.report import figures
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.store import ResultFolder

PACKAGES = ("numpy", "scipy", "numba", "scikit-image", "hydra-core")


def save(job: Job, outcome: Outcome, folder: ResultFolder) -> dict[str, Any]:
    """Write the solution, the answer and the trace, and return the fields for result.json."""
    run = outcome.run
    with folder.create("solution.npz") as file:
        np.savez(file, **outcome.arrays)  # type: ignore[arg-type]
    for name, content in outcome.answers.items():
        folder.write(name, content)
    folder.write("trace.csv", pd.DataFrame(run.trace).to_csv(index=False).encode())
    warnings = [*job.warnings, *run.warnings]
    if folder.earlier:
        warnings.append(f"files that were in the folder have moved to {folder.earlier.name}/")
    return {
        "status": run.status,
        "iterations": run.iterations,
        "objective": run.objective,
        "stationarity": run.stationarity,
        "seconds": outcome.seconds,
        "metrics": outcome.metrics,
        "convergence": run.convergence and dataclasses.asdict(run.convergence),
        "warnings": warnings,
        "subject": outcome.subject,
        "headline": outcome.headline,
        "provenance": {
            "versions": {"palmrun": palmrun.__version__, "python": platform.python_version()}
            | {name: importlib.metadata.version(name) for name in PACKAGES},
            "platform": platform.platform(),
            "threads": thread_count(),
            "input_sha256": outcome.input_sha256,
        },
    }


def draw(job: Job, outcome: Outcome, folder: ResultFolder) -> list[str]:
    """Write the figures, and return a warning for each that fails: none may cost the solution."""
    warnings = []
    drawings = {
        "convergence": lambda: figures.convergence(
            outcome.run.trace, job.problem_name, job.algo_name
        )
    }
    for name, drawing in (drawings | dict(outcome.figures)).items():
        try:
            folder.write(f"{name}.png", figures.as_png(drawing()))
        except Exception as error:
            warnings.append(f"{name}.png could not be drawn: {error}")
    return warnings
