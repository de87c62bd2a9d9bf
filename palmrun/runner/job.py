"""One job, from its config to its result folder."""

import contextlib
import contextvars
import importlib
import sys
import tempfile
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from palmrun import limits
from palmrun.core import interrupts
from palmrun.core.stop import Status
from palmrun.errors import InputError, MismatchError
from palmrun.runner import terminal
from palmrun.runner.config import GENERATED, Job, check
from palmrun.runner.registry import PROBLEMS, USERS_OWN
from palmrun.runner.store import ResultFolder

EXIT_CODES = {Status.DIVERGED: 1, Status.FAILED: 1, Status.INTERRUPTED: 130}


@dataclass(frozen=True)
class Order:
    """What is to be run, as plain values that can pass between processes."""

    config: dict[str, Any]
    overrides: list[str]

    module_folders: list[str]
    """Where a user's own module is looked for, from the working folder."""

    fingerprint: str | None = None
    """Set for the job of a sweep."""

    error: str | None = None
    """Why the config could not be resolved."""


def carry_out(order: Order, path: Path, *, show_progress: bool = True) -> dict[str, Any]:
    """Run a job into a folder and return its record, which has been saved.

    Bad input is raised by a single run, and recorded in a sweep. Ctrl-C is raised only if there is
    nothing to save.
    """
    folder, record = ResultFolder(path), blank_record(order)
    places = (str(Path(each).resolve()) for each in order.module_folders)
    sys.path[:0] = [place for place in places if place not in sys.path]
    # A user's own code stays on the thread that imported it, whose state it may rely on.
    with interrupts.guarded(may_detach=record["problem"] in tuple(PROBLEMS)):
        contextvars.copy_context().run(_attempt, order, folder, record, show_progress)
        interrupts.defer()
        try:
            folder.finish(record)
        except OSError as error:
            record |= {"status": Status.FAILED, "error": cannot_write(folder.path, error)}
    return record


def _attempt(order: Order, folder: ResultFolder, record: dict[str, Any], bar: bool) -> None:
    try:
        _execute(order, folder, record, bar)
    except KeyboardInterrupt:
        if record["status"] is None:
            raise
        record["status"] = Status.INTERRUPTED
        record["warnings"].append("the solution is whole, but its figures were interrupted")
    except InputError as error:
        if order.fingerprint is None:
            raise
        status = Status.SKIPPED if isinstance(error, MismatchError) else Status.FAILED
        record |= {"status": status, "error": str(error)}
    except Exception as error:
        record |= {"status": Status.FAILED, "error": f"{type(error).__name__}: {error}"}
        with contextlib.suppress(OSError):
            folder.write("error.txt", traceback.format_exc().encode(errors="backslashreplace"))


def cannot_write(folder: Path | str | None, error: OSError) -> str:
    """Say that results cannot go to a folder."""
    return (
        f"Cannot write results to '{folder}': {error.strerror}. "
        "Choose another folder with hydra.run.dir (hydra.sweep.dir with -m)."
    )


def _execute(order: Order, folder: ResultFolder, record: dict[str, Any], bar: bool) -> None:
    """Check, run and save the job, filling in `record`."""
    if order.error:
        raise InputError(order.error)
    job = check(order.config, in_sweep=order.fingerprint is not None)
    record |= _identity(job.as_config())
    limits.current.set(job.limits)
    _require_room_to_generate(job)
    try:
        tempfile.TemporaryFile(dir=folder.path).close()
    except OSError as error:
        raise InputError(cannot_write(folder.path, error)) from None

    from palmrun.runner import results  # the scientific stack loads only for a sound config

    name = PROBLEMS.get(job.problem_name, USERS_OWN).module
    with terminal.progress_bar(bar) as progress:
        outcome = importlib.import_module(f"palmrun.runner.problems.{name}").run(job, progress)
    interrupts.defer()
    try:
        record |= results.save(job, outcome, folder)
    except OSError as error:
        record |= {"status": Status.FAILED, "error": cannot_write(folder.path, error)}
    if job.general.figures and record["status"] not in (Status.INTERRUPTED, Status.FAILED):
        interrupts.allow()
        record["warnings"] += results.draw(job, outcome, folder)


def _require_room_to_generate(job: Job) -> None:
    """Generators take their sizes from these keys, and make no array larger than two of them."""
    if job.dataset.name in GENERATED:
        own = [getattr(job.problem, key, None) for key in ("rank", "atoms")]
        is_square = job.problem_name in ("correlation", "feasibility") and not job.dataset.columns
        sizes = job.dataset.rows, job.dataset.rows if is_square else job.dataset.columns, *own
        second, largest = sorted(size if isinstance(size, int) else 100 for size in sizes)[-2:]
        limits.require_numbers(6 * largest * second, "The generated data", "its size")


def _identity(config: dict[str, Any]) -> dict[str, Any]:
    groups = {group: config.get(group) for group in ("problem", "algo", "dataset")}
    names = {
        key: each.get("name") if isinstance(each, dict) else each for key, each in groups.items()
    }
    return names | {"seed": config.get("seed"), "config": config}


def blank_record(order: Order) -> dict[str, Any]:
    """Return result.json's fields in their order, so that a failed job has them all too."""
    return {
        **dict.fromkeys(("problem", "algo", "dataset", "seed", "status")),
        **dict.fromkeys(("iterations", "objective", "stationarity", "seconds")),
        "metrics": {},
        "convergence": None,
        "warnings": [],
        "error": None,
        "subject": None,
        "headline": None,
        "overrides": order.overrides,
        "fingerprint": order.fingerprint,
        "provenance": None,
        **_identity(order.config),
    }
