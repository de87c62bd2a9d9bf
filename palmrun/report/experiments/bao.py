"""Shared by the analyses of Bao, Ji, Quan and Shen: their warm-ups, and our thresholds."""

from palmrun.report.names import display_name
from palmrun.report.sweep import Job, Sweep

MAX_COMPARABLE_DB = 0.25  # the paper says "comparable" or the like for differences of up to 0.22 dB
NOTICEABLE_RATIO = 1.25  # our threshold for the paper's "noticeably"

EQUAL_WARMUPS = {1: "with one unit step each, as in the journal's code", 0: "as printed, with none"}
TABLE_WARMUPS = {"alg2": 15, "palm": 1}
"""The unit steps that reproduce the published Table 2, and so the defaults."""


def select_by_warmup(sweep: Sweep, algo: str, warmup: int | None = None) -> list[Job]:
    """Return an algorithm's jobs with this many unit steps, if it takes any."""
    if algo not in TABLE_WARMUPS:
        return sweep.select(algo=algo)
    if warmup is None:
        warmup = TABLE_WARMUPS[algo]
    return sweep.select({"algo.warmup": warmup}, algo=algo)


def select_table_jobs(sweep: Sweep) -> list[Job]:
    """Return the finished jobs that have the tables' warm-ups, or the one that the user gave."""
    if "algo.warmup" in sweep.changed_keys:
        return list(sweep.done)
    return [
        job
        for job in sweep.done
        if job["algo"] not in TABLE_WARMUPS or job["algo.warmup"] == TABLE_WARMUPS[job["algo"]]
    ]


def variant_name(job: Job) -> str:
    """Return the display name of a job's method, with its warm-up."""
    name = display_name(job["algo"])
    if job["algo"] not in TABLE_WARMUPS:
        return name
    count = job["algo.warmup"]
    if not count:
        return f"{name}, as printed"
    return f"{name}, {count} unit {'steps' if count > 1 else 'step'}"
