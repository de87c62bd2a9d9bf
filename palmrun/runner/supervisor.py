"""Runs jobs in a worker process, and records the jobs that hang there or die.

Each of a launcher's processes is a supervisor, and runs one job at a time.
"""

import contextlib
import functools
import json
import math
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent import futures
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from palmrun.core.signals import stop_signals
from palmrun.core.stop import Status
from palmrun.errors import InputError
from palmrun.report.results import RECORD, record_in
from palmrun.runner import control as controls
from palmrun.runner import environment, processes, streams, terminal, worker
from palmrun.runner.control import Caller, Control
from palmrun.runner.environment import THREAD_VARIABLES
from palmrun.runner.failures import record_failure
from palmrun.runner.spec import JobSpec
from palmrun.runner.store import ResultFolder
from palmrun.runner.worker import Event

Answer = TypeVar("Answer")

MOST_WORKERS = 5  # of a sweep that runs one job at a time
LIMIT_RESPONSE_TIME = 2  # seconds in which a method must stop at `limits.seconds`


@dataclass(frozen=True)
class Setup:
    """How a worker is started."""

    lifeline: Path
    """The worker ends when this folder is gone."""

    cwd: Path
    variables: Mapping[str, str]
    is_quiet: bool = False

    most_workers: int = 1
    """That are kept at once, for different modules of the user's. One works at a time."""


class _Worker:
    """A worker's process. It serves one set of user's modules, which thus cannot affect others."""

    def __init__(self, setup: Setup, own_modules: list[str]) -> None:
        self.setup = setup
        self.own_modules = own_modules
        quiet = "quiet" if setup.is_quiet else ""
        inherited = {k: v for k, v in os.environ.items() if k not in THREAD_VARIABLES}
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", worker.__name__, str(setup.lifeline), quiet],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=setup.cwd,
            env=inherited | dict(setup.variables),
        )
        self.replies = queue.SimpleQueue[dict[str, Any]]()
        self.reader = threading.Thread(target=self._read, daemon=True)
        self.reader.start()

    def _read(self) -> None:
        assert self.process.stdout
        with self.process.stdout as lines, contextlib.suppress(ValueError):
            for line in lines:
                self.replies.put(json.loads(line))
        self.replies.put({})

    def send(self, line: bytes) -> None:
        assert self.process.stdin
        with contextlib.suppress(OSError, ValueError):  # it has died, which its supervisor will see
            self.process.stdin.write(line)
            self.process.stdin.flush()

    def receive(self, timeout: float) -> dict[str, Any]:
        """Return the next reply, or an empty one if there is none in time."""
        try:
            return self.replies.get(timeout=timeout)
        except queue.Empty:
            return {}

    def kill(self) -> None:
        """End the process, and any that its jobs have started."""
        if self.process.poll() is None:
            processes.kill_all([self.process.pid, *processes.descendants(self.process.pid)])
        self.process.wait()
        assert self.process.stdin
        with contextlib.suppress(OSError):
            self.process.stdin.close()


_workers: list[_Worker] = []  # this process's, with the most recently used last


def _worker_for(spec: JobSpec, setup: Setup) -> _Worker:
    """Return a live worker that has imported this job's modules of the user's, and no others."""
    for each in list(_workers):
        if each.process.poll() is not None or each.setup != setup:
            _stop(each)
    chosen = next((each for each in _workers if each.own_modules == spec.own_modules), None)
    if chosen:
        _workers.remove(chosen)
    elif len(_workers) >= setup.most_workers:
        _stop(_workers[0])
    _workers.append(chosen or _Worker(setup, spec.own_modules))
    return _workers[-1]


def _stop(ending: _Worker) -> None:
    with contextlib.suppress(ValueError):
        _workers.remove(ending)
    ending.kill()


def stop_workers() -> None:
    """End this process's workers."""
    for each in list(_workers):
        _stop(each)


class _Attempt:
    """One job in a worker, from its request to its record."""

    def __init__(
        self, spec: JobSpec, folder: Path, setup: Setup, is_halted: Callable[[], bool]
    ) -> None:
        self.spec = spec
        self.folder = folder
        self.setup = setup
        self.is_halted = is_halted
        self.has_started = False
        self.is_saving = False
        self.compilations = 0
        self.elapsed = 0.0  # since the job started, without compilation
        self.stopped_at: float | None = None
        self.is_overdue = False

    def run(self) -> dict[str, Any]:
        """Return the worker's last reply, or an empty one if it gave none."""
        self.worker = _worker_for(self.spec, self.setup)
        request = vars(self.spec), self.folder, Path.cwd()
        self.worker.send(json.dumps(request, default=str).encode() + b"\n")
        reply = self._wait()
        code = self.worker.process.poll()
        if not reply or reply["is_spoiled"] or self.is_overdue:
            _stop(self.worker)
        if not self.setup.lifeline.exists():  # another sweep has taken the folder
            return {}
        if self.is_overdue:
            self._record_time_limit(reply)
            return {}
        if not reply and code is not None and not self.is_halted():
            record_failure(self.spec, self.folder, _cause_of_death(code))
        elif not reply and self.has_started:
            reason = "it did not stop when it was interrupted, and was killed"
            record_failure(self.spec, self.folder, reason)
        return reply

    def _wait(self) -> dict[str, Any]:
        before = looked_at = time.monotonic()
        while True:
            reply = self.worker.receive(controls.POLL)
            now = time.monotonic()
            if self.has_started and not self.compilations:
                self.elapsed += now - before
            before = now
            event = reply.get("event")
            if event == Event.DONE:
                return reply
            self.has_started |= event == Event.STARTED
            self.is_saving |= event == Event.SAVING
            self.compilations += (event == Event.COMPILING) - (event == Event.COMPILED)
            if not reply and self._has_died():
                return {}
            if self.stopped_at is None and self.elapsed > (self.spec.time_limit or math.inf):
                self.is_overdue = True
                self._interrupt(now)
            if now - looked_at >= controls.poll_interval():
                looked_at = now
                if not self.setup.lifeline.exists():
                    return {}
                if self.stopped_at is None and self.is_halted():
                    if not self.has_started:
                        return {}
                    self._interrupt(now)
            if self.stopped_at is not None and now - self.stopped_at > self._patience():
                return {}

    def _has_died(self) -> bool:
        if not self.worker.reader.is_alive():  # its pipe has closed, so its end is imminent
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.worker.process.wait(controls.POLL)
        return self.worker.process.poll() is not None

    def _interrupt(self, now: float) -> None:
        self.stopped_at = now
        self.worker.send(worker.STOP)

    def _patience(self) -> float:
        if self.is_saving:
            return controls.SAVING_TIME
        return LIMIT_RESPONSE_TIME if self.is_overdue else controls.RESPONSE_TIME

    def _record_time_limit(self, reply: Mapping[str, Any]) -> None:
        """Record the job as failed. One that stopped when it was asked to has saved its iterate."""
        reason = f"it was killed at limits.seconds={self.spec.time_limit:g}"
        has_saved = reply and not reply.keys() & {"is_interrupted", "bad_input", "unsaved"}
        if has_saved and (record := record_in(self.folder)):
            if record["status"] == Status.INTERRUPTED:
                record |= {"status": Status.FAILED, "error": reason, "outcome": "Failed"}
                ResultFolder(self.folder).replace(RECORD, json.dumps(record, indent=2).encode())
        else:
            record_failure(self.spec, self.folder, reason)


def _cause_of_death(code: int) -> str:
    if code == worker.OUT_OF_MEMORY:
        return "MemoryError: its process ran out of memory"
    return f"its process {processes.describe_exit(code)}"


@functools.cache
def _attendant(process: int) -> futures.ThreadPoolExecutor:
    """Return this process's thread for supervising. It lasts, as Linux ends a worker with it."""
    return futures.ThreadPoolExecutor(1, thread_name_prefix="palmrun-supervisor")


def _attended(work: Callable[[threading.Event], Answer], *, waits: bool = True) -> Answer:
    """Return `work(interrupted)`, done on a thread that goes on while this one handles a signal.

    At a signal the event is set, and if it `waits`, the job gets time to save. Then, or at a second
    signal, the worker is killed.
    """
    interrupted = threading.Event()
    answer = _attendant(os.getpid()).submit(work, interrupted)

    def wait() -> None:
        while not futures.wait([answer], controls.POLL).done:  # Windows cannot end a longer wait
            pass

    try:
        wait()
    except BaseException:
        interrupted.set()
        try:
            if waits:
                wait()
        finally:
            if not answer.done():
                stop_workers()
            futures.wait([answer])
        raise
    return answer.result()


def supervise(spec: JobSpec, caller: Caller, hydra: Any) -> dict[str, Any]:
    """Run the job that Hydra has launched and return its record, or else work through the queue."""
    control = Control(caller.cwd / hydra.sweep.dir / f"{controls.PREFIX}{caller.token}")
    if control.is_halted:
        return {}
    plan, name = control.plan(), str(hydra.sweep.subdir)
    if not plan:
        control.note(name, spec)
        streams.outlive_readers()  # this process may be the launcher's, and prints the job's line
    is_pooled = hydra.launcher._target_.endswith("JoblibLauncher") and os.getpid() != caller.pid
    if os.getppid() == caller.pid:
        _end_with(caller.pid)
    if is_pooled:
        _leave_signals_to_the_command()
    setup = _setup(control, caller, hydra)
    names: Iterable[str] = control.claim_from_queue() if plan.get("has_queue") else [name]

    def work(interrupted: threading.Event) -> None:
        def is_halted() -> bool:
            return interrupted.is_set() or control.is_halted

        with control.marked_busy():
            for each in names:
                if is_halted():
                    return
                own = JobSpec(**plan["jobs"][each]) if plan else spec
                reply = _Attempt(own, control.path.parent / each, setup, is_halted).run()
                if "unsaved" in reply:  # the sweep cannot read it from the disk
                    terminal.report_job(each, reply["unsaved"])

    # In the command's own process, the signal's handler has done the waiting.
    _attended(work, waits=os.getpid() != caller.pid)
    # Holding on to this task makes the pool's other processes take one, and so ignore signals too.
    while is_pooled and plan.get("has_queue") and control.is_busy and not control.is_halted:
        time.sleep(controls.POLL)
    if (record := record_in(control.path.parent / name) or {}) and not plan:
        terminal.report_job(name, record)  # palmrun's sweeper prints its own
    return record


def run_limited(spec: JobSpec, folder: Path, caller: Caller) -> dict[str, Any]:
    """Run a single job in a worker, which its time limit needs, and return its record."""
    setup = Setup(folder, caller.cwd, environment.thread_settings())
    reply: dict[str, Any] = {}

    def work(interrupted: threading.Event) -> None:
        reply.update(_Attempt(spec, folder, setup, interrupted.is_set).run())

    before = record_in(folder)
    try:
        _attended(work)
    except KeyboardInterrupt:
        if record_in(folder) == before:
            raise
    finally:
        stop_workers()
    if "bad_input" in reply:
        raise InputError(reply["bad_input"])
    if reply.get("is_interrupted") or not (record := reply.get("unsaved") or record_in(folder)):
        raise KeyboardInterrupt
    return record


def _setup(control: Control, caller: Caller, hydra: Any) -> Setup:
    """Return the threads and the variables that this job's worker should have."""
    # joblib has set the thread variables of this process, so the command's own come from the plan.
    threads = control.plan().get("threads_if_alone")
    if threads is None and hydra.launcher._target_.endswith("BasicLauncher"):
        threads = environment.thread_settings()
    if is_shared := threads is None:
        threads = dict.fromkeys(THREAD_VARIABLES, str(hydra.launcher.get("cpus_per_task") or 1))
    variables = threads | dict(hydra.job.env_set)
    return Setup(control.path, caller.cwd, variables, is_shared, 1 if is_shared else MOST_WORKERS)


def _leave_signals_to_the_command() -> None:
    """If Ctrl-C ended one of joblib's processes, joblib would kill the rest before they saved."""
    for number in stop_signals():
        signal.signal(number, lambda *_: None)


@functools.cache
def _end_with(parent: int) -> None:
    """joblib's processes would outlive a sweep that is killed, and hold on to its output."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(controls.POLL)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
