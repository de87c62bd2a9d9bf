"""The folder through which a sweep reaches its supervisors, which may be on other machines."""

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
from palmrun.report.results import refresh
from palmrun.runner.spec import JobSpec

PREFIX = ".running-"
HALT = "halt"
PLAN = "plan"
QUEUE = "queue"
NOTED = "noted"
BUSY = "busy"

POLL = 0.1  # seconds between looks at a folder
CLUSTER_POLL = 1.0  # on a cluster, where each look asks a server
RESPONSE_TIME = 10  # seconds in which a method must stop after Ctrl-C
SAVING_TIME = 30  # seconds after Ctrl-C by which its job must have saved


def poll_interval() -> float:
    """Return the seconds between this process's looks at the control folder."""
    return CLUSTER_POLL if "SLURM_JOB_ID" in os.environ else POLL


class Caller(NamedTuple):
    """The command that started a job, which may be on another machine."""

    token: str
    cwd: Path
    pid: int

    @classmethod
    def here(cls) -> Self:
        return cls(uuid.uuid4().hex, Path.cwd(), os.getpid())


@dataclass(frozen=True)
class Control:
    """A sweep's control folder.

    It holds the plan, a mark for each busy supervisor, and `HALT` once they should save and stop.
    If it is gone, the sweep is over or another has taken its place, and nothing may be written.
    """

    path: Path

    @classmethod
    @contextlib.contextmanager
    def opened(cls, folder: Path, caller: Caller) -> Iterator["Control"]:
        """Make it, and on Ctrl-C or SIGTERM let the running jobs save before the launcher ends."""
        for stale in folder.glob(f"{PREFIX}*"):
            shutil.rmtree(stale, ignore_errors=True)
        (path := folder / f"{PREFIX}{caller.token}").mkdir()

        def halt(*_: object) -> None:
            for number in before:
                signal.signal(number, signal.default_int_handler)  # a second one does not wait
            (path / HALT).touch()
            deadline = time.monotonic() + SAVING_TIME + 2 * CLUSTER_POLL
            while cls(path).is_busy and time.monotonic() < deadline:
                time.sleep(POLL / 5)
            raise KeyboardInterrupt

        before = {number: signal.signal(number, halt) for number in stop_signals()}
        try:
            yield cls(path)
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
            shutil.rmtree(path, ignore_errors=True)

    @property
    def is_halted(self) -> bool:
        refresh(self.path)
        return (self.path / HALT).exists() or not self.path.exists()

    @property
    def is_busy(self) -> bool:
        return any(self.path.glob(f"{BUSY}-*"))

    @contextlib.contextmanager
    def marked_busy(self) -> Iterator[None]:
        """Make a sweep that is interrupted wait for the end of this context."""
        mark = self.path / f"{BUSY}-{uuid.uuid4().hex}"
        with contextlib.suppress(FileNotFoundError):
            mark.touch()
        try:
            yield
        finally:
            mark.unlink(missing_ok=True)

    def clear_marks(self) -> None:
        """Remove the marks of supervisors that the launcher has lost."""
        for mark in self.path.glob(f"{BUSY}-*"):
            mark.unlink(missing_ok=True)

    def publish(self, plan: Mapping[str, Any]) -> None:
        """Give the supervisors a plan, in place of any before. Tuning has one of its own."""
        number = len(list(self.path.glob(f"{PLAN}-*")))
        (self.path / f"{PLAN}-{number}").write_text(json.dumps(plan, default=str))

    def plan(self) -> dict[str, Any]:
        """Return what palmrun's sweeper has planned last. Another sweeper leaves no plan."""
        files = sorted(self.path.glob(f"{PLAN}-*"))
        return _read_plan(files[-1]) if files else {}

    def fill_queue(self, names: Sequence[str]) -> None:
        """Offer jobs to the supervisors that are about to be launched, in place of any before."""
        claims = f"claims-{uuid.uuid4().hex}"
        (self.path / claims).mkdir()
        (self.path / QUEUE).write_text(json.dumps({"claims": claims, "names": names}))

    def claim_from_queue(self) -> Iterator[str]:
        """Yield each queued job that no other supervisor has claimed by then."""
        queue = json.loads((self.path / QUEUE).read_bytes())
        for place, name in enumerate(queue["names"]):
            try:
                (self.path / queue["claims"] / str(place)).touch(exist_ok=False)
            except (FileExistsError, FileNotFoundError):
                continue
            yield name

    def note(self, name: str, spec: JobSpec) -> None:
        """Tell the command of a job that another sweeper has chosen."""
        noted = json.dumps([name, dataclasses.asdict(spec)], default=str)
        (self.path / f"{NOTED}-{uuid.uuid4().hex}").write_text(noted)

    def take_noted(self) -> dict[str, JobSpec]:
        """Return the jobs that were noted, with 2 before 10."""
        jobs = dict(json.loads(file.read_bytes()) for file in self.path.glob(f"{NOTED}-*"))
        return {name: JobSpec(**jobs[name]) for name in sorted(jobs, key=lambda n: (len(n), n))}


@functools.lru_cache(maxsize=1)
def _read_plan(file: Path) -> dict[str, Any]:
    return json.loads(file.read_bytes())
