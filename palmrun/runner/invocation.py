"""One command's hold on its folder, from Hydra's first callback to the report."""

import collections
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
from palmrun.runner import environment, publish, slurm, supervisor, terminal
from palmrun.runner.arguments import FOLDER_KEYS
from palmrun.runner.control import Caller, Control
from palmrun.runner.manifest import write_manifest
from palmrun.runner.spec import OF_THE_SWEEP, JobSpec, is_for_jobs, key_of, plain
from palmrun.runner.store import claimed

SEEDS = ("seed", "data_seed")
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
    """Raised once Hydra has returned. It would turn a callback's into a warning, and print a
    task's with the whole command line."""

    control: Control | None = None
    """Set for a sweep."""

    jobs: Mapping[str, JobSpec] = field(default_factory=dict)
    """Those that the report is still to cover."""

    report_options: ReportOptions = field(default_factory=report_options)

    def claimed_folder(self) -> Path:
        if self.error or not self.folder:
            raise self.error or InputError(
                "A root config must list palmrun's own, `config`, among its defaults."
            )
        return self.folder

    @property
    def command(self) -> str:
        """The command that repeats the sweep, or resumes it."""
        kept = [each for each in self.arguments if key_of(each) not in FOLDER_KEYS]
        place = terminal.short(self.claimed_folder())
        return shlex.join(["palmrun", *kept, f"hydra.sweep.dir={place}"])

    def write_manifest(self, jobs: Mapping[str, JobSpec], **fields: Any) -> None:
        """Write sweep.json, and note that these jobs are to be reported."""
        self.jobs = jobs
        options = self.report_options.model_dump(exclude_none=True)
        write_manifest(self.claimed_folder(), self.command, jobs, report=options, **fields)

    def report(self) -> None:
        """Write a sweep's report, unless that is done, and set the exit code."""
        supervisor.stop_workers()
        if self.control and (chosen := self.control.take_noted()):  # by another sweeper
            self.write_manifest(chosen)
        if self.jobs:
            statuses = collections.Counter(publish.report(self.claimed_folder()))
            has_failed = statuses.total() < len(self.jobs) or bool(
                {*statuses} & {*EXIT_CODES, publish.ANALYSIS_FAILED}
            )
            self.code, self.jobs = self.code or int(has_failed), {}


current = contextvars.ContextVar[Invocation]("invocation")


class Claim(Callback):
    """Takes the folder before Hydra makes it, so that a refused run can leave none behind."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._claim(config, config.hydra.run, is_sweep=False)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._claim(config, config.hydra.sweep, is_sweep=True)
        slurm.pass_cores_to_srun(config.hydra.launcher)  # here, it holds for any sweeper

    def _claim(self, config: DictConfig, section: DictConfig, *, is_sweep: bool) -> None:
        own = current.get()
        try:
            _check_sweeps_keys(config, is_sweep)
            own.report_options = report_options(plain(config.report, resolve=True))
            style_parameters(own.report_options.style)
            own.folder = folder = Path(section.dir).absolute()
            own.cleanup.enter_context(claimed(folder))
            own.cleanup.enter_context(environment.lend_to_matplotlib(folder))
            if is_sweep:
                own.control = own.cleanup.enter_context(Control.opened(folder, own.caller))
                own.cleanup.callback(supervisor.stop_workers)
        except Exception as error:
            own.error = error


def _check_sweeps_keys(config: DictConfig, is_sweep: bool) -> None:
    """Refuse tuning where it cannot be done, and a search that takes a seed for a parameter."""
    for group in OF_THE_SWEEP:
        if not isinstance(config.get(group), DictConfig):
            raise InputError(f"'{group}' is a group of keys. Set one, as in {group}.KEY=VALUE.")
    sweeper = plain(config.hydra.sweeper)
    is_ours = sweeper["_target_"].endswith("ResumingSweeper")
    if (config.tune.get("trials") or config.tune.get("chosen")) and not (is_sweep and is_ours):
        raise InputError(
            "tune.trials needs a sweep: add -m, and leave out any other hydra/sweeper."
        )
    if not is_sweep:
        return
    given = [f"{key}={value}" for key, value in (sweeper.get("params") or {}).items()]
    given += plain(config.hydra.overrides.task)
    given = [each for each in given if key_of(each) in SEEDS or not is_for_jobs(each)]
    for override in OverridesParser.create().parse_overrides(given):
        key = override.key_or_group
        if override.is_sweep_override() and key not in SEEDS:
            raise InputError(f"{key} takes one value for the whole sweep.")
        if override.is_sweep_override() and "optuna" in sweeper["_target_"].lower():
            raise InputError(
                f"Optuna would tune {key}, and pick the easiest instance. To tune over several "
                "seeds, leave out hydra/sweeper and give tune.trials."
            )
