"""Tests of convergence on runs of finite length."""

import numpy as np

from palmrun.report.sweep import Job, MissingResultsError
from palmrun.report.verdicts import (
    FAILS,
    INCONCLUSIVE,
    Judgement,
    Verdict,
    decide_verdict,
    require_all,
)

CRITICAL_RESIDUAL = 1e-4  # a point with a smaller stationarity residual counts as critical
VANISHED_STEP = 1e-4  # relative to the run's largest step
MAX_SHRINKING_RATIO = 0.7  # the median step in a run's last quarter, divided by that in its second
MIN_CYCLING_RATIO = 0.85  # the median step in a run's last quarter, divided by that in its third
MIN_ITERATIONS = 8


def _median_steps_by_quarter(job: Job, column: str) -> list[float]:
    """Return the median step in each quarter after any warm-up, relative to the largest step."""
    warmup = (job["convergence"] or {}).get("warmup_steps", 0)
    steps = job.column(column).to_numpy()[1 + warmup :]
    if len(steps) < MIN_ITERATIONS:
        raise MissingResultsError(f"its runs are shorter than {MIN_ITERATIONS} iterations")
    largest = steps.max() or 1
    return [float(np.median(quarter) / largest) for quarter in np.array_split(steps, 4)]


def _objective_oscillates(job: Job) -> bool:
    """Return whether over a quarter of the second half's steps fail to decrease the objective."""
    second_half = job.trace["objective"].to_numpy()[len(job.trace) // 2 :]
    return bool(np.mean(np.diff(second_half) >= 0) > 0.25)


def final_relative_step(job: Job, column: str) -> float:
    """Return the median step in the run's last quarter, relative to the largest step."""
    return _median_steps_by_quarter(job, column)[-1]


def is_cycling(job: Job, column: str = "step_norm") -> bool:
    """Return whether the steps keep their length although the objective no longer decreases.

    Steps of constant length that do decrease the objective are progress, not a cycle.
    """
    *_, third, last = _median_steps_by_quarter(job, column)
    return last > max(MIN_CYCLING_RATIO * third, VANISHED_STEP) and _objective_oscillates(job)


def judge_vanishing_steps(job: Job, column: str) -> Verdict:
    """Judge whether the steps tend to zero. Steps of 1/k have a shrinking ratio of 0.43."""
    _, second, _, last = _median_steps_by_quarter(job, column)
    is_shrinking = last < MAX_SHRINKING_RATIO * second and not _objective_oscillates(job)
    return decide_verdict(last <= VANISHED_STEP or is_shrinking, is_cycling(job, column))


def judge_criticality(jobs: list[Job]) -> Judgement:
    """Judge convergence to a critical point by each job's last residual (its worst trial's).

    A large residual refutes the claim if the run has stalled, cycles or diverged. A run that was
    still descending at its iteration limit is inconclusive.
    """
    if any((job["trials"] or 1) > 1 and job["worst_stationarity"] is None for job in jobs):
        raise MissingResultsError("its jobs report only their first trial's residual")
    residuals = [job["worst_stationarity"] or job["stationarity"] for job in jobs]
    runs = sum(job["trials"] or 1 for job in jobs)
    worst = max((value for value in residuals if value is not None), default=float("nan"))
    misses = sum(value is None or value >= CRITICAL_RESIDUAL for value in residuals)
    evidence = (
        f"The largest last residual of {runs} runs is {worst:.2g}; "
        f"critical means under {CRITICAL_RESIDUAL:g}."
    )
    if misses:
        evidence += f" {misses} of the {len(jobs)} jobs did not get there within their iterations."
    return require_all(*map(_judge_residual, jobs, residuals)), evidence


def _judge_residual(job: Job, residual: float | None) -> Verdict:
    if job["status"] == "diverged":
        return FAILS
    if residual is None:
        return INCONCLUSIVE
    has_stalled = job.trace["step_norm"].iloc[-1] == 0
    is_stuck = has_stalled or (job["iterations"] >= MIN_ITERATIONS and is_cycling(job))
    # The trace is the first trial's, so only that trial can refute the claim.
    first_trial_missed = (job["stationarity"] or 0) >= CRITICAL_RESIDUAL
    return decide_verdict(residual < CRITICAL_RESIDUAL, first_trial_missed and is_stuck)
