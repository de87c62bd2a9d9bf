"""A sweep as its folder holds it, finished or not."""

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
from palmrun.report.results import FINISHED, FORMAT, MANIFEST, MERGED, record_in, saved_records

OUTCOME = ("status", "iterations", "objective", "stationarity", "seconds", "solver_seconds")
SEED_KEYS = ("seed", "data_seed")
CORE_COLUMNS = ("iteration", "seconds", "objective")


class MissingError(LookupError):
    """The sweep lacks the finished jobs that a figure or a claim needs."""


@dataclass(frozen=True)
class Job:
    name: str
    folder: Path
    config: Mapping[str, Any]
    overrides: list[str]

    record: dict[str, Any] | None
    """None if it has not run."""

    label: str | None = None
    """Set if `experiment.add` brought it: its algorithm, with those of its keys that are swept."""

    asked: Mapping[str, Any] | None = None
    """The config as its sweep gave it, with the values that the run works out still open."""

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
        return self.record is not None and self.record["status"] in FINISHED

    def __getitem__(self, key: str) -> Any:
        """Look up a field of the record, a metric or a dotted key. A group gives its name."""
        if key == "algo" and self.label:
            return self.label
        if key == "solver_seconds" and self.record and key not in self.record:
            return self._last_time()
        if self.record and key not in self.config:
            for source in (self.record, self.record["metrics"]):
                if key in source:
                    return source[key]
        return self.setting(key)

    def _last_time(self) -> float | None:
        """Return the trace's last time, for a record that is older than `solver_seconds`."""
        seconds = self.columns().get("seconds")
        return None if seconds is None else float(seconds[-1])

    def setting(self, key: str) -> Any:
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
    def _read_columns(self) -> dict[str, Array]:
        return {}

    @functools.cached_property
    def _header(self) -> set[str]:
        file = self.folder / "trace.csv"
        if not (self.record and file.is_file()):
            return set()
        with file.open(encoding="utf-8-sig", newline="") as lines:
            return {*next(csv.reader(lines), ())}

    def columns(self, *names: str) -> dict[str, Array]:
        """Return the `CORE_COLUMNS` and those of `names` that the trace has.

        Only these are read and kept, so that thousands of traces fit in memory.
        """
        known = self._read_columns
        if wanted := ({*CORE_COLUMNS, *names} & self._header) - known.keys():
            table = pd.read_csv(self.folder / "trace.csv", usecols=list(wanted))
            known |= {name: values.to_numpy() for name, values in table.items()}
        return dict(known)

    def column(self, name: str) -> pd.Series:
        """Return a column of the trace that not every job has."""
        if name not in self.trace:
            raise MissingError(f"job {self.name} recorded no {name}")
        return self.trace[name]

    def array(self, name: str) -> Array:
        with np.load(self.folder / "solution.npz", allow_pickle=False) as arrays:
            if name not in arrays:
                raise MissingError(f"job {self.name} saved no {name}")
            return arrays[name]


@dataclass(frozen=True)
class Sweep:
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
        places = list({folder.resolve(): folder for folder in folders}.items())
        sweeps = [cls.read(folder) for _, folder in places]
        if len(sweeps) == 1:
            return sweeps[0]
        names = [place.name for place, _ in places]
        if len({*names}) < len(names):
            common = os.path.commonpath([place for place, _ in places])
            names = [place.relative_to(common).as_posix() for place, _ in places]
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
            return cls._merged(folder)
        sweep = cls._planned(folder) if (folder / MANIFEST).exists() else cls._found(folder)
        if any(job.record and job.record["format"] != FORMAT for job in sweep.jobs):
            raise InputError(f"'{folder}' was written by a newer palmrun. Upgrade to read it.")
        return sweep

    @classmethod
    def _merged(cls, folder: Path) -> "Sweep":
        try:
            listed = json.loads((folder / MERGED).read_bytes())
            sweep = cls.of([folder / name for name in listed["folders"]])
            return dataclasses.replace(sweep, folder=folder, report=listed["report"])
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(f"'{folder / MERGED}' is damaged ({error!r}).") from None

    @classmethod
    def _planned(cls, folder: Path) -> "Sweep":
        try:
            plan, jobs = json.loads((folder / MANIFEST).read_bytes()), []
            tuned_keys = (plan.get("tuning") or {}).get("keys", ())
            for name, order in plan["jobs"].items():
                record = record_in(folder / name, order["fingerprint"])
                job = Job(
                    name, folder / name, (record or order)["config"], order["overrides"], record
                )
                job = dataclasses.replace(
                    job, input_hashes=order.get("input_hashes", ()), tuned_keys=tuned_keys
                )
                jobs.append(_as_asked(job, order["config"]))
            jobs = _named_apart(jobs)
            folders = [order["module_folders"] for order in plan["jobs"].values()]
            sweep = cls(
                folder,
                plan["command"],
                plan["keys"],
                jobs,
                plan["experiment"],
                report=plan.get("report") or {},
                tuning=plan.get("tuning"),
                cwd=(folder / plan["cwd"]).resolve() if "cwd" in plan else None,
                module_folders=folders[0] if folders else ["."],
            )
            return dataclasses.replace(sweep, jobs=[sweep._labelled(job) for job in jobs])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"'{folder / MANIFEST}' is damaged ({error!r}). Remove it, and try again."
            ) from None

    @classmethod
    def _found(cls, folder: Path) -> "Sweep":
        own = record_in(folder)
        records = {".": own} if own else saved_records(folder)
        if not records:
            raise InputError(f"'{folder}' holds no results of palmrun.")
        jobs = [Job(k, folder / k, r["config"], r["overrides"], r) for k, r in records.items()]
        keys = dict.fromkeys(each.partition("=")[0] for job in jobs for each in job.overrides)
        commands = (shlex.join(["palmrun", *job.overrides]) for job in jobs)
        folders = (own or {}).get("module_folders", ["."])
        return cls(folder, "\n".join(commands), list(keys), jobs, module_folders=folders)

    def _labelled(self, job: Job) -> Job:
        names = (self.experiment or {}).get("added", ())
        if job.name not in names:
            return job
        added = [each for each in self.jobs if each.name in names and each["algo"] == job["algo"]]
        keys = [
            k for k in self.keys if k.startswith("algo.") and len({repr(j[k]) for j in added}) > 1
        ]
        values = (f"{key.removeprefix('algo.')} = {job[key]}" for key in keys)
        return dataclasses.replace(job, label=", ".join([job["algo"], *values]))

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
        return [each.partition("=")[0] for each in (self.experiment or {}).get("changes", ())]

    @functools.cached_property
    def swept(self) -> list[str]:
        """The keys that take more than one value."""
        return [key for key in self.keys if len({repr(job.setting(key)) for job in self.jobs}) > 1]

    def select(self, wanted: Mapping[str, Any] | None = None, **more: Any) -> list[Job]:
        """Return the paper's jobs with these settings, all done. A tuple lists choices."""
        wanted = {
            k: v if isinstance(v, tuple) else (v,) for k, v in {**(wanted or {}), **more}.items()
        }
        jobs = [job for job in self.jobs if all(job.setting(k) in v for k, v in wanted.items())]
        jobs = [job for job in jobs if not job.label]
        if not jobs:
            about = " ".join(
                f"{key}={','.join(map(str, values))}" for key, values in wanted.items()
            )
            raise MissingError(f"there is no job with {about}")
        if unfinished := sum(not job.is_done for job in jobs):
            raise MissingError(f"{unfinished} of its {len(jobs)} jobs have not finished")
        return jobs

    def summary_csv(self) -> bytes:
        """Return a row for each job that has a record: its keys, its outcome, its metrics."""
        records = [(job, job.record) for job in self.jobs if job.record]
        rows = [
            {"job": job.name}
            | {key: job.setting(key) for key in self.keys}
            | {name: job[name] for name in OUTCOME}
            | {
                k if k not in (*OUTCOME, *self.keys, "job", "error") else f"metrics.{k}": v
                for k, v in record["metrics"].items()
            }
            for job, record in records
        ]
        table = (
            pd.DataFrame(rows, dtype=object)
            if rows
            else pd.DataFrame(columns=["job", *self.keys, *OUTCOME])
        )
        table["error"] = [record["error"] for _, record in records]
        return formats.as_csv(table)


def _as_asked(job: Job, asked: Mapping[str, Any]) -> Job:
    """A record holds the values that were used, but a sweep's rows go by those that were given."""
    keys = (each.partition("=")[0].removeprefix("problem.") for each in job.overrides)
    given = asked["problem"] if isinstance(asked.get("problem"), dict) else {}
    left_open = {key: given[key] for key in keys if given.get(key, "") in (None, "auto")}
    config = (
        {**job.config, "problem": job.config["problem"] | left_open} if left_open else job.config
    )
    return dataclasses.replace(job, config=config, asked=asked)


def _named_apart(jobs: list[Job]) -> list[Job]:
    """Name methods after their files where several files give one name, or they would merge."""
    files = [dict(each.partition("=")[::2] for each in job.overrides).get("algo") for job in jobs]
    by_name: dict[str, set[str]] = {}
    for job, file in zip(jobs, files, strict=True):
        by_name.setdefault(job.setting("algo"), set()).update([file] if file else [])

    def renamed(job: Job, file: str | None) -> Job:
        if not file or len(by_name[job.setting("algo")]) < 2:
            return job
        algo = {**job.config["algo"], "name": file}
        return dataclasses.replace(job, config={**job.config, "algo": algo})

    return list(map(renamed, jobs, files))


def tabulate(jobs: list[Job], **columns: str) -> pd.DataFrame:
    """Return a row for each job. Each column is given by its key."""
    if not jobs:
        raise MissingError("no job has finished")
    return pd.DataFrame([{name: job[key] for name, key in columns.items()} for job in jobs])


def first_seed(jobs: list[Job]) -> list[Job]:
    """Return the jobs that share the least seed."""
    least = min((job["seed"] for job in jobs), default=None)
    return [job for job in jobs if job["seed"] == least]
