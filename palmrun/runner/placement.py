"""Which folder each job of a sweep gets, given the results that are there already."""

import functools
import importlib
import itertools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from palmrun.report.results import is_finished, record_in, saved_records
from palmrun.runner import dependencies
from palmrun.runner.hashing import content_hash
from palmrun.runner.spec import JobSpec
from palmrun.runner.store import ResultFolder


def numbered(specs: list[JobSpec], folder: Path) -> dict[str, JobSpec]:
    """Give each job a numbered folder. A finished job keeps its own.

    Any other gets the lowest free number from its place in the list. A folder is not free while it
    holds the finished result of settings that this sweep lacks.
    """
    records = saved_records(folder)
    finished = {name: each for name, each in records.items() if is_finished(each, folder / name)}
    homes = {each.get("fingerprint"): name for name, each in reversed(finished.items())}
    taken = {homes[spec.fingerprint] for spec in specs if spec.fingerprint in homes}
    settings = {spec.settings_hash for spec in specs}
    lines = {tuple(spec.overrides) for spec in specs}

    def is_outdated(record: Mapping[str, Any]) -> bool:
        if "settings_hash" in record:
            return record["settings_hash"] in settings
        return tuple(record.get("overrides", ())) in lines  # an earlier release wrote it

    taken |= {name for name, record in finished.items() if not is_outdated(record)}
    names = {}
    for number, spec in enumerate(specs):
        if spec.fingerprint in homes:
            names[number] = homes[spec.fingerprint]
        elif str(number) not in taken:
            names[number] = str(number)
    taken |= {*names.values()}
    spare = (name for name in map(str, itertools.count()) if name not in taken)
    return {names.get(number) or next(spare): spec for number, spec in enumerate(specs)}


def retire_stale(jobs: Mapping[str, JobSpec], folder: Path) -> None:
    """Move aside each result that has its job's fingerprint, but read a file that has changed."""
    importlib.invalidate_caches()
    hashed = functools.cache(content_hash)
    for name, spec in jobs.items():
        record = record_in(folder / name, spec.fingerprint) if spec.own_modules else None
        if record and not dependencies.are_unchanged(record, spec.module_folders, hashed):
            ResultFolder(folder / name).retire_result()
