"""Repeated trials of one task, each with its own random streams."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from palmrun.core.stop import Status
from palmrun.tasks.results import Instance, Solved
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task

AnyTask = TypeVar("AnyTask", bound=Task[Any, Any, Any])


def trial_tasks(task: AnyTask) -> Iterator[AnyTask]:
    """Yield a copy of the task for each trial, without end."""
    for rng in task.fresh_rng().children():
        method = dataclasses.replace(task.method, rng=rng.solver)
        yield dataclasses.replace(task, rng=rng, method=method)


def run_trials(
    task: AnyTask,
    count: int,
    stages: Stages,
    solve_trial: Callable[[AnyTask, Stages], Solved[Instance]],
) -> Solved[Instance]:
    """Run `count` trials, and return the first one with the mean of each metric.

    The result also has the total time, the number of completed `trials`, and the largest residual
    as `worst_stationarity`. A trial that diverges ends the series.
    """

    def solve_each() -> Iterator[Solved[Instance]]:
        for number, trial in zip(range(count), trial_tasks(task), strict=False):
            yield solve_trial(trial, stages.auxiliary() if number else stages)
            stages.progress("trials", number + 1, count)

    results = stages.each(solve_each())
    first = next(results)
    if count == 1:
        return first
    run = first.solution.run
    metrics = [first.solution.metrics]
    residuals = [run.stationarity]
    seconds = first.solution.seconds
    for solved in () if run.status == Status.DIVERGED else results:
        if solved.solution.run.status == Status.DIVERGED:
            run = dataclasses.replace(run, status=Status.DIVERGED)
            break
        metrics.append(solved.solution.metrics)
        residuals.append(solved.solution.run.stationarity)
        seconds += solved.solution.seconds

    means = {name: float(np.mean([scores[name] for scores in metrics])) for name in metrics[0]}
    measured = [residual for residual in residuals if residual is not None]
    if measured:
        means["worst_stationarity"] = max(measured)
    means["trials"] = len(metrics)
    solution = dataclasses.replace(first.solution, run=run, seconds=seconds, metrics=means)
    return Solved(solution, first.instance)
