"""Saves a solution and describes it for result.json."""

import dataclasses
import functools
import importlib.metadata
import platform
from typing import Any

import numpy as np

import palmrun
from palmrun.data.tables.csv_writer import format_columns
from palmrun.jit.threads import thread_count
from palmrun.runner import hashing, outcomes
from palmrun.runner.config import JobConfig
from palmrun.runner.store import ResultFolder
from palmrun.tasks.results import Loaded, Presentation, Solution
from palmrun.warning_codes import Code, CodedWarning

MERITS = ("objective", "seconds", "solver_seconds", "iterations", "stationarity")
MAX_PSNR_DECREASE = 0.01  # dB; a larger decrease gets a warning


def save_solution(solution: Solution, presentation: Presentation, folder: ResultFolder) -> None:
    """Write solution.npz, the problem's own files and trace.csv."""
    with folder.create("solution.npz") as file:
        np.savez(file, **solution.arrays)  # type: ignore[arg-type]
    for name, content in presentation.files.items():
        with folder.create(name) as file:
            file.writelines([content] if isinstance(content, bytes) else content)
    columns = {name: column.tolist() for name, column in solution.run.trace.items()}
    folder.write("trace.csv", format_columns(columns))


def describe_solution(
    job: JobConfig,
    loaded: Loaded[Any],
    solution: Solution,
    presentation: Presentation,
    folder: ResultFolder,
) -> dict[str, Any]:
    """Return the fields of result.json for a solution that has been saved."""
    run = solution.run
    return {
        "status": run.status,
        "iterations": run.iterations,
        "objective": run.objective,
        "stationarity": run.stationarity,
        "seconds": solution.seconds,
        "solver_seconds": float(run.trace["seconds"][-1]),
        "metrics": solution.metrics,
        "convergence": dataclasses.asdict(run.convergence) if run.convergence else None,
        "warnings": _collect_warnings(job, solution, folder),
        "subject": f"{job.dataset.path or job.dataset.name} ({loaded.description})",
        "outcome": outcomes.describe_outcome(job, solution, presentation),
        "headline": solution.headline,
        "details": solution.details,
        "error": run.error,
        "provenance": {
            "versions": _versions(),
            "platform": platform.platform(),
            "machine": _machine_id(),
            "threads": thread_count(),
            "code_sha256": hashing.loaded_code_hash(),
            "input_sha256": loaded.sha256,
        },
    }


def _collect_warnings(job: JobConfig, solution: Solution, folder: ResultFolder) -> list[str]:
    warnings = [*job.warnings, *solution.run.warnings]
    metrics = solution.metrics
    merits = [*MERITS, *metrics]
    requested = job.general.merit
    for name in [requested] if isinstance(requested, str) else requested:
        if name not in merits:
            message = f"merit={name} is not available; choose from {', '.join(merits)}"
            warnings.append(CodedWarning(Code.UNKNOWN_MERIT, message))
    if metrics.get("psnr", 0) < metrics.get("psnr_input", 0) - MAX_PSNR_DECREASE:
        message = "the result is further from the clean image than the input was"
        warnings.append(CodedWarning(Code.PSNR_DECREASED, message))
    if folder.earlier:
        message = f"existing files in the folder were moved to {folder.earlier.name}/"
        warnings.append(CodedWarning(Code.FILES_MOVED, message))
    return warnings


@functools.cache
def _machine_id() -> str:
    """Identify the machine without putting its host name in a record that may be shared."""
    return hashing.digest(platform.node())[:12]


@functools.cache
def _versions() -> dict[str, str]:
    """Return the versions. They are cached, since looking them up takes longer than a small job."""
    return {
        "palmrun": palmrun.__version__,
        "python": platform.python_version(),
        **hashing.library_versions(),
        "hydra-core": importlib.metadata.version("hydra-core"),
    }


def draw_figures(
    job: JobConfig, solution: Solution, presentation: Presentation, folder: ResultFolder
) -> list[str]:
    """Write the figures. One that fails gives a warning, and does not fail the job."""
    from palmrun.plots import figures

    warnings: list[str] = []
    drawings = {
        "convergence": lambda: figures.convergence(
            solution.run.trace, job.problem, job.method.label
        )
    }
    for name, drawing in (drawings | presentation.figures()).items():
        try:
            folder.write(f"{name}.png", figures.as_png(drawing()))
        except Exception as error:
            warnings.append(
                CodedWarning(Code.FIGURE_FAILED, f"{name}.png could not be drawn: {error}")
            )
    return warnings
