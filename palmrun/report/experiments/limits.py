"""What a finite run can say of its limit."""

import numpy as np

from palmrun.report.sweep import Job, MissingError
from palmrun.report.verdicts import Judged, Verdict, decided, every

CRITICAL = 1e-4  # the stationarity residual of a point that counts as critical
GONE = 1e-4  # the share of their largest at which steps have vanished
SHRINKING = 0.7  # the steps of a run's last quarter over those of its second
LEVEL = 0.85  # the same over those of its third
FEWEST = 8


def _quarters(job: Job, column: str) -> list[float]:
    """Return the median step in each quarter after any warm-up, as a share of the largest."""
    warmup = (job["convergence"] or {}).get("warmup_steps", 0)
    steps = job.column(column).to_numpy()[1 + warmup :]
    if len(steps) < FEWEST:
        raise MissingError(f"its runs are shorter than {FEWEST} iterations")
    return [float(np.median(part) / (steps.max() or 1)) for part in np.array_split(steps, 4)]


def _wavers(job: Job) -> bool:
    """Whether the objective fails to fall at over a quarter of the later steps."""
    late = job.trace["objective"].to_numpy()[len(job.trace) // 2 :]
    return bool(np.mean(np.diff(late) >= 0) > 0.25)


def last_steps(job: Job, column: str) -> float:
    """Return the median step in the run's last quarter, as a share of the largest."""
    return _quarters(job, column)[-1]


def cycles(job: Job, column: str = "step_norm") -> bool:
    """Whether its steps keep their length though the objective has ceased to fall.

    Steps of one length that do lower it are only on their way.
    """
    *_, third, last = _quarters(job, column)
    return last > max(LEVEL * third, GONE) and _wavers(job)


def vanishing(job: Job, column: str) -> Verdict:
    """Judge whether its steps go to zero. Steps of 1/k would shrink to 0.43."""
    _, second, _, last = _quarters(job, column)
    is_fading = last < SHRINKING * second and not _wavers(job)
    return decided(last <= GONE or is_fading, cycles(job, column))


def converge_to_critical_points(jobs: list[Job]) -> Judged:
    """Judge runs by their last residual, which for several trials is the worst of them.

    A miss counts against the claim if the run has stopped, cycles or diverged. One that was still
    descending at its cap shows nothing.
    """
    if any((job["trials"] or 1) > 1 and job["worst_stationarity"] is None for job in jobs):
        raise MissingError("its jobs report only their first trial's residual")
    residuals = [job["worst_stationarity"] or job["stationarity"] for job in jobs]

    def judged(job: Job, residual: float | None) -> Verdict:
        if job["status"] == "diverged" or residual is None:
            return decided(False, job["status"] == "diverged")
        own = job["stationarity"]  # the trace is the first trial's
        has_stopped = job.trace["step_norm"].iloc[-1] == 0
        is_stuck = has_stopped or (job["iterations"] >= FEWEST and cycles(job))
        return decided(residual < CRITICAL, (own or 0) >= CRITICAL and is_stuck)

    runs = sum(job["trials"] or 1 for job in jobs)
    worst = max((each for each in residuals if each is not None), default=float("nan"))
    evidence = f"The largest last residual of {runs} runs is {worst:.2g}; "
    evidence += f"critical means under {CRITICAL:g}."
    if misses := sum(each is None or each >= CRITICAL for each in residuals):
        evidence += f" {misses} of the {len(jobs)} jobs did not get there within their iterations."
    return every(*map(judged, jobs, residuals)), evidence
