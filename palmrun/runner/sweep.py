"""Implements palmrun's sweeper, which runs a plan's unfinished jobs on one of Hydra's launchers."""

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
from palmrun.report.results import RECORD, TUNED, is_finished, read_job_record, refresh_listing
from palmrun.runner import environment, invocation, placement, slurm, supervisor, terminal, tuning
from palmrun.runner.arguments import quote_file_name
from palmrun.runner.composition import LauncherLoader
from palmrun.runner.control import CLUSTER_POLL_SECONDS, POLL_SECONDS, Control
from palmrun.runner.failures import record_failure
from palmrun.runner.manifest import write_manifest
from palmrun.runner.plan import Line, Plan, plan_lines, plan_sweep
from palmrun.runner.spec import to_container
from palmrun.runner.store import ResultFolder


def run_sweep(master: DictConfig, context: HydraContext, task: TaskFunction) -> None:
    """Plan the sweep, tune its methods if that is asked for, run what is unfinished, and report."""
    state = invocation.current.get()
    folder = state.claimed_folder()
    loader = context.config_loader
    options = tuning.parse_tune_options(to_container(master.tune, resolve=True))
    plan = plan_sweep(master, loader, folder)

    def run_trials(lines: list[Line]) -> Mapping[Line, str]:
        trials = plan_lines(lines, master, loader, folder / tuning.SUBFOLDER, is_numbered=True)
        write_manifest(folder / tuning.SUBFOLDER, state.command, trials.jobs)
        jobs = {f"{tuning.SUBFOLDER}/{name}": spec for name, spec in trials.jobs.items()}
        lines_by_job = dict(zip(jobs, trials.lines.values(), strict=True))
        nested = Plan(jobs, lines_by_job, plan.experiment, trials.composer)
        _execute(nested, "tuning jobs", master, context, task)
        return trials.names

    tuned = None
    if options.is_on:
        tuned = tuning.tune(plan, options, state.report_options, folder, run_trials)
        plan = plan_sweep(master, loader, folder, tuned.lines)
    tuning_metadata = tuned.metadata if tuned else None
    state.write_manifest(plan.jobs, experiment=plan.experiment, tuning=tuning_metadata)
    if tuned:
        ResultFolder(folder).replace(TUNED, tuned.as_yaml())
    _execute(plan, "jobs", master, context, task)
    state.report()


def _execute(
    plan: Plan, label: str, master: DictConfig, context: HydraContext, task: TaskFunction
) -> None:
    """Run a plan's unfinished jobs on the launcher."""
    state = invocation.current.get()
    folder = state.claimed_folder()
    placement.move_stale_results(plan.jobs, folder)
    launcher_name = str(master.hydra.launcher._target_).rpartition(".")[2]
    watcher = _JobWatcher(
        plan, folder, CLUSTER_POLL_SECONDS if launcher_name == "SlurmLauncher" else POLL_SECONDS
    )
    if done := len(plan.jobs) - len(watcher.waiting):
        print(f"{done} of {len(plan.jobs)} {label} have finished already.", flush=True)
    is_timed = bool(plan.experiment and plan.experiment["timed"])
    batch_size = (
        1 if is_timed else _batch_size(launcher_name, master.hydra.sweeper.max_batch_size, plan)
    )
    supervisors = _count_queue_supervisors(master, launcher_name, plan)
    is_serial = is_timed and launcher_name == "JoblibLauncher"
    shared = {
        "jobs": {name: vars(plan.jobs[name]) for name in watcher.waiting},
        "threads_if_alone": environment.thread_settings() if is_serial else None,
        "has_queue": bool(supervisors),
    }
    assert state.control
    state.control.write_plan(shared)
    if _can_share_config(master):
        loader = cast(ConfigLoader, LauncherLoader(plan.composer, state.caller.token))
        context = HydraContext(loader, context.callbacks)
    launcher = Plugins.instance().instantiate_launcher(context, task, master)
    with watcher:
        _launch(launcher, launcher_name, batch_size, master, watcher, state.control, supervisors)


def _count_queue_supervisors(master: DictConfig, launcher_name: str, plan: Plan) -> int:
    """Return how many of the launcher's tasks can share one queue of all the jobs, or else 0.

    Hydra's overhead for a task exceeds the run time of a small job. But each job needs its own
    task if Hydra has work to do for it, or if the launcher's limits apply to each task.
    """
    has_log = bool((master.hydra.job_logging or {}).get("handlers"))
    if has_log or plan.composer.has_job_settings or not _can_share_config(master):
        return 0
    if launcher_name == "JoblibLauncher" and master.hydra.launcher.timeout is None:
        import joblib

        return joblib.effective_n_jobs(master.hydra.launcher.n_jobs)
    return 1 if launcher_name == "BasicLauncher" else 0


def _can_share_config(master: DictConfig) -> bool:
    """Whether only palmrun sees a job's config, so that one object can serve many jobs."""
    return list(master.hydra.callbacks) == ["claim"] and master.hydra.output_subdir is None


def _batch_size(launcher_name: str, requested: int | None, plan: Plan) -> int:
    """Return the maximum number of jobs that the launcher is given at once."""
    size = requested or len(plan.jobs)
    if launcher_name == "LocalLauncher":  # submitit_local starts all that it is given
        return min(size, machine.cores())
    return min(size, slurm.max_array_size()) if launcher_name == "SlurmLauncher" else size


class _JobWatcher:
    """Prints each job's line when its record appears, on whichever machine it ran."""

    def __init__(self, plan: Plan, folder: Path, interval: float) -> None:
        self.plan = plan
        self.folder = folder
        self.interval = interval
        self.lock = threading.Lock()
        self.ended = threading.Event()
        self.waiting = {}
        for name, mtime in self._read_mtimes(plan.jobs).items():
            record = read_job_record(folder / name, plan.jobs[name].fingerprint)
            if not (record and is_finished(record, folder / name)):
                self.waiting[name] = mtime

    def _read_mtimes(self, names: Iterable[str]) -> dict[str, int | None]:
        """Return when each job's record was written, if it has one."""
        mtimes: dict[str, int | None] = dict.fromkeys(names)
        refresh_once = functools.cache(lambda parent: refresh_listing(self.folder / parent))
        for name in mtimes:
            for parent in reversed(Path(name, RECORD).parents):
                refresh_once(parent)
            with contextlib.suppress(OSError):
                mtimes[name] = (self.folder / name / RECORD).stat().st_mtime_ns
        return mtimes

    def poll(self) -> list[str]:
        """Report the jobs that have ended, and return the others."""
        with self.lock:
            mtimes = self._read_mtimes(self.waiting)
            changed = [name for name, mtime in self.waiting.items() if mtimes[name] != mtime]
            for name in changed:
                if record := read_job_record(self.folder / name, self.plan.jobs[name].fingerprint):
                    del self.waiting[name]
                    terminal.print_job(name, record)
            return list(self.waiting)

    def _watch(self) -> None:
        while not self.ended.wait(self.interval + len(self.waiting) / 1000):
            self.poll()

    def __enter__(self) -> None:
        self.thread = threading.Thread(target=self._watch, daemon=True)
        self.thread.start()

    def __exit__(self, *_: object) -> None:
        self.ended.set()
        self.thread.join()
        self.poll()


def _launch(
    launcher: Launcher,
    launcher_name: str,
    batch_size: int,
    master: DictConfig,
    watcher: _JobWatcher,
    control: Control | None = None,
    supervisors: int = 0,
) -> None:
    """Run the waiting jobs in batches, as a task for each job or as a queue for `supervisors`."""
    plan = watcher.plan
    folder = watcher.folder
    is_serial = launcher_name == "BasicLauncher" or bool(
        plan.experiment and plan.experiment["timed"]
    )
    queue = _order_jobs(watcher.poll(), plan, is_serial)
    suspects = 0  # the number of jobs to run one at a time, because one of them broke the pool
    folder_override = f"hydra.sweep.dir={quote_file_name(str(folder))}"
    while batch := queue[: 1 if suspects else batch_size]:
        started = time.time()
        suspects = max(suspects - 1, 0)
        if control and supervisors:
            control.fill_queue(batch)
        try:
            task_names = batch[:1] * supervisors if supervisors else batch
            lines = [
                [*plan.lines[name], folder_override, f"hydra.sweep.subdir={quote_file_name(name)}"]
                for name in task_names
            ]
            for job_return in launcher.launch(lines, initial_job_idx=0):
                job_return.return_value  # noqa: B018  (raises what the supervisor raised)
            del queue[: len(batch)]
        except Exception as error:
            message = str(error).strip() or repr(error)
            reason = f"the launcher failed: {message.splitlines()[0]}"
            _await_submitted(master, launcher_name, started)
            if control:
                control.clear_busy_markers()
            waiting = {*watcher.poll()}
            if waiting & {*batch}:  # on NFS, submitit can miss the result of a successful job
                terminal.print_error(reason)
            queue = [name for name in queue if name in waiting]
            # A scheduler kills a job deliberately, but a broken pool also loses healthy jobs. If
            # no job of the batch ended, those that may have been running are retried one by one.
            if len(batch) == 1 or launcher_name in ("SlurmLauncher", "LocalLauncher"):
                for name in waiting & {*batch}:
                    with contextlib.suppress(OSError):
                        record_failure(plan.jobs[name], folder / name, reason)
                queue = [name for name in queue if name not in batch]
                suspects = 0
            elif waiting >= {*batch}:
                suspects = machine.cores()


def _order_jobs(names: list[str], plan: Plan, is_serial: bool) -> list[str]:
    """Order the jobs so that the methods take turns on each instance, if they run one at a time.

    A drift in the machine's speed then affects all methods alike. If jobs run in parallel, or if
    taking turns would restart workers, jobs that use the same user modules are grouped instead.
    """
    modules = {name: tuple(plan.jobs[name].user_modules) for name in names}
    takes_turns = is_serial and len({*modules.values()}) <= supervisor.MAX_WORKERS
    groups: dict[object, list[str]] = {}
    for name in names:
        config = plan.jobs[name].config
        instance = repr([config.get(key) for key in ("problem", "dataset", "seed", "data_seed")])
        groups.setdefault(instance if takes_turns else modules[name], []).append(name)
    return [name for group in groups.values() for name in group]


def _await_submitted(master: DictConfig, launcher_name: str, since: float) -> None:
    """Wait for submitit's jobs. It raises at the first lost job, while the others still run."""
    if launcher_name not in ("SlurmLauncher", "LocalLauncher"):
        return
    import submitit

    pattern = Path(master.hydra.launcher.submitit_folder)
    job_class = submitit.SlurmJob if launcher_name == "SlurmLauncher" else submitit.LocalJob
    for file in Path(str(pattern).partition("%")[0]).glob("**/*_submitted.pkl"):
        if file.stat().st_mtime >= since - 1:
            job_class(pattern, file.name.removesuffix("_submitted.pkl")).wait()
