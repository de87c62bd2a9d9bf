"""The overview that every sweep's report has: a table of medians and the objective curves."""

import functools
from numbers import Real

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from palmrun.report.comparison.pairing import has_failed
from palmrun.report.content import Content
from palmrun.report.curves import LinePlot, stack_traces
from palmrun.report.formats import format_cell, format_parameter
from palmrun.report.sweep import SEED_KEYS, Job, Sweep

MAX_PANELS = 12
MAX_LINE_STYLES = 8  # values of a key that may share a panel when no algorithm is swept
MAX_RUNS_PER_PANEL = 24  # shared among the panel's methods
MAX_RISE = 10  # times the starting objective's magnitude; points that rise further are hidden
MAX_FALL = 1e150
MAX_LINEAR_ITERATIONS = 200  # longer runs get a logarithmic x axis
OUTPUT_ONLY_GROUPS = ("figures", "theory", "merit", "limits")  # these do not change a result
NAME_KEYS = ("algo", "problem", "dataset", "dataset.path")


def describe_job(job: Job, keys: list[str]) -> str:
    """Label a job by its values of `keys`, omitting the keys that its config does not have."""
    parts = []
    for key in dict.fromkeys(keys):
        value = job.setting(key)
        group = key.partition(".")[0]
        name = key.rpartition(".")[2]
        if value is not None or name in job.config.get(group, ()):
            parts.append(format_cell(value) if key in NAME_KEYS else format_parameter(key, value))
    return ", ".join(parts)


def _setting_keys(sweep: Sweep) -> list[str]:
    """Return the swept keys that can change a result, other than the seeds."""
    ignored = (*SEED_KEYS, *OUTPUT_ONLY_GROUPS)
    return [key for key in sweep.swept if key.partition(".")[0] not in ignored]


def _count_settings(jobs: list[Job], keys: list[str]) -> int:
    return len({repr([job.setting(key) for key in keys]) for job in jobs})


def _drop_redundant_keys(jobs: list[Job], keys: list[str]) -> list[str]:
    """Drop each key whose value follows from the others, so that titles stay short."""
    for key in reversed(keys):
        others = [other for other in keys if other != key]
        if _count_settings(jobs, others) == _count_settings(jobs, keys):
            keys = others
    return keys


def _draw_curves(line_plot: LinePlot, data: pd.DataFrame) -> Figure:
    """Draw the first few runs of each method, hiding the points at which a run has blown up."""
    runs = data.drop_duplicates("job")
    methods_in_panel = runs.groupby("panel")["line"].transform("nunique")
    max_runs = (MAX_RUNS_PER_PANEL // methods_in_panel).clip(lower=1)
    is_drawn = runs.groupby(["panel", "line"]).cumcount() < max_runs
    data = data[data["job"].isin(runs["job"][is_drawn])]
    finite = data["objective"].where(np.isfinite(data["objective"]))
    start = finite.groupby(data["job"]).transform("first")
    max_change = np.where(finite > start, MAX_RISE * start.abs(), MAX_FALL)
    is_in_range = (finite - start).abs() <= max_change
    return line_plot(data.assign(objective=finite.where(is_in_range)))


def add_medians(sweep: Sweep, content: Content) -> None:
    """Add a table with a row for each setting: the median over its seeds, and their range."""
    ended = [job for job in sweep.jobs if job.is_done or has_failed(job)]
    if not ended:
        return
    keys = _setting_keys(sweep)
    # In a folder of an earlier release, the same job can appear several times.
    distinct = {job["fingerprint"] or job.name: job for job in ended}
    groups: dict[str, list[Job]] = {}
    for job in distinct.values():
        groups.setdefault(repr([job.setting(key) for key in keys]), []).append(job)
    metrics = dict.fromkeys(name for job in sweep.done for name in job["metrics"])
    columns = [*metrics, "objective", "iterations", "solver_seconds", "seconds"]
    has_failures = any(map(has_failed, ended))
    has_seeds = any(len(jobs) > 1 for jobs in groups.values())
    rows = []
    for jobs in groups.values():
        row = {key: jobs[0].setting(key) for key in keys or ["algo"]}
        if has_seeds:
            row["seeds"] = len(jobs)
            if has_failures:
                row["failed"] = sum(map(has_failed, jobs))
        else:
            row["status"] = jobs[0]["status"]
        rows.append(row | _compute_medians(jobs, columns, with_ranges=has_seeds))
    if has_seeds:
        caption = "The median over seeds, and the range from the least to the greatest."
    else:
        caption = "The finished jobs."
    if has_failures:
        caption += " Runs that diverged or failed give no values."
    table = pd.DataFrame(rows)
    display = table.drop(columns=["seconds", "seconds range"], errors="ignore")
    content.add_table("medians", caption, table, display)


def _compute_medians(jobs: list[Job], names: list[str], *, with_ranges: bool) -> dict[str, float]:
    """Return the median of each named value over the jobs that did not fail."""
    successful = [job for job in jobs if not has_failed(job)]
    medians = {}
    for name in names:
        numbers = [job[name] for job in successful if isinstance(job[name], Real)]
        if numbers:
            values = pd.Series(numbers, dtype=float)
            medians[name] = values.median()
            if with_ranges:
                medians[f"{name} range"] = values.max() - values.min()
    return medians


def add_curves(sweep: Sweep, content: Content) -> None:
    """Overlay the algorithms' objective curves, with a panel for each setting of the other keys."""
    jobs = [job for job in sweep.done if job["iterations"]]
    if not jobs:
        return
    swept = _setting_keys(sweep)
    line_keys = _choose_line_keys(sweep, swept)
    panel_keys = _drop_redundant_keys(jobs, [key for key in swept if key not in line_keys])
    titles = list(dict.fromkeys(describe_job(job, panel_keys) for job in jobs))
    data = stack_traces(
        (job for job in jobs if describe_job(job, panel_keys) in titles[:MAX_PANELS]),
        ["iteration", "seconds", "objective"],
        line=lambda job: describe_job(job, ["algo", *line_keys]),
        panel=lambda job: describe_job(job, panel_keys),
    )
    notes = ""
    if len(titles) > MAX_PANELS:
        notes += f" The first {MAX_PANELS} of {len(titles)} settings."
    if _starting_objectives_differ(data):
        notes += " Methods that start at different levels may have different objectives."
    is_long = data["iteration"].max() > MAX_LINEAR_ITERATIONS
    for x, quantity, xlabel in (
        ("iteration", "iteration", "iteration"),
        ("seconds", "solver time", "solver time (s)"),
    ):
        line_plot = LinePlot(
            x, "objective", xlabel, "objective", line="line", panel="panel", log_x=is_long
        )
        caption = (
            f"The objective against the {quantity}, with a line for each job, or for "
            f"the first few seeds if there are many.{notes}"
        )
        draw = functools.partial(_draw_curves, line_plot)
        content.add_plot(f"objective_by_{x}", caption, data, draw)


def _choose_line_keys(sweep: Sweep, swept: list[str]) -> list[str]:
    """Return the keys that vary within a panel: the method's, or else the last swept key."""
    method_keys = [key for key in swept if key.partition(".")[0] in ("algo", "fused")]
    if method_keys or not swept:
        return method_keys
    last = swept[-1]
    if last != "problem" and _count_settings(sweep.jobs, [last]) <= MAX_LINE_STYLES:
        return [last]
    return []


def _starting_objectives_differ(data: pd.DataFrame) -> bool:
    """Return whether the algorithms' starting objectives differ by over 1 % in any panel."""
    first_rows = data[data["iteration"] == 0]
    starts = first_rows.groupby(["panel", "algo"])["objective"].median().groupby("panel")
    return bool((starts.max() - starts.min() > 0.01 * starts.max().abs()).any())
