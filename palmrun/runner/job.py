"""One job, from its config to its result folder."""

import contextlib
import contextvars
import dataclasses
import linecache
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import Any

from palmrun import limits, progress
from palmrun.core import interrupts
from palmrun.core.stop import Status
from palmrun.errors import DataChangedError, InputError, MismatchError
from palmrun.paths import user_path
from palmrun.runner import outcomes, results, terminal
from palmrun.runner.checkpoint_files import CheckpointFiles
from palmrun.runner.config import JobConfig, validate_config
from palmrun.runner.failures import save_spooled_trace
from palmrun.runner.fingerprints import declared_paths
from palmrun.runner.journal import Journal, SpoolingJournal, discard_spooled
from palmrun.runner.spec import JobSpec, blank_record, identity_fields
from palmrun.runner.store import ResultFolder, describe_write_error
from palmrun.tasks.building import task_class
from palmrun.tasks.checkpoints import Checkpoints
from palmrun.tasks.loading import require_memory_to_generate
from palmrun.tasks.registry import known_keys
from palmrun.tasks.results import Presentation, Solution
from palmrun.tasks.seeds import seed_streams
from palmrun.tasks.stages import Stages
from palmrun.warning_codes import Code, CodedWarning, codes_of


def run_job(
    spec: JobSpec, path: Path, journal: Journal | None = None, *, show_progress: bool = True
) -> dict[str, Any]:
    """Run a job into a folder and return its record, which has been saved.

    A single run raises `InputError` for bad input, whereas a sweep's job records it.
    `KeyboardInterrupt` is raised only if there is nothing to save.
    """
    if journal is None:
        journal = SpoolingJournal(path) if spec.user_modules else Journal()
    job = _JobRun(spec, ResultFolder(path), journal, show_progress)
    module_folders = (str(user_path(name).resolve()) for name in spec.module_folders)
    sys.path[:0] = [folder for folder in module_folders if folder not in sys.path]
    if spec.user_modules:  # Python's bytecode cache misses an edit within the same second
        sys.dont_write_bytecode = True
    discard_spooled(path)
    # A user's own code stays on the thread that imported it, whose state it may rely on.
    with interrupts.handle_signals(may_detach=not spec.user_modules):
        try:
            journal.start_job()
            contextvars.copy_context().run(job.attempt)
            interrupts.defer()
        finally:
            discard_spooled(path)
        job.record["dependencies"] = journal.dependencies()
        job.record["warning_codes"] = codes_of(job.record["warnings"])
        try:
            job.folder.finish(job.record)
        except OSError as error:
            job.fail(describe_write_error(path, error))
    return job.record


class _JobRun:
    """Validates, runs and saves one job, and fills in its `record`."""

    def __init__(
        self, spec: JobSpec, folder: ResultFolder, journal: Journal, show_progress: bool
    ) -> None:
        self.spec = spec
        self.folder = folder
        self.journal = journal
        self.show_progress = show_progress
        self.record = blank_record(spec)

    def fail(self, message: str) -> None:
        self.record |= {"status": Status.FAILED, "error": message}

    def attempt(self) -> None:
        journal = self.journal
        try:
            self._execute()
        except KeyboardInterrupt:
            if journal.error is None and self.record["status"] is None:
                raise
            if journal.error is None:
                self.record["status"] = Status.INTERRUPTED
                self.record["warnings"].append(
                    CodedWarning(
                        Code.FIGURES_INTERRUPTED,
                        "the solution is complete, but drawing its figures was interrupted",
                    )
                )
        except InputError as error:
            message = f"{error}{_locate_in_user_code(error, self.spec)}"
            if journal.error is None and not self.spec.in_sweep:
                raise InputError(message) from None
            self.fail(message)
            if isinstance(error, MismatchError):
                self.record["status"] = Status.SKIPPED
        except BaseException as error:  # a user's code may call sys.exit
            if journal.error is None:
                journal.error = error
        interrupts.defer()
        if journal.error is not None:
            self._record_error(journal.error)
        if self.record["status"] == Status.FAILED:
            self.record |= save_spooled_trace(self.folder)

    def _record_error(self, error: BaseException) -> None:
        cause = f"{type(error).__name__}: {error}"
        if isinstance(error, SystemExit):
            cause = f"SystemExit: the code called sys.exit({error.code!r})"
        self.fail(cause + _locate_in_user_code(error, self.spec))
        self.record["outcome"] = "Failed"
        text = "".join(traceback.format_exception(error))
        error.__traceback__ = None  # its frames hold the job's arrays
        with contextlib.suppress(OSError):
            self.folder.write("error.txt", text.encode(errors="backslashreplace"))

    def _execute(self) -> None:
        folder = self.folder
        record = self.record
        job = self._validate()
        method = dataclasses.replace(job.method, monitor=self.journal.watch)
        rng = seed_streams(job.general.seed, job.general.data_seed)
        task = task_class(job.problem_key)(
            job.keys,
            method,
            job.stop,
            rng,
            job.general.data_seed,
            output_dtype=job.output.dtype,
            scheduler=job.dask.scheduler,
        )
        checkpoint_files = CheckpointFiles(folder, job.keys.continuation())
        started = time.time()
        with (
            terminal.progress_bar(self.show_progress) as report,
            contextlib.closing(Checkpoints(checkpoint_files.write)) as checkpoints,
        ):
            progress.current.set(report)
            require_memory_to_generate(task, job.dataset)
            loaded = task.load(job.dataset)
            try:
                solved = task.run(loaded, Stages(report, checkpoints))
            except DataChangedError:
                checkpoints.write_now()  # every completed iteration has read the original data
                raise
            interrupts.defer()
        solution = solved.solution
        provenance = {
            "started": started,
            "finished": time.time(),
            "compiled": self.journal.is_compiled,
        }
        self.journal.check_code()
        record["config"]["problem"] |= solution.settings
        presentation = task.present(solved.instance, solution)
        try:
            results.save_solution(solution, presentation, folder)
            checkpoint_files.remove()
        except OSError as error:
            self.fail(describe_write_error(folder.path, error))
            return
        record |= results.describe_solution(job, loaded, solution, presentation, folder)
        record["provenance"] |= provenance
        if record["status"] == Status.INTERRUPTED:
            record["guidance"] = outcomes.describe_continuation(job, folder.path)
            return
        if record["status"] == Status.FAILED and not presentation.shows_failure:
            return
        self._draw_and_describe_outputs(job, solution, presentation)

    def _draw_and_describe_outputs(
        self, job: JobConfig, solution: Solution, presentation: Presentation
    ) -> None:
        files = self.folder.files
        saved = [name for name in files if name not in ("solution.npz", "trace.csv")]
        first_figure = len(files)
        if job.general.figures:
            interrupts.allow()
            warnings = results.draw_figures(job, solution, presentation, self.folder)
            self.record["warnings"] += warnings
        if self.record["status"] not in (Status.DIVERGED, Status.FAILED):
            figures = files[first_figure:]
            self.record["guidance"] = outcomes.describe_outputs(presentation, saved, figures)

    def _validate(self) -> JobConfig:
        spec = self.spec
        if spec.error:
            raise InputError(spec.error)
        job = validate_config(spec.config, in_sweep=spec.in_sweep)
        self.record |= identity_fields(job.as_config())
        limits.current.set(job.limits)
        try:
            tempfile.TemporaryFile(dir=self.folder.path).close()
        except OSError as error:
            raise InputError(describe_write_error(self.folder.path, error)) from None
        for path in declared_paths(spec):
            if not path.exists():
                raise InputError(f"depends_on names '{path}', which does not exist.")
        self.journal.check_inputs()
        job = dataclasses.replace(job, warnings=(*spec.warnings, *job.warnings))
        job = _drop_unaccepted_keys(job, in_sweep=spec.in_sweep)
        self.record |= identity_fields(job.as_config())
        return job


def _drop_unaccepted_keys(job: JobConfig, *, in_sweep: bool) -> JobConfig:
    """Validate a user's method. In a sweep, first drop the keys meant for built-in methods."""
    method = job.method
    if not method.is_user_defined:
        return job
    ignored = [
        key
        for key in method.options.keywords()
        if in_sweep and f"algo.{key}" in known_keys() and not method.accepts_key(key)
    ]
    method = method.with_options(method.options.without(*ignored))
    method.check()
    reason = f"does not apply to algo={method.name}, and was ignored"
    warnings = [CodedWarning(Code.IGNORED_KEY, f"algo.{key} {reason}") for key in ignored]
    return dataclasses.replace(job, method=method, warnings=(*job.warnings, *warnings))


def _locate_in_user_code(error: BaseException, spec: JobSpec) -> str:
    """Say where in the user's own code an error arose: the last line outside any library."""
    for frame, number in reversed([*traceback.walk_tb(error.__traceback__)]):
        file = frame.f_code.co_filename
        module = frame.f_globals.get("__name__")
        if (spec.user_modules and terminal.is_user_code(file)) or module in spec.user_modules:
            line = linecache.getline(file, number).strip()
            return f" ({terminal.short_path(Path(file))}, line {number}: {line})"
    return ""
