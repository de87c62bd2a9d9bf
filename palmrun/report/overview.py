"""The part of a report that any sweep has."""

from numbers import Real

import pandas as pd

from palmrun.report.content import Content
from palmrun.report.curves import Lines, traces
from palmrun.report.formats import shown
from palmrun.report.sweep import SEED_KEYS, Job, Sweep

MOST_PANELS, MOST_LINES = 12, 8
NAMES = "medians", "objective_by_iteration", "objective_by_seconds"


def described(job: Job, keys: list[str]) -> str:
    """Name a job by some of its settings. One that its algorithm lacks is left out."""
    values = {key: job.setting(key) for key in keys}
    return ", ".join(
        shown(value)
        if key in ("algo", "problem", "dataset", "dataset.path")
        else f"{key.rpartition('.')[2]} = {shown(value) or 'null'}"
        for key, value in values.items()
        if value is not None or key.rpartition(".")[2] in job.config.get(key.partition(".")[0], ())
    )


def add_medians(sweep: Sweep, content: Content) -> None:
    """Add a row for each setting: the median over its seeds, and their range."""
    keys = [key for key in sweep.swept if key not in SEED_KEYS]
    groups = dict[str, list[Job]]()
    # In a folder of an earlier release, the same job can appear several times.
    distinct = {job["fingerprint"] or job.name: job for job in sweep.done}
    for job in distinct.values():
        groups.setdefault(repr([job.setting(key) for key in keys]), []).append(job)
    metrics = dict.fromkeys(name for job in sweep.done for name in job["metrics"])
    has_seeds, rows = any(len(jobs) > 1 for jobs in groups.values()), []
    for jobs in groups.values():
        row = {key: jobs[0].setting(key) for key in keys or ["algo"]}
        row |= {"seeds": len(jobs)} if has_seeds else {"status": jobs[0]["status"]}
        for name in (*metrics, "objective", "iterations", "solver_seconds", "seconds"):
            values = pd.Series(
                [job[name] for job in jobs if isinstance(job[name], Real)], dtype=float
            )
            if len(values):
                row[name] = values.median()
                row |= {f"{name} range": values.max() - values.min()} if has_seeds else {}
        rows.append(row)
    if rows:
        caption = "The median over seeds, and the range from the least to the greatest."
        caption = caption if has_seeds else "The finished jobs."
        content.table("medians", caption, pd.DataFrame(rows), ("seconds", "seconds range"))


def add_curves(sweep: Sweep, content: Content) -> None:
    """Overlay the algorithms, with a panel for each setting of the other keys."""
    swept = [key for key in sweep.swept if key not in SEED_KEYS]
    on_lines = [key for key in swept if key.partition(".")[0] in ("algo", "fused")]
    if (
        not on_lines
        and swept
        and len({repr(j.setting(swept[-1])) for j in sweep.jobs}) <= MOST_LINES
    ):
        on_lines = [key for key in swept[-1:] if key != "problem"]
    on_panels = [key for key in swept if key not in on_lines]
    jobs = [job for job in sweep.done if job["iterations"]]
    titles = list(dict.fromkeys(described(job, on_panels) for job in jobs))
    if not jobs:
        return
    data = traces(
        (job for job in jobs if described(job, on_panels) in titles[:MOST_PANELS]),
        ["iteration", "seconds", "objective"],
        line=lambda job: described(job, list(dict.fromkeys(["algo", *on_lines]))),
        panel=lambda job: described(job, on_panels),
    )
    more = f" The first {MOST_PANELS} of {len(titles)} settings." * (len(titles) > MOST_PANELS)
    starts = (
        data[data["iteration"] == 0]
        .groupby(["panel", "algo"])["objective"]
        .median()
        .groupby("panel")
    )
    if (starts.max() - starts.min() > 0.01 * starts.max().abs()).any():
        more += " Methods that start at different levels may have different objectives."
    is_long = data["iteration"].max() > 200
    for x, label in (("iteration", "iteration"), ("seconds", "solver time (s)")):
        lines = Lines(x, "objective", label, "objective", "line", "panel", is_long)
        caption = (
            f"The objective against the {label.split(' (')[0]}, with a line for each job.{more}"
        )
        content.plot(f"objective_by_{x}", caption, data, lines)
