"""The process in which a sweep's jobs run, so that a job that dies does not kill the others.

It persists between jobs, with its compiled code loaded. Its supervisor sends a JSON line for
each job, and `STOP` to interrupt one. The worker replies with a JSON line for each `Event`.
"""

import _thread
import contextlib
import json
import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable
from enum import StrEnum
from pathlib import Path
from typing import Any, BinaryIO

from palmrun import paths
from palmrun.core.signals import job_signals
from palmrun.errors import InputError
from palmrun.report.results import RECORD
from palmrun.runner import environment, hashing, processes, terminal
from palmrun.runner.control import poll_interval
from palmrun.runner.dependencies import DependencyTracker
from palmrun.runner.journal import SpoolingJournal
from palmrun.runner.leaks import ResourceUsage
from palmrun.runner.spec import JobSpec

STOP = b"stop\n"
OUT_OF_MEMORY = 75  # the exit code of a worker that had too little memory left to save a job
CHANGED_MESSAGE = "{} changed after the sweep began. Run the sweep again."


class Event(StrEnum):
    STARTED = "started"
    COMPILING = "compiling"
    COMPILED = "compiled"
    SAVING = "saving"
    DONE = "done"


class _WorkerJournal(SpoolingJournal):
    """Reports a job's progress to the supervisor, and checks the job against its fingerprint."""

    def __init__(
        self,
        spec: JobSpec,
        folder: Path,
        tracker: DependencyTracker,
        reply: Callable[[Event], None],
    ) -> None:
        super().__init__(folder)
        self.spec = spec
        self.tracker = tracker
        self.reply = reply
        self.signatures: dict[Path, hashing.FileSignature] | None = None

    def start_job(self) -> None:
        self.reply(Event.STARTED)

    def start_saving(self) -> None:
        self.reply(Event.SAVING)

    def dependencies(self) -> dict[str, Any]:
        return self.tracker.dependencies()

    def check_code(self) -> None:
        if self.spec.fingerprint is None:
            return
        if self.tracker.changed_source or self.spec.code_hash != hashing.loaded_code_hash():
            raise InputError(CHANGED_MESSAGE.format("palmrun's code"))

    def check_inputs(self) -> None:
        """The first call compares the hashes. Later ones check that nothing has been written."""
        if self.spec.fingerprint is None:
            return
        self.check_code()
        if self.signatures is None:
            self.signatures = self._compare_hashes()
        for path, signature in self.signatures.items():
            if hashing.file_signature(path) != signature:
                raise InputError(CHANGED_MESSAGE.format(f"'{terminal.short_path(path)}'"))

    def _compare_hashes(self) -> dict[Path, hashing.FileSignature]:
        from palmrun.runner.fingerprints import input_paths

        inputs = list(input_paths(self.spec))
        if len(inputs) != len(self.spec.input_hashes):
            raise InputError(CHANGED_MESSAGE.format("The data's set of sidecar files"))
        signatures = {}
        for path, planned in zip(inputs, self.spec.input_hashes, strict=True):
            if self.tracker.is_module(path):  # later edits do not reach this process
                sha256 = self.tracker.read[str(path.resolve())]
            else:
                signatures[path] = hashing.file_signature(path)
                sha256 = self.tracker.hash_of(path)
            if sha256 != planned:
                raise InputError(CHANGED_MESSAGE.format(f"'{terminal.short_path(path)}'"))
        return signatures


class _Server:
    def __init__(self, lifeline: Path, show_progress: bool) -> None:
        self.lifeline = lifeline
        self.show_progress = show_progress
        self.replies = os.fdopen(os.dup(1), "wb", buffering=0)
        os.dup2(2, 1)  # whatever a user's own code prints must not be mistaken for a reply
        # On Windows, NumPy's and SciPy's libraries hang as they load while a thread waits on stdin.
        requests = os.fdopen(os.dup(0), "rb")
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        self.jobs = queue.SimpleQueue[Any]()
        processes.die_with_parent()
        for number in job_signals():  # a job installs its own handlers; between jobs, ignore them
            signal.signal(number, lambda *_: None)
        threading.Thread(target=self._read, args=[requests], daemon=True).start()
        threading.Thread(target=self._watch_lifeline, daemon=True).start()

    def _read(self, requests: BinaryIO) -> None:
        for line in requests:
            if line != STOP:
                self.jobs.put(json.loads(line))
            elif sys.platform == "win32":
                _thread.interrupt_main()
            else:  # only a real signal wakes a method that sleeps or waits for a lock
                signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)
        _exit(0)  # the supervisor has gone

    def _watch_lifeline(self) -> None:
        while self.lifeline.exists():
            time.sleep(poll_interval())
        _exit(0)

    def reply(self, event: Event, **fields: Any) -> None:
        self.replies.write(json.dumps({"event": event, **fields}, default=str).encode() + b"\n")

    def serve(self) -> None:
        environment.configure()  # this machine may not be the command's
        environment.collect_garbage_rarely()
        self.tracker = DependencyTracker()
        from palmrun.jit import compiler

        compiler.compile_listeners.append(
            lambda has_begun: self.reply(Event.COMPILING if has_begun else Event.COMPILED)
        )
        terminal.show_notices()
        paths.origin.set(Path.cwd())
        usage = None
        while True:
            fields, folder, cwd = self.jobs.get()
            spec = JobSpec(**fields)
            _import_problem(spec)
            if usage is None:
                usage = ResourceUsage.now()
            os.chdir(cwd)
            _open_streams()
            outcome = self._run(spec, Path(folder))
            needs_restart = outcome.pop("is_out_of_memory", False) or usage.is_exceeded()
            self.reply(Event.DONE, needs_restart=needs_restart, **outcome)

    def _run(self, spec: JobSpec, folder: Path) -> dict[str, Any]:
        from palmrun.runner import fingerprints, job

        self.tracker.start_job(spec.user_modules)
        if spec.in_sweep and spec.fingerprint is None:  # another sweeper has chosen it
            spec = fingerprints.add_fingerprint(spec, self.tracker.hash_of)
        journal = _WorkerJournal(spec, folder, self.tracker, self.reply)
        with contextlib.suppress(OSError):  # the job will report it
            folder.mkdir(parents=True, exist_ok=True)
        try:
            record = job.run_job(spec, folder, journal, show_progress=self.show_progress)
        except KeyboardInterrupt:
            return {"is_interrupted": True}
        except InputError as error:
            return {"bad_input": str(error)}
        outcome: dict[str, Any] = {"is_out_of_memory": isinstance(journal.error, MemoryError)}
        if record["error"] and not (folder / RECORD).exists():
            outcome["unsaved"] = record
        return outcome


def _open_streams() -> None:
    """Reopen streams that an earlier job closed, and line-buffer them in case of a kill."""
    for name, number in ("stdout", 1), ("stderr", 2):
        stream = getattr(sys, name)
        if getattr(stream, "closed", False):
            setattr(sys, name, os.fdopen(number, "w", 1, errors="backslashreplace", closefd=False))
        elif hasattr(stream, "reconfigure"):
            stream.reconfigure(line_buffering=True)


def _import_problem(spec: JobSpec) -> None:
    """Import palmrun's part of a job before it starts, so that no time limit is spent on that."""
    from palmrun.runner import fingerprints, job  # noqa: F401
    from palmrun.tasks.building import task_class

    problem = spec.config.get("problem")
    with contextlib.suppress(Exception):  # the job will report it
        task_class(str(problem.get("name")) if isinstance(problem, dict) else "")


def _exit(code: int) -> None:
    processes.kill_all(processes.descendants(os.getpid()))
    os._exit(code)


if __name__ == "__main__":
    try:
        _Server(Path(sys.argv[1]), show_progress=not sys.argv[2]).serve()
    except MemoryError:
        os._exit(OUT_OF_MEMORY)
