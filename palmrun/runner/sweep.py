"""Runs a plan's unfinished jobs on one of Hydra's launchers, and reports on all of them."""

import collections
import contextlib
import functools
import json
import os
import signal
import threading
import time
from collections.abc import Iterator, Sequence
from pathlib import Path

from hydra._internal.callbacks import Callbacks
from hydra.core.config_loader import ConfigLoader
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig

from palmrun.report.results import MANIFEST, RECORD, is_finished, record_in
from palmrun.runner import publish, terminal, worker
from palmrun.runner.arguments import quoted_file
from palmrun.runner.job import EXIT_CODES
from palmrun.runner.plan import Plan
from palmrun.runner.store import ResultFolder, claimed

POLL = 0.1  # seconds between looks at the jobs' folders
SAVING_TIME = 30  # seconds that running jobs get after Ctrl-C


def run(plan: Plan, master: DictConfig, loader: ConfigLoader) -> int:
    """Run the sweep and return its exit code."""
    with claimed(plan.folder), worker.Control.opened(plan) as control:
        _write_manifest(plan)
        watcher = _Watcher(plan)
        if done := len(plan.jobs) - len(watcher.waiting):
            print(f"{done} of {len(plan.jobs)} jobs have finished already.", flush=True)
        code = 0
        try:
            with _halting(control), watcher:
                _launch(plan, master, loader, control, watcher)
        except KeyboardInterrupt:
            terminal.complain(f"Interrupted. To run the rest: {plan.command}")
            code = 130
        finally:
            worker.dismiss()
        statuses = collections.Counter(publish.report(plan.folder))
    has_failed = statuses.total() < len(plan.jobs) or bool(statuses.keys() & EXIT_CODES.keys())
    return code or int(has_failed)


def _write_manifest(plan: Plan) -> None:
    """The report of another sweep is kept aside. This one's own is simply written again."""
    folder, manifest = ResultFolder(plan.folder), plan.manifest()
    before = {}
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        jobs = json.loads((plan.folder / MANIFEST).read_bytes())["jobs"]
        before = {name: job["fingerprint"] for name, job in jobs.items()}
    if before != {name: order.fingerprint for name, order in plan.jobs.items()}:
        for name in (MANIFEST, *publish.PRODUCTS):
            folder.keep_aside(name)
    folder.replace(MANIFEST, json.dumps(manifest, indent=1, default=str).encode())


@contextlib.contextmanager
def _halting(control: worker.Control) -> Iterator[None]:
    """On Ctrl-C or SIGTERM, let the running jobs save before the launcher is torn down."""

    def halt(*_: object) -> None:
        for number in before:
            signal.signal(number, signal.default_int_handler)  # a second one does not wait
        control.halt(SAVING_TIME)
        raise KeyboardInterrupt

    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    for number in before:
        signal.signal(number, halt)
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


class _Watcher:
    """Prints each job's line when its record appears, on whichever machine it ran."""

    def __init__(self, plan: Plan) -> None:
        self.plan = plan
        self.lock = threading.Lock()
        self.ended = threading.Event()
        self.waiting = {}
        for name, order in plan.jobs.items():
            record = record_in(plan.folder / name, order.fingerprint)
            if not (record and is_finished(record, plan.folder / name)):
                self.waiting[name] = self._stamp(name)

    def _stamp(self, name: str) -> int | None:
        with contextlib.suppress(OSError):
            return (self.plan.folder / name / RECORD).stat().st_mtime_ns
        return None

    def look(self) -> list[str]:
        """Report the jobs that have ended, and return the others."""
        with self.lock:
            for name in [name for name, was in self.waiting.items() if self._stamp(name) != was]:
                if record := record_in(self.plan.folder / name, self.plan.jobs[name].fingerprint):
                    del self.waiting[name]
                    terminal.report_job(name, record)
            return list(self.waiting)

    def _watch(self) -> None:
        while not self.ended.wait(POLL * (1 + len(self.waiting) / 200)):
            self.look()

    def __enter__(self) -> None:
        self.thread = threading.Thread(target=self._watch, daemon=True)
        self.thread.start()

    def __exit__(self, *_: object) -> None:
        self.ended.set()
        self.thread.join()
        self.look()


def _launch(
    plan: Plan, master: DictConfig, loader: ConfigLoader, control: worker.Control, watcher: _Watcher
) -> None:
    kind = str(master.hydra.launcher._target_).rpartition(".")[2]
    is_timed = bool(plan.experiment and plan.experiment["timed"])
    threads = None  # every core
    if kind != "BasicLauncher" and not (is_timed and kind == "JoblibLauncher"):
        threads = master.hydra.launcher.get("cpus_per_task") or 1
    at_once = master.hydra.sweeper.get("max_batch_size") or len(plan.jobs)
    if is_timed or kind == "LocalLauncher":  # submitit_local starts all that it is given
        at_once = 1 if is_timed else min(at_once, os.cpu_count() or 1)
    launcher = Plugins.instance().instantiate_launcher(
        hydra_context=HydraContext(loader, Callbacks()),
        task_function=functools.partial(worker.supervise, control, threads),
        config=master,
    )
    queue, suspects = watcher.look(), 0
    place = f"hydra.sweep.dir={quoted_file(str(plan.folder))}"
    while batch := queue[: 1 if suspects else at_once]:
        began, suspects = time.time(), max(suspects - 1, 0)
        try:
            lines = [[place, f"hydra.sweep.subdir={quoted_file(name)}"] for name in batch]
            for each in launcher.launch(lines, initial_job_idx=0):
                each.return_value  # noqa: B018  (raises what the supervisor raised)
            del queue[: len(batch)]
        except Exception as error:
            reason = f"the launcher failed: {(str(error).strip() or repr(error)).splitlines()[0]}"
            terminal.complain(reason)
            _await_submitted(master, kind, began)
            waiting = {*watcher.look()}
            queue = [name for name in queue if name in waiting]
            # A scheduler ends a job on purpose. A pool that broke has lost innocent ones too, so
            # if none got through, those that can have been running are tried alone.
            if len(batch) == 1 or kind in ("SlurmLauncher", "LocalLauncher"):
                _give_up(plan, [name for name in batch if name in waiting], reason)
                queue, suspects = [name for name in queue if name not in batch], 0
            elif waiting >= {*batch}:
                suspects = os.cpu_count() or 1


def _give_up(plan: Plan, names: Sequence[str], reason: str) -> None:
    for name in names:
        with contextlib.suppress(OSError):
            worker.record_failure(plan.jobs[name], plan.folder / name, reason)


def _await_submitted(master: DictConfig, kind: str, since: float) -> None:
    """submitit raises at the first job that it loses, while the others are still running."""
    if kind not in ("SlurmLauncher", "LocalLauncher"):
        return
    import submitit

    pattern = Path(master.hydra.launcher.submitit_folder)
    job = submitit.SlurmJob if kind == "SlurmLauncher" else submitit.LocalJob
    for file in Path(str(pattern).partition("%")[0]).glob("**/*_submitted.pkl"):
        if file.stat().st_mtime >= since - 1:
            job(pattern, file.name.removesuffix("_submitted.pkl")).wait()
