"""Simulated blur, and the paper's Monte Carlo study (sections 5.3 and 5.4)."""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from palmrun.core.arrays import Array, relative_norm, squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import State
from palmrun.core.stop import Status, Stop
from palmrun.jit.threads import in_threads, thread_count
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.case import Case, as_picture, image_case
from palmrun.problems.rstls.pipeline import Restored, restored, result_arrays, with_fixed_kernel
from palmrun.problems.rstls.settings import Rstls
from palmrun.problems.rstls.solvers import iterate
from palmrun.tasks.method import Method
from palmrun.tasks.stages import Observer, Stages

SNAPSHOTS = (2, 10, 100, 1000, 3000)  # the iterations of Figure 5


@dataclass(frozen=True)
class Scene:
    """The truth, on the 0..1 scale, and how it is observed."""

    planes: Array
    kernel: Array
    sigma_w: float
    keys: Rstls

    def draw(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return b (eq. 30), and the kernel with each value times 1 + U[0, σ_e] (eq. 31)."""
        b = blur.simulate(self.planes, self.kernel, self.keys.boundary == "periodic")
        b += self.sigma_w * rng.standard_normal(b.shape)
        groups = blur.value_groups(self.kernel, self.keys.bins)
        return b, self.kernel * (1 + rng.uniform(0, self.keys.sigma_e, groups.max() + 1))[groups]

    def scores(self, b: Array, observed: Array, result: Restored) -> dict[str, float]:
        """Return the PSNR of z, unclipped, of the input, and of the fixed kernel's z, and the
        relative errors of PSF(u) and of the `observed` kernel (section 5.3)."""
        scored = {"psnr": result.z, "psnr_input": as_picture(b)}
        scored |= {"psnr_fixed_kernel": result.fixed.z} if result.fixed else {}
        errors = {k: squared_norm(z - as_picture(self.planes)) / z.size for k, z in scored.items()}
        scores = {k: -10 * math.log10(error) if error else math.inf for k, error in errors.items()}
        assert result.psf is not None
        for name, psf in {"psf_error": result.psf, "psf_error_observed": observed}.items():
            scores[name] = relative_norm(psf - self.kernel, self.kernel)
        return scores


class Trial(NamedTuple):
    """One draw. What `run_study` returns is the first, with the means over all in its place."""

    b: Array
    result: Restored
    scores: dict[str, float]

    snapshots: dict[int, Array]
    """z by iteration."""


def run_study(
    scene: Scene, method: Method, stop: Stop, rng: np.random.Generator, stages: Stages
) -> Trial:
    """Run the trials, one per thread, and average their traces and scores in their order.

    The mean `objective` is Fⱼ, `deviation` is Devⱼ and `con_gap` is ConGapⱼ.
    """
    count = scene.keys.trials or 1
    stopwatch = stages.stopwatch()
    means = _Means()

    def run_trial(numbered_rng: tuple[int, np.random.Generator]) -> Trial:
        number, trial_rng = numbered_rng
        return _trial(scene, method, stop.max_iter, number == 0, trial_rng, stages)

    def batches() -> Iterator[list[Trial]]:
        while means.count < count:
            if means.count and stopwatch.seconds >= (stop.max_seconds or math.inf):
                return
            streams = rng.spawn(min(thread_count(), count - means.count))
            yield in_threads(run_trial, list(enumerate(streams, means.count)))

    for trial in itertools.chain.from_iterable(stages.each(batches())):
        if trial.result.run.status != Status.MAX_ITER:  # it was interrupted, or it diverged
            if not means.count:
                return trial
            return means.as_trial(trial.result.run.status, stopwatch.seconds)
        means.add(trial)
        stages.keep(lambda: result_arrays(means.first.result))
        stages.progress("trials", means.count, count)
    status = Status.MAX_ITER if means.count == count else Status.MAX_SECONDS
    return means.as_trial(status, stopwatch.seconds)


def _trial(
    scene: Scene,
    method: Method,
    steps: int,
    is_first: bool,
    rng: np.random.Generator,
    stages: Stages,
) -> Trial:
    """Find the limit z_con in a longer run, then run again and measure the distance from it."""
    stopwatch = stages.stopwatch()
    b, kernel = scene.draw(rng)
    case = image_case(b, kernel, scene.keys, scene.sigma_w, None)
    snapshots: dict[int, Array] = {}

    def take_snapshot(k: int, state: State) -> None:
        if is_first and k in SNAPSHOTS:
            snapshots[k] = case.to_z(np.asarray(state.blocks[0]))

    def run(case: Case, budget: int, observe: Observer | None = None, **options: Any) -> Result:
        iteration = iterate(method, case.problem, case.start, budget, threaded=False, **options)
        return stages.iterate(None, iteration, Stop(budget, tol=0), observe=observe)

    measured = limit = run(case, scene.keys.horizon or 2 * steps)
    if limit.status == Status.MAX_ITER:
        anchor = np.asarray(limit.blocks[0])
        measured = run(case, steps, take_snapshot, anchor=anchor, pauses=SNAPSHOTS)
        trace = dict(measured.trace)
        trace["deviation"] = trace["objective"] - limit.objective
        trace["con_gap"] = trace.pop("distance") / (math.sqrt(squared_norm(anchor)) or 1)
        measured = dataclasses.replace(measured, trace=trace)
    result = restored(case, measured, stopwatch.seconds)
    if scene.keys.refine and measured.status == Status.MAX_ITER:
        plain = image_case(b, kernel, with_fixed_kernel(scene.keys, case.lam), case.sigma_w, None)
        fixed = restored(plain, run(plain, steps), 0.0)
        if fixed.run.status == Status.INTERRUPTED:
            result = dataclasses.replace(result, run=stages.with_status(result.run))
        else:
            result = dataclasses.replace(result, fixed=fixed)
    return Trial(b, result, scene.scores(b, kernel, result), snapshots)


class _Means:
    """Running sums, so that memory does not grow with the number of trials."""

    count = 0

    def add(self, trial: Trial) -> None:
        trace = trial.result.run.trace
        if not self.count:
            self.first, self.scores = trial, list[dict[str, float]]()
            self.sums = {name: 0.0 * trace[name] for name in trace if trace[name].dtype.kind == "f"}
        for name, total in self.sums.items():
            total += trace[name]
        self.scores.append(trial.scores)
        self.count += 1

    def as_trial(self, status: Status, seconds: float) -> Trial:
        run = self.first.result.run
        trace = run.trace | {name: total / self.count for name, total in self.sums.items()}
        last = {name: float(trace[name][-1]) for name in {"objective", "stationarity"} & {*trace}}
        run = dataclasses.replace(run, status=status, trace=trace, **last)  # type: ignore[arg-type]
        scores = {key: float(np.mean([s[key] for s in self.scores])) for key in self.scores[0]}
        scores["psnr_spread"] = float(np.std([each["psnr"] for each in self.scores]))
        result = dataclasses.replace(self.first.result, run=run, seconds=seconds)
        return self.first._replace(result=result, scores=scores | {"trials": self.count})
