"""One command's hold on its folder, from Hydra's first callback to the report."""

import collections
import contextlib
import contextvars
import json
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from palmrun.core.stop import Status
from palmrun.errors import InputError
from palmrun.report.results import MANIFEST
from palmrun.runner import environment, publish, slurm, supervisor, terminal
from palmrun.runner.arguments import FOLDER_KEYS
from palmrun.runner.control import Caller, Control
from palmrun.runner.spec import JobSpec, key_of
from palmrun.runner.store import ResultFolder, claimed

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

    def write_manifest(self, jobs: Mapping[str, JobSpec], experiment: Any = None) -> None:
        """Write sweep.json. The report of another sweep is kept aside."""
        folder, self.jobs, before = ResultFolder(self.claimed_folder()), jobs, {}
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
            earlier = json.loads((folder.path / MANIFEST).read_bytes())["jobs"]
            before = {name: job["fingerprint"] or "" for name, job in earlier.items()}
        if before != {name: spec.fingerprint for name, spec in jobs.items()}:
            for name in (MANIFEST, *publish.PRODUCTS):
                folder.keep_aside(name)
        manifest = {
            "command": self.command,
            "keys": [*dict.fromkeys(key_of(o) for spec in jobs.values() for o in spec.overrides)],
            "experiment": experiment,
            "jobs": {name: vars(spec) for name, spec in jobs.items()},
        }
        folder.replace(MANIFEST, json.dumps(manifest, indent=1, default=str).encode())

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
        self._claim(config.hydra.run, is_sweep=False)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self._claim(config.hydra.sweep, is_sweep=True)
        slurm.pass_cores_to_srun(config.hydra.launcher)  # here, it holds for any sweeper

    def _claim(self, section: DictConfig, *, is_sweep: bool) -> None:
        own = current.get()
        try:
            own.folder = folder = Path(section.dir).absolute()
            own.cleanup.enter_context(claimed(folder))
            own.cleanup.enter_context(environment.lend_to_matplotlib(folder))
            if is_sweep:
                own.control = own.cleanup.enter_context(Control.opened(folder, own.caller))
                own.cleanup.callback(supervisor.stop_workers)
        except Exception as error:
            own.error = error
