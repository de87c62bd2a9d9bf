"""The paper's Monte Carlo study (sections 5.3 and 5.4)."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import State
from palmrun.core.stop import Status, Stop
from palmrun.jit.threads import map_in_threads, thread_count
from palmrun.problems.rstls.image_instance import build_image_instance
from palmrun.problems.rstls.instance import RstlsInstance
from palmrun.problems.rstls.pipeline import Restored, result_arrays, to_restored
from palmrun.problems.rstls.simulation import BlurSimulation
from palmrun.problems.rstls.solvers import build_iteration
from palmrun.tasks.method import Method
from palmrun.tasks.stages import Observer, Stages

SNAPSHOT_ITERATIONS = (2, 10, 100, 1000, 3000)  # those of Figure 5


class BlurTrial(NamedTuple):
    """One blurred image and its restoration. It has scores only if the blur was simulated."""

    b: Array
    result: Restored
    scores: dict[str, float]

    snapshots: dict[int, Array]
    """z by iteration."""


def run_study(
    simulation: BlurSimulation, method: Method, stop: Stop, rng: np.random.Generator, stages: Stages
) -> BlurTrial:
    """Run the trials, one on each thread. Return the first, with the mean trace and scores of all.

    In the paper's notation, the mean `objective` is Fⱼ, `deviation` is Devⱼ and `con_gap` is
    ConGapⱼ. The trials are summed in order, so the means do not depend on the number of threads.
    """
    total = simulation.keys.trials or 1
    stopwatch = stages.stopwatch()
    means = _TrialMeans()

    def run_numbered_trial(numbered_rng: tuple[int, np.random.Generator]) -> BlurTrial:
        number, trial_rng = numbered_rng
        return _run_trial(simulation, method, stop.max_iter, number == 0, trial_rng, stages)

    def batches() -> Iterator[list[BlurTrial]]:
        while means.count < total:
            if means.count and stopwatch.seconds >= (stop.max_seconds or math.inf):
                return
            streams = rng.spawn(min(thread_count(), total - means.count))
            yield map_in_threads(run_numbered_trial, list(enumerate(streams, means.count)))

    for trial in itertools.chain.from_iterable(stages.each(batches())):
        if trial.result.run.status != Status.MAX_ITER:  # it was interrupted, or it diverged
            if not means.count:
                return trial
            return means.to_trial(trial.result.run.status, stopwatch.seconds)
        means.add(trial)
        stages.keep(lambda: result_arrays(means.first.result))
        stages.progress("trials", means.count, total)
    status = Status.MAX_ITER if means.count == total else Status.MAX_SECONDS
    return means.to_trial(status, stopwatch.seconds)


def _run_trial(
    simulation: BlurSimulation,
    method: Method,
    steps: int,
    takes_snapshots: bool,
    rng: np.random.Generator,
    stages: Stages,
) -> BlurTrial:
    """Find the limit z_con in a longer run, then run again and measure the distance from it."""
    stopwatch = stages.stopwatch()
    keys = simulation.keys
    b, psf = simulation.draw(rng)
    instance = build_image_instance(b, psf, keys, simulation.sigma_w, None)
    snapshots: dict[int, Array] = {}

    def take_snapshot(k: int, state: State) -> None:
        if takes_snapshots and k in SNAPSHOT_ITERATIONS:
            snapshots[k] = instance.to_z(np.asarray(state.blocks[0]))

    def solve(
        instance: RstlsInstance, budget: int, observe: Observer | None = None, **options: Any
    ) -> Result:
        iteration = build_iteration(
            method, instance.problem, instance.start, budget, threaded=False, **options
        )
        return stages.iterate(None, iteration, Stop(budget, tol=0), observe=observe)

    run = long_run = solve(instance, keys.horizon or 2 * steps)
    if long_run.status == Status.MAX_ITER:
        limit = np.asarray(long_run.blocks[0])
        run = solve(instance, steps, take_snapshot, anchor=limit, pauses=SNAPSHOT_ITERATIONS)
        trace = dict(run.trace)
        trace["deviation"] = trace["objective"] - long_run.objective
        trace["con_gap"] = trace.pop("distance") / (math.sqrt(squared_norm(limit)) or 1)
        run = dataclasses.replace(run, trace=trace)
    result = to_restored(instance, run, stopwatch.seconds)
    if keys.refine and run.status == Status.MAX_ITER:
        baseline_keys = keys.for_fixed_psf(instance.lam)
        baseline = build_image_instance(b, psf, baseline_keys, instance.sigma_w, None)
        fixed = to_restored(baseline, solve(baseline, steps), 0.0)
        if fixed.run.status == Status.INTERRUPTED:
            result = dataclasses.replace(result, run=stages.with_status(result.run))
        else:
            result = dataclasses.replace(result, fixed=fixed)
    return BlurTrial(b, result, simulation.score(b, psf, result), snapshots)


class _TrialMeans:
    """Running sums of the traces, so that memory does not grow with the number of trials."""

    first: BlurTrial

    def __init__(self) -> None:
        self.count = 0
        self._trace_sums: dict[str, Array] = {}
        self._scores: list[dict[str, float]] = []

    def add(self, trial: BlurTrial) -> None:
        trace = trial.result.run.trace
        if not self.count:
            self.first = trial
            self._trace_sums = {
                name: 0.0 * column for name, column in trace.items() if column.dtype.kind == "f"
            }
        for name, total in self._trace_sums.items():
            total += trace[name]
        self._scores.append(trial.scores)
        self.count += 1

    def to_trial(self, status: Status, seconds: float) -> BlurTrial:
        """Return the first trial, with the means in place of its trace and scores."""
        run = self.first.result.run
        trace = run.trace | {name: total / self.count for name, total in self._trace_sums.items()}
        final: dict[str, Any] = {
            name: float(trace[name][-1]) for name in ("objective", "stationarity") if name in trace
        }
        run = dataclasses.replace(run, status=status, trace=trace, **final)
        values = {name: [scores[name] for scores in self._scores] for name in self._scores[0]}
        means = {name: float(np.mean(column)) for name, column in values.items()}
        means["psnr_spread"] = float(np.std(values["psnr"]))
        means["trials"] = self.count
        result = dataclasses.replace(self.first.result, run=run, seconds=seconds)
        return self.first._replace(result=result, scores=means)
