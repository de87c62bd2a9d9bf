"""The folder through which a sweep controls its supervisors, which may be on other machines."""

import contextlib
import dataclasses
import functools
import json
import os
import shutil
import signal
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Self

from palmrun.core.signals import stop_signals
from palmrun.report.results import refresh_listing
from palmrun.runner.spec import JobSpec

PREFIX = ".running-"
HALT = "halt"
PLAN = "plan"
QUEUE = "queue"
REGISTERED = "registered"
BUSY = "busy"

POLL_SECONDS = 0.1  # seconds between checks of a folder
CLUSTER_POLL_SECONDS = 1.0  # longer on a cluster, where each check queries a file server
RESPONSE_SECONDS = 10  # seconds within which a method must stop after Ctrl-C
SAVING_SECONDS = 30  # seconds after Ctrl-C within which its job must have saved


def poll_interval() -> float:
    """Return the seconds between this process's checks of the control folder."""
    return CLUSTER_POLL_SECONDS if "SLURM_JOB_ID" in os.environ else POLL_SECONDS


class Caller(NamedTuple):
    """The command that started a job, which may be on another machine."""

    token: str
    cwd: Path
    pid: int

    @classmethod
    def current(cls) -> Self:
        return cls(uuid.uuid4().hex, Path.cwd(), os.getpid())


@dataclass(frozen=True)
class Control:
    """A sweep's control folder.

    It holds the plan, a marker file for each busy supervisor, and `HALT` once they must stop.
    If it is gone, the sweep has ended or another has replaced it, and nothing may be written.
    """

    path: Path

    @classmethod
    @contextlib.contextmanager
    def create(cls, folder: Path, caller: Caller) -> Iterator["Control"]:
        """Create it. On Ctrl-C or SIGTERM, let running jobs save before the launcher ends."""
        for stale in folder.glob(f"{PREFIX}*"):
            shutil.rmtree(stale, ignore_errors=True)
        path = folder / f"{PREFIX}{caller.token}"
        path.mkdir()

        def halt(*_: object) -> None:
            for number in previous_handlers:
                signal.signal(number, signal.default_int_handler)  # a second signal does not wait
            (path / HALT).touch()
            deadline = time.monotonic() + SAVING_SECONDS + 2 * CLUSTER_POLL_SECONDS
            while cls(path).is_busy and time.monotonic() < deadline:
                time.sleep(POLL_SECONDS / 5)
            raise KeyboardInterrupt

        previous_handlers = {number: signal.signal(number, halt) for number in stop_signals()}
        try:
            yield cls(path)
        finally:
            for number, handler in previous_handlers.items():
                signal.signal(number, handler)
            shutil.rmtree(path, ignore_errors=True)

    @property
    def is_halted(self) -> bool:
        refresh_listing(self.path)
        return (self.path / HALT).exists() or not self.path.exists()

    @property
    def is_busy(self) -> bool:
        return any(self.path.glob(f"{BUSY}-*"))

    @contextlib.contextmanager
    def mark_busy(self) -> Iterator[None]:
        """Make an interrupted sweep wait for the end of this context."""
        marker = self.path / f"{BUSY}-{uuid.uuid4().hex}"
        with contextlib.suppress(FileNotFoundError):
            marker.touch()
        try:
            yield
        finally:
            marker.unlink(missing_ok=True)

    def clear_busy_markers(self) -> None:
        """Remove the markers of supervisors that the launcher has lost."""
        for marker in self.path.glob(f"{BUSY}-*"):
            marker.unlink(missing_ok=True)

    def write_plan(self, plan: Mapping[str, Any]) -> None:
        """Give the supervisors a plan that supersedes any earlier one, such as that of tuning."""
        number = len(list(self.path.glob(f"{PLAN}-*")))
        (self.path / f"{PLAN}-{number}").write_text(json.dumps(plan, default=str))

    def read_plan(self) -> dict[str, Any]:
        """Return the latest plan of palmrun's sweeper. Other sweepers write none."""
        files = sorted(self.path.glob(f"{PLAN}-*"))
        return _read_plan(files[-1]) if files else {}

    def fill_queue(self, names: Sequence[str]) -> None:
        """Replace the queue of jobs, for the supervisors that are about to be launched."""
        claims = f"claims-{uuid.uuid4().hex}"
        (self.path / claims).mkdir()
        (self.path / QUEUE).write_text(json.dumps({"claims": claims, "names": names}))

    def claim_from_queue(self) -> Iterator[str]:
        """Yield each queued job that no other supervisor has claimed by then."""
        queue = json.loads((self.path / QUEUE).read_bytes())
        for index, name in enumerate(queue["names"]):
            try:
                (self.path / queue["claims"] / str(index)).touch(exist_ok=False)
            except (FileExistsError, FileNotFoundError):
                continue
            yield name

    def register_job(self, name: str, spec: JobSpec) -> None:
        """Inform the command of a job that another sweeper has chosen."""
        content = json.dumps([name, dataclasses.asdict(spec)], default=str)
        (self.path / f"{REGISTERED}-{uuid.uuid4().hex}").write_text(content)

    def registered_jobs(self) -> dict[str, JobSpec]:
        """Return the registered jobs in numerical order."""
        jobs = dict(json.loads(file.read_bytes()) for file in self.path.glob(f"{REGISTERED}-*"))
        return {name: JobSpec(**jobs[name]) for name in sorted(jobs, key=lambda n: (len(n), n))}


@functools.lru_cache(maxsize=1)
def _read_plan(file: Path) -> dict[str, Any]:
    return json.loads(file.read_bytes())
