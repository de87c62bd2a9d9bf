"""Saved results as DataFrames, for an analysis of one's own."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from palmrun.errors import InputError
from palmrun.report.instances import Entry, entries_of
from palmrun.report.sweep import OUTCOME, Sweep


class Results:
    """The runs of one or more result folders, which `load` returns.

    Attributes
    ----------
    runs : DataFrame
        A row for each job that has run. Its columns are `job`, `problem`, `algo`, `dataset`,
        `seed`, the `method` and the `instance` by which a report compares it, its outcome, its
        metrics, every key such as `algo.gamma`, and its `folder`.
    traces : DataFrame
        The rows of every `trace.csv`, with their `job`. They are read on first use.
    folder : Path
        The first of the folders.

    Parameters
    ----------
    sweep : object
        For palmrun's own use. Call `load` to make one.
    """

    def __init__(self, sweep: Sweep) -> None:
        self._entries = [entry for entry in entries_of(sweep.jobs) if entry.job.record]
        self.folder = sweep.folder
        rows = [_row(entry) for entry in self._entries]
        self.runs = pd.DataFrame(rows) if rows else pd.DataFrame(columns=["job", "algo", "seed"])

    @functools.cached_property
    def traces(self) -> pd.DataFrame:
        files = {entry.job.name: entry.job.folder / "trace.csv" for entry in self._entries}
        parts = {name: pd.read_csv(file) for name, file in files.items() if file.is_file()}
        if not parts:
            return pd.DataFrame(columns=["job", "iteration", "seconds", "objective"])
        stacked = pd.concat(parts.values(), ignore_index=True).rename(columns={"job": "trace.job"})
        stacked.insert(0, "job", pd.Index(list(parts)).repeat([*map(len, parts.values())]))
        return stacked


def _row(entry: Entry) -> dict[str, Any]:
    job = entry.job
    row = {"job": job.name} | {k: job.setting(k) for k in ("problem", "algo", "dataset", "seed")}
    row |= {"method": entry.method, "instance": entry.instance}
    row |= {name: job[name] for name in (*OUTCOME, "error")}
    keys: dict[str, Any] = {"folder": str(job.folder)}
    for name, value in job.config.items():
        if isinstance(value, Mapping):
            keys |= {f"{name}.{key}": each for key, each in value.items() if key != "name"}
        elif name not in row:
            keys[name] = value
    taken = row.keys() | keys.keys()
    return row | {f"metrics.{k}" if k in taken else k: v for k, v in job["metrics"].items()} | keys


def load(*folders: str | os.PathLike[str]) -> Results:
    """Read the results of sweeps or single runs, of this release or an earlier one.

    Parameters
    ----------
    *folders : str or path
        One or more result folders. Instances are matched across them.

    Returns
    -------
    Results
        Its `runs` and `traces` share the column `job`. That is a job's subfolder, after the name
        of its folder if there are several.

    Examples
    --------
    >>> import palmrun
    >>> results = palmrun.load("outputs/compare")  # doctest: +SKIP
    >>> results.runs.pivot(index="instance", columns="method", values="objective")  # doctest: +SKIP
    >>> results.traces.merge(results.runs[["job", "method"]])  # doctest: +SKIP
    """
    if not folders:
        raise InputError("Give at least one result folder.")
    return Results(Sweep.of([Path(each).expanduser() for each in folders]))
