"""Turns a sweep's config into its list of jobs, each with a folder and a fingerprint."""

import dataclasses
import functools
import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig

from palmrun.errors import InputError
from palmrun.limits import Limits
from palmrun.runner import hashing, placement
from palmrun.runner.composition import DEFAULT_SUBDIR, Composer
from palmrun.runner.fingerprints import add_fingerprint, check_data
from palmrun.runner.grids import build_grids, expand_grid, parse_grid
from palmrun.runner.spec import JobSpec, is_job_override, override_key, to_container
from palmrun.runner.swept_keys import drop_inapplicable_keys
from palmrun.settings import parse_settings

Line: TypeAlias = tuple[str, ...]
"""The overrides from which Hydra composes one job."""


@dataclass(frozen=True)
class Plan:
    """A sweep's jobs by subfolder, with the line of each."""

    jobs: dict[str, JobSpec]
    lines: dict[str, Line]
    experiment: dict[str, Any] | None
    composer: Composer = field(repr=False)

    names: dict[Line, str] = field(default_factory=dict)
    """The job's name for every requested line. Lines with identical settings share one job."""


def plan_sweep(
    master: DictConfig, loader: ConfigLoader, folder: Path, tuned: Mapping[Line, Line] | None = None
) -> Plan:
    """Plan the sweep that the command describes, or with `tuned` lines in place of its own."""
    params = to_container(master.hydra.sweeper)["params"] or {}
    given = parse_grid([f"{key}={values}" for key, values in params.items()])
    task_overrides = to_container(master.hydra.overrides.task)
    given += [override for override in task_overrides if override_key(override) != "experiment"]
    given = [override for override in given if not override_key(override).startswith("experiment.")]
    grids, added_grids, experiment = build_grids(
        master, list(filter(is_job_override, given)), loader
    )

    max_jobs = _parse_limits(master).jobs
    expanded = (
        line for grid in grids + added_grids for line in expand_grid(grid, loader, max_jobs)
    )
    requested = list(itertools.islice(expanded, max_jobs + 1))
    _check_job_count(len(requested), max_jobs)
    lines = {line: line for line in requested} if tuned is None else tuned
    is_numbered = to_container(master.hydra.sweep)["subdir"] == DEFAULT_SUBDIR
    plan = plan_lines(list(lines.values()), master, loader, folder, is_numbered)

    if experiment:
        hash_of = functools.cache(hashing.content_hash)
        experiment["notes"] = check_data(list(plan.jobs.values()), hash_of)
        experiment["changes"] += [
            override.lstrip("+") for override in given if override_key(override).startswith("tune.")
        ]
        paper_lines = {
            lines.get(line) for grid in grids for line in expand_grid(grid, loader, max_jobs)
        }
        experiment["added"] = [name for name, line in plan.lines.items() if line not in paper_lines]
    return dataclasses.replace(plan, experiment=experiment)


def _parse_limits(master: DictConfig) -> Limits:
    return parse_settings(Limits, to_container(master.limits, resolve=True), "limits.")


def _check_job_count(count: int, max_jobs: int) -> None:
    if count > max_jobs:
        raise InputError(
            f"The sweep has more than {max_jobs} jobs. To allow it, raise limits.jobs."
        )


def plan_lines(
    lines: list[Line], master: DictConfig, loader: ConfigLoader, folder: Path, is_numbered: bool
) -> Plan:
    """Compose one job for each distinct setting. A finished job keeps its folder."""
    limits = _parse_limits(master)
    _check_job_count(len(lines), limits.jobs)
    composer = Composer(master, loader)
    composed = [composer.compose_job(line, number) for number, line in enumerate(lines)]
    subdirs, composed_specs = zip(*composed, strict=True)
    HydraConfig.instance().set_config(master)

    hash_of = functools.cache(hashing.content_hash)
    code = hashing.code_hash(hashing.numerical_sources())
    filtered_specs = drop_inapplicable_keys(list(composed_specs), limits.seconds)
    specs = [add_fingerprint(spec, hash_of, code) for spec in filtered_specs]
    first_indices: dict[str | None, int] = {}
    for number, spec in enumerate(specs):
        first_indices.setdefault(spec.fingerprint, number)
    if is_numbered:
        jobs = placement.assign_folders(
            [specs[number] for number in first_indices.values()], folder
        )
    else:
        jobs = {subdirs[number]: specs[number] for number in first_indices.values()}
    if len(jobs) < len(first_indices):
        raise InputError("hydra.sweep.subdir gives several jobs the same folder.")
    folders = {spec.fingerprint: name for name, spec in jobs.items()}
    return Plan(
        jobs,
        {name: lines[first_indices[spec.fingerprint]] for name, spec in jobs.items()},
        None,
        composer,
        {line: folders[spec.fingerprint] for line, spec in zip(lines, specs, strict=True)},
    )
