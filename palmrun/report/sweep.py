"""Reads a result folder as a `Sweep` of `Job` objects, whether or not they have finished."""

import csv
import dataclasses
import functools
import json
import os
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.report import formats
from palmrun.report.results import (
    FINISHED_STATUSES,
    FORMAT_VERSION,
    MANIFEST,
    MERGED,
    read_job_record,
    read_saved_records,
)

OUTCOME_FIELDS = ("status", "iterations", "objective", "stationarity", "seconds", "solver_seconds")
SEED_KEYS = ("seed", "data_seed")
CORE_COLUMNS = ("iteration", "seconds", "objective")


class MissingResultsError(LookupError):
    """The sweep lacks the finished jobs that a figure or a claim needs."""


@dataclass(frozen=True)
class Job:
    """One run of a sweep, with access to its config, record, trace and saved arrays."""

    name: str
    folder: Path
    config: Mapping[str, Any]
    overrides: list[str]

    record: dict[str, Any] | None
    """The content of result.json, or None if the job has not run."""

    label: str | None = None
    """Only for a job that `experiment.add` added: its algorithm and that algorithm's swept keys."""

    requested_config: Mapping[str, Any] | None = None
    """The config from the sweep's manifest, before the run resolved null and "auto" values."""

    source: str = ""
    """The name of its sweep, among several that are merged."""

    input_hashes: Sequence[str | None] = ()

    tuned_keys: Sequence[str] = ()
    """The keys whose values tuning chose, for any method of its sweep."""

    @property
    def algo_name(self) -> str:
        return str(self.setting("algo"))

    @property
    def is_done(self) -> bool:
        return self.record is not None and self.record["status"] in FINISHED_STATUSES

    @property
    def override_values(self) -> dict[str, str]:
        """The command-line overrides, as text by key."""
        pairs = (override.partition("=") for override in self.overrides)
        return {key: value for key, _, value in pairs}

    def __getitem__(self, key: str) -> Any:
        """Look up a field of the record, a metric or a dotted key. A group gives its name."""
        if key == "algo" and self.label:
            return self.label
        if key == "solver_seconds" and self.record and key not in self.record:
            return self._last_trace_time()
        if self.record and key not in self.config:
            for source in (self.record, self.record["metrics"]):
                if key in source:
                    return source[key]
        return self.setting(key)

    def _last_trace_time(self) -> float | None:
        """Return the trace's last time, for a record that is older than `solver_seconds`."""
        seconds = self.columns().get("seconds")
        return None if seconds is None else float(seconds[-1])

    def setting(self, key: str) -> Any:
        """Return the config value at a dotted key: a group as its name, a container as JSON."""
        value: Any = self.config
        for part in key.split("."):
            value = value.get(part) if isinstance(value, Mapping) else None
        if isinstance(value, Mapping) and "name" in value:
            return value["name"]
        return json.dumps(value) if isinstance(value, Mapping | list) else value

    @functools.cached_property
    def trace(self) -> pd.DataFrame:
        return pd.read_csv(self.folder / "trace.csv")

    @functools.cached_property
    def _column_cache(self) -> dict[str, Array]:
        return {}

    @functools.cached_property
    def _header(self) -> set[str]:
        file = self.folder / "trace.csv"
        if not (self.record and file.is_file()):
            return set()
        with file.open(encoding="utf-8-sig", newline="") as lines:
            return set(next(csv.reader(lines), ()))

    def columns(self, *names: str) -> dict[str, Array]:
        """Return the `CORE_COLUMNS` and those of `names` that the trace has.

        Only these are read and kept, so that thousands of traces fit in memory.
        """
        cache = self._column_cache
        wanted = ({*CORE_COLUMNS, *names} & self._header) - cache.keys()
        if wanted:
            table = pd.read_csv(self.folder / "trace.csv", usecols=list(wanted))
            cache |= {name: values.to_numpy() for name, values in table.items()}
        return dict(cache)

    def column(self, name: str) -> pd.Series:
        """Return a column of the trace that not every job has."""
        if name not in self.trace:
            raise MissingResultsError(f"job {self.name} recorded no {name}")
        return self.trace[name]

    def array(self, name: str) -> Array:
        """Return an array from the job's solution.npz."""
        with np.load(self.folder / "solution.npz", allow_pickle=False) as arrays:
            if name not in arrays:
                raise MissingResultsError(f"job {self.name} saved no {name}")
            return arrays[name]


@dataclass(frozen=True)
class Sweep:
    """The jobs of one or more result folders, with the command that ran them."""

    folder: Path
    command: str
    keys: list[str]
    jobs: list[Job]
    experiment: Mapping[str, Any] | None = None

    report: Mapping[str, Any] = field(default_factory=dict)
    """The `report.*` keys of its command."""

    tuning: Mapping[str, Any] | None = None

    tuning_by_source: Mapping[str, Mapping[str, Any] | None] = field(default_factory=dict)
    """The `tuning` of each of several merged sweeps."""

    cwd: Path | None = None
    """The folder in which its command was given, if that is known."""

    module_folders: Sequence[str] = (".",)

    @classmethod
    def of(cls, folders: Sequence[Path]) -> "Sweep":
        """Read one folder, or merge several. A job's name then begins with that of its folder."""
        by_resolved_path = {folder.resolve(): folder for folder in folders}
        sweeps = [cls.read(folder) for folder in by_resolved_path.values()]
        if len(sweeps) == 1:
            return sweeps[0]
        names = [path.name for path in by_resolved_path]
        if len(set(names)) < len(names):
            common = os.path.commonpath(list(by_resolved_path))
            names = [path.relative_to(common).as_posix() for path in by_resolved_path]
        jobs = [
            dataclasses.replace(job, name=Path(name, job.name).as_posix(), source=name, label=None)
            for name, sweep in zip(names, sweeps, strict=True)
            for job in sweep.jobs
        ]
        keys = dict.fromkeys(["algo", *(key for sweep in sweeps for key in sweep.keys)])
        commands = "\n".join(sweep.command for sweep in sweeps)
        tunings = {name: sweep.tuning for name, sweep in zip(names, sweeps, strict=True)}
        return cls(folders[0], commands, list(keys), jobs, tuning_by_source=tunings)

    @classmethod
    def read(cls, folder: Path) -> "Sweep":
        """Read a sweep's folder, a single run's, or any folder of runs."""
        if not folder.is_dir():
            raise InputError(f"'{folder}' is not a folder.")
        if (folder / MERGED).exists():
            return cls._read_merged(folder)
        if (folder / MANIFEST).exists():
            sweep = cls._read_with_manifest(folder)
        else:
            sweep = cls._read_without_manifest(folder)
        if any(job.record and job.record["format"] != FORMAT_VERSION for job in sweep.jobs):
            raise InputError(f"'{folder}' was written by a newer palmrun. Upgrade to read it.")
        return sweep

    @classmethod
    def _read_merged(cls, folder: Path) -> "Sweep":
        try:
            listing = json.loads((folder / MERGED).read_bytes())
            sweep = cls.of([folder / name for name in listing["folders"]])
            return dataclasses.replace(sweep, folder=folder, report=listing["report"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(f"'{folder / MERGED}' is damaged ({error!r}).") from None

    @classmethod
    def _read_with_manifest(cls, folder: Path) -> "Sweep":
        try:
            manifest = json.loads((folder / MANIFEST).read_bytes())
            tuned_keys = (manifest.get("tuning") or {}).get("keys", ())
            specs = manifest["jobs"]
            jobs = [_read_job(folder, name, spec, tuned_keys) for name, spec in specs.items()]
            module_folders = [spec["module_folders"] for spec in specs.values()]
            sweep = cls(
                folder,
                manifest["command"],
                manifest["keys"],
                _disambiguate_algorithms(jobs),
                manifest["experiment"],
                report=manifest.get("report") or {},
                tuning=manifest.get("tuning"),
                cwd=(folder / manifest["cwd"]).resolve() if "cwd" in manifest else None,
                module_folders=module_folders[0] if module_folders else ["."],
            )
            return dataclasses.replace(sweep, jobs=[sweep._label_job(job) for job in sweep.jobs])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"'{folder / MANIFEST}' is damaged ({error!r}). Remove it, and try again."
            ) from None

    @classmethod
    def _read_without_manifest(cls, folder: Path) -> "Sweep":
        single_run = read_job_record(folder)
        records = {".": single_run} if single_run else read_saved_records(folder)
        if not records:
            raise InputError(f"'{folder}' holds no results of palmrun.")
        jobs = [
            Job(name, folder / name, record["config"], record["overrides"], record)
            for name, record in records.items()
        ]
        keys = dict.fromkeys(key for job in jobs for key in job.override_values)
        commands = "\n".join(shlex.join(["palmrun", *job.overrides]) for job in jobs)
        module_folders = (single_run or {}).get("module_folders", ["."])
        return cls(folder, commands, list(keys), jobs, module_folders=module_folders)

    def _label_job(self, job: Job) -> Job:
        """Set the label of a job that `experiment.add` added. Return any other job unchanged."""
        added_names = (self.experiment or {}).get("added", ())
        if job.name not in added_names:
            return job
        variants = [
            other
            for other in self.jobs
            if other.name in added_names and other["algo"] == job["algo"]
        ]
        parts = [job["algo"]]
        for key in self.keys:
            if key.startswith("algo.") and len({repr(other[key]) for other in variants}) > 1:
                parts.append(f"{key.removeprefix('algo.')} = {job[key]}")
        return dataclasses.replace(job, label=", ".join(parts))

    @property
    def added(self) -> list[Job]:
        """The finished jobs of algorithms that are not the paper's."""
        return [job for job in self.done if job.label]

    @functools.cached_property
    def done(self) -> list[Job]:
        return [job for job in self.jobs if job.is_done]

    @property
    def is_quick(self) -> bool:
        return bool((self.experiment or {}).get("quick"))

    @property
    def changed_keys(self) -> list[str]:
        """The experiment's keys that the user replaced."""
        return [change.partition("=")[0] for change in (self.experiment or {}).get("changes", ())]

    @functools.cached_property
    def swept(self) -> list[str]:
        """The keys that take more than one value."""
        return [key for key in self.keys if len({repr(job.setting(key)) for job in self.jobs}) > 1]

    def select(self, dotted: Mapping[str, Any] | None = None, **settings: Any) -> list[Job]:
        """Return the paper's jobs that have these settings. A tuple lists the accepted values.

        Raises `MissingResultsError` if there are none, or if any of them has not finished.
        """
        accepted = {
            key: value if isinstance(value, tuple) else (value,)
            for key, value in {**(dotted or {}), **settings}.items()
        }
        jobs = [
            job
            for job in self.jobs
            if not job.label and all(job.setting(key) in values for key, values in accepted.items())
        ]
        if not jobs:
            filters = (f"{key}={','.join(map(str, values))}" for key, values in accepted.items())
            raise MissingResultsError(f"there is no job with {' '.join(filters)}")
        if unfinished := sum(not job.is_done for job in jobs):
            raise MissingResultsError(f"{unfinished} of its {len(jobs)} jobs have not finished")
        return jobs

    def summary_csv(self) -> bytes:
        """Return a row for each job that has a record: its keys, its outcome, its metrics."""
        columns = ["job", *self.keys, *OUTCOME_FIELDS]
        reserved = {*columns, "error"}
        rows = []
        errors = []
        for job in self.jobs:
            if not job.record:
                continue
            row: dict[str, Any] = {"job": job.name}
            row |= {key: job.setting(key) for key in self.keys}
            row |= {name: job[name] for name in OUTCOME_FIELDS}
            for name, value in job.record["metrics"].items():
                row[f"metrics.{name}" if name in reserved else name] = value
            rows.append(row)
            errors.append(job.record["error"])
        table = pd.DataFrame(rows, dtype=object) if rows else pd.DataFrame(columns=columns)
        table["error"] = errors
        return formats.as_csv(table)


def _read_job(folder: Path, name: str, spec: Mapping[str, Any], tuned_keys: Sequence[str]) -> Job:
    """Return the job that a manifest's entry describes, with its record if that is current."""
    record = read_job_record(folder / name, spec["fingerprint"])
    job = Job(
        name,
        folder / name,
        (record or spec)["config"],
        spec["overrides"],
        record,
        requested_config=spec["config"],
        input_hashes=spec.get("input_hashes", ()),
        tuned_keys=tuned_keys,
    )
    return _restore_automatic_values(job, spec["config"].get("problem"))


def _restore_automatic_values(job: Job, requested: object) -> Job:
    """Restore the `problem.*` overrides that were null or "auto" and that the run resolved.

    A record holds the resolved values, but a sweep's rows are grouped by the requested ones.
    """
    if not isinstance(requested, dict):
        return job
    keys = (key.removeprefix("problem.") for key in job.override_values)
    automatic = {key: requested[key] for key in keys if requested.get(key, "") in (None, "auto")}
    if not automatic:
        return job
    problem = job.config["problem"] | automatic
    return dataclasses.replace(job, config={**job.config, "problem": problem})


def _disambiguate_algorithms(jobs: list[Job]) -> list[Job]:
    """Name algorithms after their config files where several files give the same name."""
    files = [job.override_values.get("algo") for job in jobs]
    files_by_name: dict[str, set[str]] = {}
    for job, file in zip(jobs, files, strict=True):
        if file:
            files_by_name.setdefault(job.setting("algo"), set()).add(file)

    def rename(job: Job, file: str | None) -> Job:
        if not file or len(files_by_name[job.setting("algo")]) < 2:
            return job
        algo = {**job.config["algo"], "name": file}
        return dataclasses.replace(job, config={**job.config, "algo": algo})

    return list(map(rename, jobs, files))


def tabulate(jobs: list[Job], **columns: str) -> pd.DataFrame:
    """Return a row for each job. Each column is given by its key."""
    if not jobs:
        raise MissingResultsError("no job has finished")
    return pd.DataFrame([{name: job[key] for name, key in columns.items()} for job in jobs])


def select_first_seed(jobs: list[Job]) -> list[Job]:
    """Return the jobs that have the lowest seed."""
    lowest = min((job["seed"] for job in jobs), default=None)
    return [job for job in jobs if job["seed"] == lowest]
