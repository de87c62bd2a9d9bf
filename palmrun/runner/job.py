"""One job, from its config to its result folder."""

import contextlib
import contextvars
import dataclasses
import inspect
import sys
import tempfile
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import palmrun
from palmrun import limits
from palmrun.core import interrupts
from palmrun.core.stop import Status
from palmrun.errors import InputError, MismatchError
from palmrun.paths import user_path
from palmrun.problems.task import task_of
from palmrun.runner import results, terminal
from palmrun.runner.config import Job, check, known_keys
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

    @property
    def own_modules(self) -> list[str]:
        """The modules of the user's own problem and algorithm."""
        groups = (self.config.get(group) for group in ("problem", "algo"))
        builds = (each.get("build") for each in groups if isinstance(each, dict))
        return [str(build).partition(":")[0] for build in builds if build]


def carry_out(order: Order, path: Path, *, show_progress: bool = True) -> dict[str, Any]:
    """Run a job into a folder and return its record, which has been saved.

    Bad input is raised by a single run, and recorded in a sweep. Ctrl-C is raised only if there is
    nothing to save.
    """
    folder, record = ResultFolder(path), blank_record(order)
    places = (str(user_path(each).resolve()) for each in order.module_folders)
    sys.path[:0] = [place for place in places if place not in sys.path]
    # Python's cache of a module misses an edit within the same second.
    sys.dont_write_bytecode |= bool(order.own_modules)
    # A user's own code stays on the thread that imported it, whose state it may rely on.
    with interrupts.guarded(may_detach=not order.own_modules):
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
        record |= {
            "status": Status.FAILED,
            "error": f"{type(error).__name__}: {error}" + _users_line(error, order),
        }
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
    try:
        tempfile.TemporaryFile(dir=folder.path).close()
    except OSError as error:
        raise InputError(cannot_write(folder.path, error)) from None

    job = _with_accepted_keys(job, in_sweep=order.fingerprint is not None)
    with terminal.progress_bar(bar) as progress:
        task = task_of(job.problem)(job.keys, job.method, job.stop, progress)
        solution = task.run(job.dataset)
    interrupts.defer()
    record["config"]["problem"] |= solution.settings
    try:
        record |= results.save(job, task, solution, folder)
    except OSError as error:
        record |= {"status": Status.FAILED, "error": cannot_write(folder.path, error)}
    if job.general.figures and record["status"] not in (Status.INTERRUPTED, Status.FAILED):
        interrupts.allow()
        record["warnings"] += results.draw(job, task, solution, folder)


def _with_accepted_keys(job: Job, *, in_sweep: bool) -> Job:
    """Check a user's method. In a sweep, it ignores the keys that are meant for built-in ones."""
    if not (method := job.method).is_users_own:
        return job
    taken = inspect.signature(method.function).parameters
    ignored = [
        k for k in method.options if in_sweep and k not in taken and f"algo.{k}" in known_keys()
    ]
    if any(each.kind == each.VAR_KEYWORD for each in taken.values()):
        ignored = []
    method = dataclasses.replace(
        method, options={k: v for k, v in method.options.items() if k not in ignored}
    )
    method.check()
    notes = (f"algo.{key} does not apply to algo={method.name}, and was ignored" for key in ignored)
    return dataclasses.replace(job, method=method, warnings=(*job.warnings, *notes))


def _users_line(error: Exception, order: Order) -> str:
    """Say where in the user's own code an error arose, if it did."""
    modules = (sys.modules.get(name) for name in order.own_modules)
    homes = [
        *map(user_path, order.module_folders),
        *(Path(m.__file__).parent for m in modules if m and m.__file__),
    ]
    homes, ours = (
        [each.resolve() for each in homes],
        (sys.prefix, sys.base_prefix, *palmrun.__path__),
    )
    for frame in reversed(traceback.extract_tb(error.__traceback__) if order.own_modules else []):
        file = Path(frame.filename)
        is_theirs = not frame.filename.startswith(ours) or file.parent in homes
        if file.is_file() and is_theirs and any(map(file.is_relative_to, homes)):
            return f" ({terminal.short(file)}, line {frame.lineno}: {frame.line})"
    return ""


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
