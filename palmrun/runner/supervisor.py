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
from palmrun.report.results import RECORD, read_job_record
from palmrun.runner import control as controls
from palmrun.runner import environment, processes, streams, terminal, worker
from palmrun.runner.control import Caller, Control
from palmrun.runner.environment import THREAD_VARIABLES
from palmrun.runner.failures import record_failure
from palmrun.runner.spec import JobSpec
from palmrun.runner.store import ResultFolder
from palmrun.runner.worker import Event

T = TypeVar("T")

MAX_WORKERS = 5  # kept alive by a sweep that runs one job at a time
LIMIT_RESPONSE_SECONDS = 2  # seconds within which a method must stop at `limits.seconds`


@dataclass(frozen=True)
class WorkerSetup:
    """How a worker is started."""

    lifeline: Path
    """The worker ends when this folder is gone."""

    cwd: Path
    variables: Mapping[str, str]
    is_quiet: bool = False

    max_workers: int = 1
    """The number kept alive at once, for different user modules. Only one works at a time."""


class _Worker:
    """A worker process. It serves one set of user modules, so these cannot affect other jobs."""

    def __init__(self, setup: WorkerSetup, user_modules: list[str]) -> None:
        self.setup = setup
        self.user_modules = user_modules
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


def _get_worker(spec: JobSpec, setup: WorkerSetup) -> _Worker:
    """Return a live worker that has imported this job's user modules, and no others."""
    for running in list(_workers):
        if running.process.poll() is not None or running.setup != setup:
            _stop(running)
    chosen = next(
        (running for running in _workers if running.user_modules == spec.user_modules), None
    )
    if chosen:
        _workers.remove(chosen)
    elif len(_workers) >= setup.max_workers:
        _stop(_workers[0])
    _workers.append(chosen or _Worker(setup, spec.user_modules))
    return _workers[-1]


def _stop(running: _Worker) -> None:
    with contextlib.suppress(ValueError):
        _workers.remove(running)
    running.kill()


def stop_workers() -> None:
    """End this process's workers."""
    for running in list(_workers):
        _stop(running)


class _Attempt:
    """Supervises one job in a worker, from its request to its record."""

    def __init__(
        self, spec: JobSpec, folder: Path, setup: WorkerSetup, is_halted: Callable[[], bool]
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
        self.worker = _get_worker(self.spec, self.setup)
        request = vars(self.spec), self.folder, Path.cwd()
        self.worker.send(json.dumps(request, default=str).encode() + b"\n")
        reply = self._wait()
        code = self.worker.process.poll()
        if not reply or reply["needs_restart"] or self.is_overdue:
            _stop(self.worker)
        if not self.setup.lifeline.exists():  # another sweep has taken the folder
            return {}
        if self.is_overdue:
            self._record_time_limit(reply)
            return {}
        if not reply and code is not None and not self.is_halted():
            record_failure(self.spec, self.folder, _describe_worker_exit(code))
        elif not reply and self.has_started:
            reason = "it did not stop when it was interrupted, and was killed"
            record_failure(self.spec, self.folder, reason)
        return reply

    def _wait(self) -> dict[str, Any]:
        previous_time = time.monotonic()
        last_poll = previous_time
        while True:
            reply = self.worker.receive(controls.POLL_SECONDS)
            now = time.monotonic()
            if self.has_started and not self.compilations:
                self.elapsed += now - previous_time
            previous_time = now
            event = reply.get("event")
            if event == Event.DONE:
                return reply
            if event == Event.STARTED:
                self.has_started = True
            elif event == Event.SAVING:
                self.is_saving = True
            elif event == Event.COMPILING:
                self.compilations += 1
            elif event == Event.COMPILED:
                self.compilations -= 1
            if not reply and self._has_died():
                return {}
            if self.stopped_at is None and self.elapsed > (self.spec.time_limit or math.inf):
                self.is_overdue = True
                self._interrupt(now)
            if now - last_poll >= controls.poll_interval():
                last_poll = now
                if not self.setup.lifeline.exists():
                    return {}
                if self.stopped_at is None and self.is_halted():
                    if not self.has_started:
                        return {}
                    self._interrupt(now)
            if self.stopped_at is not None and now - self.stopped_at > self._grace_period():
                return {}

    def _has_died(self) -> bool:
        if not self.worker.reader.is_alive():  # its pipe has closed, so it is about to exit
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.worker.process.wait(controls.POLL_SECONDS)
        return self.worker.process.poll() is not None

    def _interrupt(self, now: float) -> None:
        self.stopped_at = now
        self.worker.send(worker.STOP)

    def _grace_period(self) -> float:
        if self.is_saving:
            return controls.SAVING_SECONDS
        return LIMIT_RESPONSE_SECONDS if self.is_overdue else controls.RESPONSE_SECONDS

    def _record_time_limit(self, reply: Mapping[str, Any]) -> None:
        """Record the job as failed. One that stopped when it was asked to has saved its iterate."""
        reason = f"it was killed at limits.seconds={self.spec.time_limit:g}"
        has_saved = reply and not reply.keys() & {"is_interrupted", "bad_input", "unsaved"}
        record = read_job_record(self.folder) if has_saved else None
        if record:
            if record["status"] == Status.INTERRUPTED:
                record |= {"status": Status.FAILED, "error": reason, "outcome": "Failed"}
                ResultFolder(self.folder).replace(RECORD, json.dumps(record, indent=2).encode())
        else:
            record_failure(self.spec, self.folder, reason)


def _describe_worker_exit(code: int) -> str:
    if code == worker.OUT_OF_MEMORY:
        return "MemoryError: its process ran out of memory"
    return f"its process {processes.describe_exit(code)}"


@functools.cache
def _supervising_thread(pid: int) -> futures.ThreadPoolExecutor:
    """Return this process's supervising thread.

    It is kept alive, because Linux kills a worker when the thread that started it ends.
    """
    return futures.ThreadPoolExecutor(1, thread_name_prefix="palmrun-supervisor")


def _run_in_background(work: Callable[[threading.Event], T], *, waits: bool = True) -> T:
    """Return `work(interrupted)`, run on a thread that continues while this one handles a signal.

    A signal sets the event. If `waits` is true, the job then gets time to save. After that, or at
    a second signal, the worker is killed.
    """
    interrupted = threading.Event()
    future = _supervising_thread(os.getpid()).submit(work, interrupted)

    def wait() -> None:
        while not futures.wait(
            [future], controls.POLL_SECONDS
        ).done:  # Windows cannot interrupt a wait
            pass

    try:
        wait()
    except BaseException:
        interrupted.set()
        try:
            if waits:
                wait()
        finally:
            if not future.done():
                stop_workers()
            futures.wait([future])
        raise
    return future.result()


def supervise(spec: JobSpec, caller: Caller, hydra: Any) -> dict[str, Any]:
    """Run the job that Hydra has launched and return its record, or else work through the queue."""
    control = Control(caller.cwd / hydra.sweep.dir / f"{controls.PREFIX}{caller.token}")
    if control.is_halted:
        return {}
    plan = control.read_plan()
    name = str(hydra.sweep.subdir)
    if not plan:
        control.register_job(name, spec)
        streams.ignore_closed_pipes()  # a launcher's process prints the job's line too
    is_pooled = hydra.launcher._target_.endswith("JoblibLauncher") and os.getpid() != caller.pid
    if os.getppid() == caller.pid:
        _exit_with_parent(caller.pid)
    if is_pooled:
        _ignore_stop_signals()
    setup = _build_worker_setup(control, caller, hydra)
    names: Iterable[str] = control.claim_from_queue() if plan.get("has_queue") else [name]

    def work(interrupted: threading.Event) -> None:
        def is_halted() -> bool:
            return interrupted.is_set() or control.is_halted

        with control.mark_busy():
            for job_name in names:
                if is_halted():
                    return
                job_spec = JobSpec(**plan["jobs"][job_name]) if plan else spec
                folder = control.path.parent / job_name
                reply = _Attempt(job_spec, folder, setup, is_halted).run()
                if "unsaved" in reply:  # so the sweep cannot read it from disk
                    terminal.print_job(job_name, reply["unsaved"])

    # In the command's own process, the signal's handler has done the waiting.
    _run_in_background(work, waits=os.getpid() != caller.pid)
    # Holding on to this task makes the pool's other processes take one, and so ignore signals too.
    while is_pooled and plan.get("has_queue") and control.is_busy and not control.is_halted:
        time.sleep(controls.POLL_SECONDS)
    record = read_job_record(control.path.parent / name) or {}
    if record and not plan:
        terminal.print_job(name, record)  # palmrun's sweeper prints its own
    return record


def run_with_time_limit(spec: JobSpec, folder: Path, caller: Caller) -> dict[str, Any]:
    """Run a single job in a worker, which can be killed at the limit, and return its record."""
    setup = WorkerSetup(folder, caller.cwd, environment.thread_settings())
    reply: dict[str, Any] = {}

    def work(interrupted: threading.Event) -> None:
        reply.update(_Attempt(spec, folder, setup, interrupted.is_set).run())

    previous_record = read_job_record(folder)
    try:
        _run_in_background(work)
    except KeyboardInterrupt:
        if read_job_record(folder) == previous_record:
            raise
    finally:
        stop_workers()
    if "bad_input" in reply:
        raise InputError(reply["bad_input"])
    if reply.get("is_interrupted"):
        raise KeyboardInterrupt
    record = reply.get("unsaved") or read_job_record(folder)
    if not record:
        raise KeyboardInterrupt
    return record


def _build_worker_setup(control: Control, caller: Caller, hydra: Any) -> WorkerSetup:
    """Return the threads and the variables that this job's worker should have."""
    # joblib has set the thread variables of this process, so the command's own come from the plan.
    threads = control.read_plan().get("threads_if_alone")
    if threads is None and hydra.launcher._target_.endswith("BasicLauncher"):
        threads = environment.thread_settings()
    is_shared = threads is None
    if threads is None:
        threads = dict.fromkeys(THREAD_VARIABLES, str(hydra.launcher.get("cpus_per_task") or 1))
    variables = threads | dict(hydra.job.env_set)
    return WorkerSetup(
        control.path, caller.cwd, variables, is_shared, 1 if is_shared else MAX_WORKERS
    )


def _ignore_stop_signals() -> None:
    """If Ctrl-C ended one of joblib's processes, joblib would kill the rest before they saved."""
    for number in stop_signals():
        signal.signal(number, lambda *_: None)


@functools.cache
def _exit_with_parent(parent: int) -> None:
    """Exit when the parent does. joblib's processes would outlive it, and keep its output open."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(controls.POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
