"""Saves a solution and describes it for result.json."""

import dataclasses
import functools
import importlib.metadata
import platform
from typing import Any

import numpy as np

import palmrun
from palmrun.core.stop import Status
from palmrun.data.tables.csv_writer import format_columns
from palmrun.jit.threads import thread_count
from palmrun.runner import account, hashing
from palmrun.runner.config import JobConfig
from palmrun.runner.store import ResultFolder
from palmrun.tasks.task import Solution, Task

MERITS = ("objective", "seconds", "solver_seconds", "iterations", "stationarity")
HARM = 0.01  # dB


def save(
    job: JobConfig, task: Task[Any], solution: Solution, folder: ResultFolder
) -> dict[str, Any]:
    """Write the solution, the answer and the trace, and return the fields for result.json."""
    run = solution.run
    with folder.create("solution.npz") as file:
        np.savez(file, **solution.arrays)  # type: ignore[arg-type]
    for name, content in task.answers(solution).items():
        folder.write(name, content)
    folder.write("trace.csv", format_columns({k: v.tolist() for k, v in run.trace.items()}))
    warnings = [*job.warnings, *run.warnings]
    if job.general.merit not in (figures := [*MERITS, *solution.metrics]):
        warnings.append(f"merit={job.general.merit} is none of {', '.join(figures)}")
    if solution.metrics.get("psnr", 0) < solution.metrics.get("psnr_input", 0) - HARM:
        warnings.append("the result is further from the clean picture than the input was")
    if folder.earlier:
        warnings.append(f"files that were in the folder have moved to {folder.earlier.name}/")
    return {
        "status": run.status,
        "iterations": run.iterations,
        "objective": run.objective,
        "stationarity": run.stationarity,
        "seconds": solution.seconds,
        "solver_seconds": float(run.trace["seconds"][-1]),
        "metrics": solution.metrics,
        "convergence": run.convergence and dataclasses.asdict(run.convergence),
        "warnings": warnings,
        "subject": f"{job.dataset.path or job.dataset.name} ({task.about})",
        "outcome": account.outcome(job, solution, task.account(solution)),
        "headline": solution.headline,
        "details": solution.details,
        "error": run.warnings[-1] if run.status == Status.FAILED else None,
        "provenance": {
            "versions": _versions(),
            "platform": platform.platform(),
            "machine": _machine(),
            "threads": thread_count(),
            "code_sha256": hashing.loaded_code_hash(),
            "input_sha256": task.sha256,
        },
    }


@functools.cache
def _machine() -> str:
    """Tell machines apart, without putting a host's name in a record that may be shared."""
    return hashing.digest(platform.node())[:12]


@functools.cache
def _versions() -> dict[str, str]:
    """Looking these up takes longer than a small job does."""
    own = {"palmrun": palmrun.__version__, "python": platform.python_version()}
    return (
        own | hashing.library_versions() | {"hydra-core": importlib.metadata.version("hydra-core")}
    )


def draw(job: JobConfig, task: Task[Any], solution: Solution, folder: ResultFolder) -> list[str]:
    """Write the figures, and return a warning for each that fails: none may cost the solution."""
    from palmrun.plots import figures

    warnings = []
    drawings = {
        "convergence": lambda: figures.convergence(
            solution.run.trace, job.problem, job.method.label
        )
    }
    for name, drawing in (drawings | task.figures(solution)).items():
        try:
            folder.write(f"{name}.png", figures.as_png(drawing()))
        except Exception as error:
            warnings.append(f"{name}.png could not be drawn: {error}")
    return warnings
