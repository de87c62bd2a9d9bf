"""Loads saved results as DataFrames, for a user's own analysis."""

import functools
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from palmrun.errors import InputError
from palmrun.report.instances import MatchedJob, match_instances
from palmrun.report.sweep import OUTCOME_FIELDS, Sweep


class Results:
    r"""The runs and traces of one or more result folders, as returned by `load`.

    Parameters
    ----------
    sweep : object
        Internal. Call `load` instead of constructing this class.

    Attributes
    ----------
    runs : DataFrame
        One row for each job that has run. The columns are `job`, `problem`, `algo`, `dataset`,
        `seed`, the `method` and `instance` under which a report compares the job, its outcome
        (such as `status` and `objective`), its metrics, every config key (such as `algo.gamma`)
        and its `folder`.
    traces : DataFrame
        The rows of every `trace.csv`, with their `job`. They are read on first access.
    folder : Path
        The first of the folders.

    See Also
    --------
    load : Read result folders.

    Examples
    --------
    The command line writes result folders. A minimal one stands in for them here.

    >>> import json, pathlib, tempfile
    >>> import palmrun
    >>> record = {"format": 1, "status": "converged", "overrides": [], "files": [], "metrics": {}}
    >>> record["config"] = {"algo": {"name": "palm"}}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "result.json").write_text(json.dumps(record))
    ...     _ = pathlib.Path(folder, "trace.csv").write_text("seconds,objective\n0,4.0\n1,0.5\n")
    ...     traces = palmrun.load(folder).traces
    >>> traces["objective"].tolist()
    [4.0, 0.5]
    """

    def __init__(self, sweep: Sweep) -> None:
        self._entries = [entry for entry in match_instances(sweep.jobs) if entry.job.record]
        self.folder = sweep.folder
        rows = [_build_row(entry) for entry in self._entries]
        self.runs = pd.DataFrame(rows) if rows else pd.DataFrame(columns=["job", "algo", "seed"])

    @functools.cached_property
    def traces(self) -> pd.DataFrame:
        """The rows of every `trace.csv`, with their `job`."""
        files = {entry.job.name: entry.job.folder / "trace.csv" for entry in self._entries}
        tables = {name: pd.read_csv(file) for name, file in files.items() if file.is_file()}
        if not tables:
            return pd.DataFrame(columns=["job", "iteration", "seconds", "objective"])
        stacked = pd.concat(tables.values(), ignore_index=True).rename(columns={"job": "trace.job"})
        lengths = [len(table) for table in tables.values()]
        stacked.insert(0, "job", pd.Index(list(tables)).repeat(lengths))
        return stacked


def _build_row(entry: MatchedJob) -> dict[str, Any]:
    job = entry.job
    row: dict[str, Any] = {"job": job.name}
    row |= {key: job.setting(key) for key in ("problem", "algo", "dataset", "seed")}
    row |= {"method": entry.method, "instance": entry.instance}
    row |= {name: job[name] for name in (*OUTCOME_FIELDS, "error")}
    settings: dict[str, Any] = {"folder": str(job.folder)}
    for name, value in job.config.items():
        if isinstance(value, Mapping):
            settings |= {f"{name}.{key}": value[key] for key in value if key != "name"}
        elif name not in row:
            settings[name] = value
    reserved = row.keys() | settings.keys()
    for name, value in job["metrics"].items():
        row[f"metrics.{name}" if name in reserved else name] = value
    return row | settings


def load(*folders: str | os.PathLike[str]) -> Results:
    """Read the results of sweeps or single runs, of this release or an earlier one.

    Parameters
    ----------
    *folders : str or path
        One or more result folders. Instances are matched across them.

    Returns
    -------
    Results
        Its `runs` and `traces` share the column `job`, which is the name of a job's subfolder,
        prefixed by the name of its folder if there are several.

    Raises
    ------
    InputError
        If no folder is given, or if one holds no results that this release can read.

    See Also
    --------
    Results : The columns of the two tables.

    Examples
    --------
    The command line writes result folders. A minimal one stands in for them here.

    >>> import json, pathlib, tempfile
    >>> import palmrun
    >>> record = {"format": 1, "status": "converged", "overrides": [], "files": []}
    >>> record |= {"config": {"algo": {"name": "palm"}}, "metrics": {"psnr": 31.5}}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "result.json").write_text(json.dumps(record))
    ...     runs = palmrun.load(folder).runs
    >>> runs[["method", "status", "psnr"]]
      method     status  psnr
    0   palm  converged  31.5

    After ``palmrun -m problem=nmf algo=hals,palm seed=0,1,2 hydra.sweep.dir=outputs/compare``:

    >>> results = palmrun.load("outputs/compare")  # doctest: +SKIP
    >>> results.runs.pivot(index="instance", columns="method", values="objective")  # doctest: +SKIP
    >>> results.traces.merge(results.runs[["job", "method"]])  # doctest: +SKIP
    """
    if not folders:
        raise InputError("Give at least one result folder.")
    return Results(Sweep.of([Path(folder).expanduser() for folder in folders]))
