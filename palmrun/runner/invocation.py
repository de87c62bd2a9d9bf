"""The state of one command, from Hydra's first callback to the report."""

import contextlib
import contextvars
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from palmrun.core.stop import Status
from palmrun.errors import InputError
from palmrun.report.options import ReportOptions, report_options, style_parameters
from palmrun.runner import environment, reporting, slurm, supervisor, terminal
from palmrun.runner.arguments import FOLDER_KEYS
from palmrun.runner.control import Caller, Control
from palmrun.runner.manifest import write_manifest
from palmrun.runner.merit import check_directions, is_optuna
from palmrun.runner.spec import SWEEP_GROUPS, JobSpec, is_job_override, override_key, to_container
from palmrun.runner.store import claim_folder

SEED_KEYS = ("seed", "data_seed")
EXIT_CODES = {Status.DIVERGED: 1, Status.FAILED: 1, Status.INTERRUPTED: 130}


@dataclass
class Invocation:
    """What the callback, the sweeper and the task function share in the command's own process."""

    arguments: Sequence[str]
    caller: Caller
    cleanup: contextlib.ExitStack
    code: int = 0

    folder: Path | None = None

    error: Exception | None = None
    """Raised after Hydra returns. Hydra would reduce a callback's error to a warning, and print a
    task's error with the whole command line."""

    control: Control | None = None
    """Set for a sweep."""

    jobs: Mapping[str, JobSpec] = field(default_factory=dict)
    """The jobs that have not been reported yet."""

    report_options: ReportOptions = field(default_factory=report_options)

    def claimed_folder(self) -> Path:
        """Return the result folder, or raise the error that prevented claiming it."""
        if self.error:
            raise self.error
        if not self.folder:
            raise InputError("A root config must list palmrun's `config` among its defaults.")
        return self.folder

    @property
    def command(self) -> str:
        """The command that repeats the sweep, or resumes it."""
        kept = [
            argument for argument in self.arguments if override_key(argument) not in FOLDER_KEYS
        ]
        folder = terminal.short_path(self.claimed_folder())
        return shlex.join(["palmrun", *kept, f"hydra.sweep.dir={folder}"])

    def write_manifest(self, jobs: Mapping[str, JobSpec], **fields: Any) -> None:
        """Write sweep.json, and mark these jobs for the report."""
        self.jobs = jobs
        options = self.report_options.model_dump(exclude_none=True)
        write_manifest(self.claimed_folder(), self.command, jobs, report=options, **fields)

    def report(self) -> None:
        """Write a sweep's report, unless it has been written, and set the exit code."""
        supervisor.stop_workers()
        registered = self.control.registered_jobs() if self.control else {}
        if registered:  # by another sweeper
            self.write_manifest(registered)
        if not self.jobs:
            return
        statuses = reporting.report_sweep(self.claimed_folder())
        failures = {*EXIT_CODES, reporting.ANALYSIS_FAILED}
        has_failed = len(statuses) < len(self.jobs) or not failures.isdisjoint(statuses)
        if has_failed and not self.code:
            self.code = 1
        self.jobs = {}


current = contextvars.ContextVar[Invocation]("invocation")


class Claim(Callback):
    """Claims the result folder before Hydra creates it, so that a refused run leaves none behind.

    Saved Hydra configs refer to this class by its path, so it must not be moved or renamed.
    """

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._claim(config, config.hydra.run, is_sweep=False)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._claim(config, config.hydra.sweep, is_sweep=True)
        slurm.pass_cores_to_srun(config.hydra.launcher)  # here, so it applies to any sweeper

    def _claim(self, config: DictConfig, section: DictConfig, *, is_sweep: bool) -> None:
        invocation = current.get()
        try:
            _check_sweep_keys(config, is_sweep)
            invocation.report_options = report_options(to_container(config.report, resolve=True))
            style_parameters(invocation.report_options.style)
            folder = Path(section.dir).absolute()
            invocation.folder = folder
            invocation.cleanup.enter_context(claim_folder(folder))
            invocation.cleanup.enter_context(environment.matplotlib_fallback_folder(folder))
            if is_sweep:
                invocation.control = invocation.cleanup.enter_context(
                    Control.create(folder, invocation.caller)
                )
                invocation.cleanup.callback(supervisor.stop_workers)
        except Exception as error:
            invocation.error = error


def _check_sweep_keys(config: DictConfig, is_sweep: bool) -> None:
    """Refuse tuning outside palmrun's sweeper, and a search that treats a seed as a parameter."""
    for group in SWEEP_GROUPS:
        if not isinstance(config.get(group), DictConfig):
            raise InputError(f"'{group}' is a group of keys. Set one, as in {group}.KEY=VALUE.")
    sweeper = to_container(config.hydra.sweeper)
    is_resuming = sweeper["_target_"].endswith("ResumingSweeper")
    wants_tuning = config.tune.get("trials") or config.tune.get("chosen")
    if wants_tuning and not (is_sweep and is_resuming):
        raise InputError(
            "tune.trials needs a sweep: add -m, and leave out any other hydra/sweeper."
        )
    if not is_sweep:
        return
    check_directions(config.merit, sweeper)
    overrides = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()]
    overrides += to_container(config.hydra.overrides.task)
    overrides = [
        text for text in overrides if override_key(text) in SEED_KEYS or not is_job_override(text)
    ]
    for override in OverridesParser.create().parse_overrides(overrides):
        key = override.key_or_group
        if override.is_sweep_override() and key not in SEED_KEYS:
            raise InputError(f"{key} takes one value for the whole sweep.")
        if override.is_sweep_override() and is_optuna(sweeper):
            raise InputError(
                f"Optuna would tune {key}, and pick the easiest instance. To tune over several "
                "seeds, leave out hydra/sweeper and give tune.trials."
            )
