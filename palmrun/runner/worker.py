"""The process in which a sweep's jobs run, so that one that dies takes no other with it.

Each of the launcher's processes supervises one worker, and sends it a job at a time. The worker
lives on between jobs, with its imports and kernels loaded.
"""

import _thread
import contextlib
import functools
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from palmrun.core import interrupts
from palmrun.core.stop import Status
from palmrun.report.results import MANIFEST, RECORD
from palmrun.runner import job, terminal
from palmrun.runner.store import ResultFolder

if TYPE_CHECKING:
    from palmrun.runner.plan import Plan

PREFIX, HALT, POLL = ".running-", "halt", 0.1
THREAD_VARIABLES = (
    "NUMBA_NUM_THREADS",
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
)


@dataclass(frozen=True)
class Control:
    """A folder through which the sweep reaches its workers, even on other machines.

    It holds a file for each running job, and `HALT` once they should save and stop. If it is gone,
    the sweep is over or another has taken its place, and a worker must write nothing more.
    """

    path: Path
    cwd: Path

    pid: int = 0
    """The sweep's own process."""

    @classmethod
    @contextlib.contextmanager
    def opened(cls, plan: "Plan") -> Iterator["Control"]:
        for stale in plan.folder.glob(f"{PREFIX}*"):
            shutil.rmtree(stale, ignore_errors=True)
        control = cls(
            Path(tempfile.mkdtemp(prefix=PREFIX, dir=plan.folder)), Path.cwd(), os.getpid()
        )
        try:
            yield control
        finally:
            shutil.rmtree(control.path, ignore_errors=True)

    @property
    def is_halted(self) -> bool:
        return (self.path / HALT).exists() or not self.path.exists()

    def halt(self, patience: float) -> None:
        """Ask the workers to stop, and wait until they have saved."""
        (self.path / HALT).touch()
        deadline = time.monotonic() + patience
        while len(list(self.path.iterdir())) > 1 and time.monotonic() < deadline:
            time.sleep(POLL / 5)

    @functools.cache  # noqa: B019  (a process sees a handful of sweeps at most)
    def orders(self) -> dict[str, job.Order]:
        jobs = json.loads((self.path.parent / MANIFEST).read_bytes())["jobs"]
        return {os.path.normpath(name): job.Order(**order) for name, order in jobs.items()}


_workers: dict[Control, "subprocess.Popen[bytes]"] = {}


def supervise(control: Control, threads: int | None, _config: object) -> None:
    """The launcher's task: have the worker run the job of this folder, and record its death."""
    from hydra.core.hydra_config import HydraConfig

    name = os.path.normpath(HydraConfig.get().sweep.subdir)
    if control.is_halted:
        return
    if control not in _workers or _workers[control].poll() is not None:
        dismiss()
        _workers[control] = _hire(control, threads)
    process = _workers[control]
    assert process.stdin
    assert process.stdout
    try:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(json.dumps(name).encode() + b"\n")
        if process.stdout.readline():
            return
    except BaseException:  # a signal to this process: the job should save what it has
        process.terminate()
        process.stdout.readline()
        raise
    code = process.wait()
    shutil.rmtree(control.path / str(process.pid), ignore_errors=True)
    if not control.is_halted:
        cause = f"was killed by {signal.Signals(-code).name}" if code < 0 else f"exited with {code}"
        hint = ", as happens when memory runs out" if code == -signal.SIGKILL else ""
        record_failure(
            control.orders()[name], control.path.parent / name, f"its process {cause}{hint}"
        )


def _die_with(parent: int) -> None:
    """joblib's processes would outlive a sweep that is killed, and hold on to its output."""
    while os.getppid() == parent:
        time.sleep(POLL)
    os._exit(1)


def _hire(control: Control, threads: int | None) -> "subprocess.Popen[bytes]":
    if os.getppid() == control.pid:
        threading.Thread(target=_die_with, args=[control.pid], daemon=True).start()
    environment = dict(os.environ) | dict.fromkeys(
        THREAD_VARIABLES if threads else (), str(threads)
    )
    command = [sys.executable, "-P", "-m", __name__, str(control.path), "quiet" * bool(threads)]
    pipe = subprocess.PIPE
    return subprocess.Popen(command, 0, None, pipe, pipe, cwd=control.cwd, env=environment)


def dismiss() -> None:
    """End this process's workers, which are idle."""
    while _workers:
        _workers.popitem()[1].communicate()


def record_failure(order: job.Order, folder: Path, reason: str) -> None:
    """Write the record that a job could not write itself."""
    folder.mkdir(parents=True, exist_ok=True)
    ResultFolder(folder).finish(
        job.blank_record(order) | {"status": Status.FAILED, "error": reason}
    )


def _serve(control: Control, show_progress: bool) -> None:
    replies = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(2, 1)  # whatever a user's own problem prints must not be taken for a reply
    names, busy = queue.Queue[str](), threading.Event()

    def listen() -> None:
        for line in os.fdopen(os.dup(0), "rb"):
            names.put(json.loads(line))
        os._exit(0)  # the supervisor has gone

    def obey() -> None:
        while control.path.exists():
            if busy.is_set() and control.is_halted:
                busy.clear()
                _thread.interrupt_main()
            time.sleep(POLL)
        os._exit(0)

    for number in interrupts.SIGNALS:  # a job takes them over; between jobs there is nothing to do
        signal.signal(number, lambda *_: None)
    for duty in (listen, obey):
        threading.Thread(target=duty, daemon=True).start()
    terminal.show_notices()
    while True:
        name, mark = names.get(), control.path / str(os.getpid())
        mark.mkdir(exist_ok=True)
        busy.set()
        with contextlib.suppress(KeyboardInterrupt):
            if not control.is_halted:
                order = control.orders()[name]
                folder = control.path.parent / name
                record = job.carry_out(order, folder, show_progress=show_progress)
                if record["error"] and not (folder / RECORD).exists():
                    terminal.report_job(name, record)  # the sweep cannot read it from the disk
        busy.clear()
        shutil.rmtree(mark, ignore_errors=True)
        replies.write(b"done\n")


if __name__ == "__main__":
    _serve(Control(Path(sys.argv[1]), Path.cwd()), show_progress=not sys.argv[2])
