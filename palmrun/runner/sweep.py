"""The work of palmrun's sweeper: run a plan's unfinished jobs on one of Hydra's launchers."""

import contextlib
import functools
import threading
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import cast

from hydra.core.config_loader import ConfigLoader
from hydra.core.plugins import Plugins
from hydra.plugins.launcher import Launcher
from hydra.types import HydraContext, TaskFunction
from omegaconf import DictConfig

from palmrun import machine
from palmrun.report.results import RECORD, TUNED, is_finished, record_in, refresh
from palmrun.runner import environment, invocation, placement, slurm, supervisor, terminal, tuning
from palmrun.runner.arguments import quoted_file
from palmrun.runner.composing import LauncherLoader
from palmrun.runner.control import CLUSTER_POLL, POLL, Control
from palmrun.runner.failures import record_failure
from palmrun.runner.manifest import write_manifest
from palmrun.runner.plan import Line, Plan, make, of_lines
from palmrun.runner.spec import plain
from palmrun.runner.store import ResultFolder


def run(master: DictConfig, context: HydraContext, task: TaskFunction) -> None:
    """Plan the sweep, tune its methods if that is asked for, run what is unfinished, and report."""
    own = invocation.current.get()
    folder, loader = own.claimed_folder(), context.config_loader
    options = tuning.tune_options(plain(master.tune, resolve=True))
    plan = make(master, loader, folder)

    def run_trials(lines: list[Line]) -> Mapping[Line, str]:
        trials = of_lines(lines, master, loader, folder / tuning.SUBFOLDER, is_numbered=True)
        write_manifest(folder / tuning.SUBFOLDER, own.command, trials.jobs)
        jobs = {f"{tuning.SUBFOLDER}/{name}": spec for name, spec in trials.jobs.items()}
        lines_by_job = dict(zip(jobs, trials.lines.values(), strict=True))
        nested = Plan(jobs, lines_by_job, plan.experiment, trials.composer)
        _execute(nested, "tuning jobs", master, context, task)
        return trials.names

    tuned = None
    if options.is_on:
        tuned = tuning.tune(plan, options, own.report_options, folder, run_trials)
        plan = make(master, loader, folder, tuned.lines)
    own.write_manifest(plan.jobs, experiment=plan.experiment, tuning=tuned and tuned.about)
    if tuned:
        ResultFolder(folder).replace(TUNED, tuned.as_yaml())
    _execute(plan, "jobs", master, context, task)
    own.report()


def _execute(
    plan: Plan, what: str, master: DictConfig, context: HydraContext, task: TaskFunction
) -> None:
    """Run a plan's unfinished jobs on the launcher."""
    own = invocation.current.get()
    folder = own.claimed_folder()
    placement.retire_stale(plan.jobs, folder)
    kind = str(master.hydra.launcher._target_).rpartition(".")[2]
    watcher = _Watcher(plan, folder, CLUSTER_POLL if kind == "SlurmLauncher" else POLL)
    if done := len(plan.jobs) - len(watcher.waiting):
        print(f"{done} of {len(plan.jobs)} {what} have finished already.", flush=True)
    is_timed = bool(plan.experiment and plan.experiment["timed"])
    at_once = 1 if is_timed else _batch_size(kind, master.hydra.sweeper.max_batch_size, plan)
    supervisors = _queue_supervisors(master, kind, plan)
    is_alone = is_timed and kind == "JoblibLauncher"
    shared = {
        "jobs": {name: vars(plan.jobs[name]) for name in watcher.waiting},
        "threads_if_alone": environment.thread_settings() if is_alone else None,
        "has_queue": bool(supervisors),
    }
    assert own.control
    own.control.publish(shared)
    if _is_unobserved(master):
        loader = cast(ConfigLoader, LauncherLoader(plan.composer, own.caller.token))
        context = HydraContext(loader, context.callbacks)
    launcher = Plugins.instance().instantiate_launcher(context, task, master)
    with watcher:
        _launch(launcher, kind, at_once, master, watcher, own.control, supervisors)


def _queue_supervisors(master: DictConfig, kind: str, plan: Plan) -> int:
    """Return how many of the launcher's tasks can share one queue of all the jobs, or else 0.

    Hydra takes longer over a task than a small job takes. But each job needs its own task if Hydra
    has something to do for it, or if the launcher's limits are for each task.
    """
    has_log = bool((master.hydra.job_logging or {}).get("handlers"))
    if has_log or plan.composer.has_job_settings or not _is_unobserved(master):
        return 0
    if kind == "JoblibLauncher" and master.hydra.launcher.timeout is None:
        import joblib

        return joblib.effective_n_jobs(master.hydra.launcher.n_jobs)
    return 1 if kind == "BasicLauncher" else 0


def _is_unobserved(master: DictConfig) -> bool:
    """Whether only palmrun sees a job's config, so that one object can serve many jobs."""
    return list(master.hydra.callbacks) == ["claim"] and master.hydra.output_subdir is None


def _batch_size(kind: str, asked: int | None, plan: Plan) -> int:
    """Return the most jobs that the launcher is given at once."""
    most = asked or len(plan.jobs)
    if kind == "LocalLauncher":  # submitit_local starts all that it is given
        return min(most, machine.cores())
    return min(most, slurm.largest_array()) if kind == "SlurmLauncher" else most


class _Watcher:
    """Prints each job's line when its record appears, on whichever machine it ran."""

    def __init__(self, plan: Plan, folder: Path, pause: float) -> None:
        self.plan, self.folder, self.pause = plan, folder, pause
        self.lock = threading.Lock()
        self.ended = threading.Event()
        self.waiting = {}
        for name, stamp in self._stamps(plan.jobs).items():
            record = record_in(folder / name, plan.jobs[name].fingerprint)
            if not (record and is_finished(record, folder / name)):
                self.waiting[name] = stamp

    def _stamps(self, names: Iterable[str]) -> dict[str, int | None]:
        """Return when each job's record was written, if it has one."""
        stamps: dict[str, int | None] = dict.fromkeys(names)
        refresh_once = functools.cache(lambda place: refresh(self.folder / place))
        for name in stamps:
            for place in reversed(Path(name, RECORD).parents):
                refresh_once(place)
            with contextlib.suppress(OSError):
                stamps[name] = (self.folder / name / RECORD).stat().st_mtime_ns
        return stamps

    def look(self) -> list[str]:
        """Report the jobs that have ended, and return the others."""
        with self.lock:
            now = self._stamps(self.waiting)
            for name in [name for name, was in self.waiting.items() if now[name] != was]:
                if record := record_in(self.folder / name, self.plan.jobs[name].fingerprint):
                    del self.waiting[name]
                    terminal.report_job(name, record)
            return list(self.waiting)

    def _watch(self) -> None:
        while not self.ended.wait(self.pause + len(self.waiting) / 1000):
            self.look()

    def __enter__(self) -> None:
        self.thread = threading.Thread(target=self._watch, daemon=True)
        self.thread.start()

    def __exit__(self, *_: object) -> None:
        self.ended.set()
        self.thread.join()
        self.look()


def _launch(
    launcher: Launcher,
    kind: str,
    at_once: int,
    master: DictConfig,
    watcher: _Watcher,
    control: Control | None = None,
    supervisors: int = 0,
) -> None:
    """Run the waiting jobs in batches, as a task for each job or as a queue for `supervisors`."""
    plan, folder = watcher.plan, watcher.folder
    is_alone = kind == "BasicLauncher" or bool(plan.experiment and plan.experiment["timed"])
    queue, suspects = _in_running_order(watcher.look(), plan, is_alone), 0
    place = f"hydra.sweep.dir={quoted_file(str(folder))}"
    while batch := queue[: 1 if suspects else at_once]:
        began, suspects = time.time(), max(suspects - 1, 0)
        if control and supervisors:
            control.fill_queue(batch)
        try:
            lines = [
                [*plan.lines[name], place, f"hydra.sweep.subdir={quoted_file(name)}"]
                for name in (batch[:1] * supervisors if supervisors else batch)
            ]
            for each in launcher.launch(lines, initial_job_idx=0):
                each.return_value  # noqa: B018  (raises what the supervisor raised)
            del queue[: len(batch)]
        except Exception as error:
            reason = f"the launcher failed: {(str(error).strip() or repr(error)).splitlines()[0]}"
            _await_submitted(master, kind, began)
            if control:
                control.clear_marks()
            waiting = {*watcher.look()}
            if waiting & {*batch}:  # on NFS, submitit can miss the answer of a job that went well
                terminal.complain(reason)
            queue = [name for name in queue if name in waiting]
            # A scheduler ends a job on purpose. A pool that broke has lost innocent ones too, so
            # if none got through, those that can have been running are tried alone.
            if len(batch) == 1 or kind in ("SlurmLauncher", "LocalLauncher"):
                for name in waiting & {*batch}:
                    with contextlib.suppress(OSError):
                        record_failure(plan.jobs[name], folder / name, reason)
                queue, suspects = [name for name in queue if name not in batch], 0
            elif waiting >= {*batch}:
                suspects = machine.cores()


def _in_running_order(names: list[str], plan: Plan, is_alone: bool) -> list[str]:
    """Order the jobs so that the methods take turns on each instance, if they run one at a time.

    A drift in the machine's speed then affects all methods alike. Otherwise, and where that would
    restart workers, the jobs that use the same modules of the user's go together.
    """
    modules = {name: tuple(plan.jobs[name].own_modules) for name in names}
    takes_turns = is_alone and len({*modules.values()}) <= supervisor.MOST_WORKERS
    groups: dict[object, list[str]] = {}
    for name in names:
        config = plan.jobs[name].config
        instance = repr([config.get(key) for key in ("problem", "dataset", "seed", "data_seed")])
        groups.setdefault(instance if takes_turns else modules[name], []).append(name)
    return [name for group in groups.values() for name in group]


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
