"""What the analyses of Bao, Ji, Quan and Shen share: their warm-ups, and our thresholds."""

from palmrun.report.names import title_of
from palmrun.report.sweep import Job, Sweep

CLOSE_DB = 0.25  # the paper uses such words for differences of up to 0.22 dB
NOTICEABLY = 1.25  # times as much

EQUAL_WARMUPS = {1: "with one unit step each, as in the journal's code", 0: "as printed, with none"}
TABLE_WARMUPS = {"alg2": 15, "palm": 1}
"""The unit steps that reproduce the published Table 2, and so the defaults."""


def warmed(sweep: Sweep, algo: str, warmup: int | None = None) -> list[Job]:
    """Return an algorithm's jobs with this many unit steps, if it takes any."""
    if algo not in TABLE_WARMUPS:
        return sweep.select(algo=algo)
    return sweep.select(
        {"algo.warmup": TABLE_WARMUPS[algo] if warmup is None else warmup}, algo=algo
    )


def tabled(sweep: Sweep) -> list[Job]:
    """Return the finished jobs that have the tables' warm-ups, or the one that the user gave."""
    return [
        job
        for job in sweep.done
        if "algo.warmup" in sweep.changed_keys
        or job["algo.warmup"] == TABLE_WARMUPS.get(job["algo"], job["algo.warmup"])
    ]


def variant(job: Job) -> str:
    """Name a job's method with its warm-up."""
    if job["algo"] not in TABLE_WARMUPS:
        return title_of(job["algo"])
    count = job["algo.warmup"]
    steps = f"{count} unit step{'s' * (count > 1)}" if count else "as printed"
    return f"{title_of(job['algo'])}, {steps}"
