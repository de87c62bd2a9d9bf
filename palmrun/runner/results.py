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
from palmrun.runner import account, hashing
from palmrun.runner.config import JobConfig
from palmrun.runner.store import ResultFolder
from palmrun.tasks.results import Loaded, Presentation, Solution
from palmrun.warning_codes import Code, CodedWarning

MERITS = ("objective", "seconds", "solver_seconds", "iterations", "stationarity")
HARM = 0.01  # dB


def save(solution: Solution, presentation: Presentation, folder: ResultFolder) -> None:
    """Write solution.npz, the problem's own files and trace.csv."""
    with folder.create("solution.npz") as file:
        np.savez(file, **solution.arrays)  # type: ignore[arg-type]
    for name, content in presentation.files.items():
        folder.write(name, content)
    columns = {name: column.tolist() for name, column in solution.run.trace.items()}
    folder.write("trace.csv", format_columns(columns))


def describe(
    job: JobConfig,
    loaded: Loaded[Any],
    solution: Solution,
    presentation: Presentation,
    folder: ResultFolder,
) -> dict[str, Any]:
    """Return the fields of result.json for a solution that has been saved."""
    run = solution.run
    warnings = [*job.warnings, *run.warnings]
    if job.general.merit not in (figures := [*MERITS, *solution.metrics]):
        warnings.append(
            CodedWarning(
                Code.UNKNOWN_MERIT, f"merit={job.general.merit} is none of {', '.join(figures)}"
            )
        )
    if solution.metrics.get("psnr", 0) < solution.metrics.get("psnr_input", 0) - HARM:
        warnings.append(
            CodedWarning(
                Code.PSNR_DECREASED,
                "the result is further from the clean picture than the input was",
            )
        )
    if folder.earlier:
        warnings.append(
            CodedWarning(
                Code.FILES_MOVED,
                f"files that were in the folder have moved to {folder.earlier.name}/",
            )
        )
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
        "subject": f"{job.dataset.path or job.dataset.name} ({loaded.description})",
        "outcome": account.outcome(job, solution, presentation),
        "headline": solution.headline,
        "details": solution.details,
        "error": run.error,
        "provenance": {
            "versions": _versions(),
            "platform": platform.platform(),
            "machine": _machine(),
            "threads": thread_count(),
            "code_sha256": hashing.loaded_code_hash(),
            "input_sha256": loaded.sha256,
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


def draw(
    job: JobConfig, solution: Solution, presentation: Presentation, folder: ResultFolder
) -> list[str]:
    """Write the figures, and return a warning for each that fails: none may cost the solution."""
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
