"""The part of a report that any sweep has."""

import functools
from numbers import Real

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from palmrun.report.comparison.pairing import has_failed
from palmrun.report.content import Content
from palmrun.report.curves import Lines, traces
from palmrun.report.formats import shown
from palmrun.report.sweep import SEED_KEYS, Job, Sweep

MOST_PANELS, MOST_LINES = 12, 8
MOST_RUNS = 24  # lines in a panel, shared among its methods
RUNAWAY = 10  # times the start's magnitude; a run that climbs further is cut off there
WITHOUT_EFFECT = ("figures", "theory", "merit", "limits")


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


def _settings_of(sweep: Sweep) -> list[str]:
    """Return the swept keys that can change a result, other than the seeds."""
    ignored = (*SEED_KEYS, *WITHOUT_EFFECT)
    return [key for key in sweep.swept if key.partition(".")[0] not in ignored]


def _telling_apart(jobs: list[Job], keys: list[str]) -> list[str]:
    """Leave out each key whose value follows from the others, so that titles stay short."""

    def groups(names: list[str]) -> int:
        return len({repr([job.setting(name) for name in names]) for job in jobs})

    for key in reversed(keys):
        if groups(others := [each for each in keys if each != key]) == groups(keys):
            keys = others
    return keys


def _draw(lines: Lines, data: pd.DataFrame) -> Figure:
    """Draw the first few runs of each line, each without the points at which it has blown up."""
    runs = data.drop_duplicates("job")
    methods = runs.groupby("panel")["line"].transform("nunique")
    is_early = runs.groupby(["panel", "line"]).cumcount() < (MOST_RUNS // methods).clip(lower=1)
    data = data[data["job"].isin(runs["job"][is_early])]
    finite = data["objective"].where(np.isfinite(data["objective"]))
    start = finite.groupby(data["job"]).transform("first")
    is_sane = (finite - start).abs() <= np.where(finite > start, RUNAWAY * start.abs(), 1e150)
    return lines(data.assign(objective=finite.where(is_sane)))


def add_medians(sweep: Sweep, content: Content) -> None:
    """Add a row for each setting: the median over its seeds, and their range."""
    keys = _settings_of(sweep)
    groups = dict[str, list[Job]]()
    # In a folder of an earlier release, the same job can appear several times.
    ended = [job for job in sweep.jobs if job.is_done or has_failed(job)]
    distinct = {job["fingerprint"] or job.name: job for job in ended}
    has_failures = any(map(has_failed, ended))
    for job in distinct.values():
        groups.setdefault(repr([job.setting(key) for key in keys]), []).append(job)
    metrics = dict.fromkeys(name for job in sweep.done for name in job["metrics"])
    has_seeds, rows = any(len(jobs) > 1 for jobs in groups.values()), []
    for jobs in groups.values():
        row = {key: jobs[0].setting(key) for key in keys or ["algo"]}
        row |= {"seeds": len(jobs)} if has_seeds else {"status": jobs[0]["status"]}
        if has_failures and has_seeds:
            row["failed"] = sum(map(has_failed, jobs))
        sound = [job for job in jobs if not has_failed(job)]
        for name in (*metrics, "objective", "iterations", "solver_seconds", "seconds"):
            values = pd.Series(
                [job[name] for job in sound if isinstance(job[name], Real)], dtype=float
            )
            if len(values):
                row[name] = values.median()
                row |= {f"{name} range": values.max() - values.min()} if has_seeds else {}
        rows.append(row)
    if rows:
        caption = "The median over seeds, and the range from the least to the greatest."
        caption = caption if has_seeds else "The finished jobs."
        if has_failures:
            caption += " Runs that diverged or failed give no values."
        table = pd.DataFrame(rows)
        display = table.drop(columns=["seconds", "seconds range"], errors="ignore")
        content.table("medians", caption, table, display)


def add_curves(sweep: Sweep, content: Content) -> None:
    """Overlay the algorithms, with a panel for each setting of the other keys."""
    swept = _settings_of(sweep)
    on_lines = [key for key in swept if key.partition(".")[0] in ("algo", "fused")]
    if (
        not on_lines
        and swept
        and len({repr(j.setting(swept[-1])) for j in sweep.jobs}) <= MOST_LINES
    ):
        on_lines = [key for key in swept[-1:] if key != "problem"]
    jobs = [job for job in sweep.done if job["iterations"]]
    on_panels = _telling_apart(jobs, [key for key in swept if key not in on_lines])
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
            f"The objective against the {label.split(' (')[0]}, with a line for each job, or for "
            f"the first few seeds if there are many.{more}"
        )
        content.plot(f"objective_by_{x}", caption, data, functools.partial(_draw, lines))
