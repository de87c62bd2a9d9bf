"""Assigns a folder to each job of a sweep, taking existing results into account."""

import functools
import importlib
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from palmrun.report.results import is_finished, read_job_record, read_saved_records
from palmrun.runner import dependencies
from palmrun.runner.hashing import content_hash
from palmrun.runner.spec import JobSpec
from palmrun.runner.store import ResultFolder


def assign_folders(specs: list[JobSpec], folder: Path) -> dict[str, JobSpec]:
    """Give each job a numbered folder. A finished job keeps its own.

    Any other job gets its index in the list if that folder is free, and otherwise the lowest free
    number. A folder is not free while it holds a finished result of settings not in this sweep.
    """
    records = read_saved_records(folder)
    finished = {
        name: record for name, record in records.items() if is_finished(record, folder / name)
    }
    finished_folders = {
        record.get("fingerprint"): name for name, record in reversed(finished.items())
    }
    taken = {
        finished_folders[spec.fingerprint] for spec in specs if spec.fingerprint in finished_folders
    }
    settings = {spec.settings_hash for spec in specs}
    lines = {tuple(spec.overrides) for spec in specs}

    def is_outdated(record: Mapping[str, Any]) -> bool:
        if "settings_hash" in record:
            return record["settings_hash"] in settings
        return tuple(record.get("overrides", ())) in lines  # an earlier release wrote it

    taken |= {name for name, record in finished.items() if not is_outdated(record)}
    names = {}
    for number, spec in enumerate(specs):
        if spec.fingerprint in finished_folders:
            names[number] = finished_folders[spec.fingerprint]
        elif str(number) not in taken:
            names[number] = str(number)
    taken |= {*names.values()}
    free_names = (name for name in map(str, itertools.count()) if name not in taken)
    jobs = {}
    for number, spec in enumerate(specs):
        name = names[number] if number in names else next(free_names)
        jobs[name] = spec
    return jobs


def move_stale_results(jobs: Mapping[str, JobSpec], folder: Path) -> None:
    """Move aside each result that has its job's fingerprint, but read a file that has changed."""
    importlib.invalidate_caches()
    hash_of = functools.cache(content_hash)
    for name, spec in jobs.items():
        record = read_job_record(folder / name, spec.fingerprint) if spec.user_modules else None
        if record and not dependencies.are_unchanged(record, spec.module_folders, hash_of):
            ResultFolder(folder / name).move_result_aside()
