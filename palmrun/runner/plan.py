"""From a sweep's config to its list of jobs, each with a folder and a fingerprint."""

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
from palmrun.runner.arguments import for_hydra
from palmrun.runner.composing import USUAL_SUBDIR, Composer
from palmrun.runner.fingerprints import check_data, fingerprinted
from palmrun.runner.grids import expand, grids_of
from palmrun.runner.spec import JobSpec, is_for_jobs, key_of, plain
from palmrun.runner.swept_keys import without_foreign_keys
from palmrun.settings import parse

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
    """The job of every line that was asked for. Lines with identical settings share one."""


def make(
    master: DictConfig, loader: ConfigLoader, folder: Path, tuned: Mapping[Line, Line] | None = None
) -> Plan:
    """Plan the sweep that the command describes, or with `tuned` lines in place of its own."""
    params = plain(master.hydra.sweeper)["params"] or {}
    given = for_hydra(["-m", *(f"{key}={values}" for key, values in params.items())])[:-1]
    given += [each for each in plain(master.hydra.overrides.task) if key_of(each) != "experiment"]
    given = [each for each in given if not key_of(each).startswith("experiment.")]
    grids, added, experiment = grids_of(master, list(filter(is_for_jobs, given)), loader)
    most = _limits(master).jobs
    every = (line for grid in grids + added for line in expand(grid, loader, most))
    listed = list(itertools.islice(every, most + 1))
    _check_count(len(listed), most)
    lines = {line: line for line in listed} if tuned is None else tuned
    is_numbered = plain(master.hydra.sweep)["subdir"] == USUAL_SUBDIR
    plan = of_lines(list(lines.values()), master, loader, folder, is_numbered)
    if experiment:
        experiment["notes"] = check_data(
            list(plan.jobs.values()), functools.cache(hashing.content_hash)
        )
        experiment["changes"] += [
            each.lstrip("+") for each in given if key_of(each).startswith("tune.")
        ]
        own = (line for grid in grids for line in expand(grid, loader, most))
        papers = {lines.get(line) for line in own}
        experiment["added"] = [name for name, line in plan.lines.items() if line not in papers]
    return dataclasses.replace(plan, experiment=experiment)


def _limits(master: DictConfig) -> Limits:
    return parse(Limits, plain(master.limits, resolve=True), "limits.")


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise InputError(f"The sweep has over {most} jobs. If that is meant, raise limits.jobs.")


def of_lines(
    lines: list[Line], master: DictConfig, loader: ConfigLoader, folder: Path, is_numbered: bool
) -> Plan:
    """Compose every job, with identical settings once. One that has finished keeps its folder."""
    limits = _limits(master)
    _check_count(len(lines), limits.jobs)
    composer = Composer(master, loader)
    subdirs, specs = zip(*(composer.job(line, k) for k, line in enumerate(lines)), strict=True)
    HydraConfig.instance().set_config(master)

    hashed = functools.cache(hashing.content_hash)
    code = hashing.code_hash(hashing.numerical_sources())
    own_keys = without_foreign_keys(list(specs), limits.seconds)
    every = [fingerprinted(spec, hashed, code) for spec in own_keys]
    firsts: dict[str | None, int] = {}
    for number, spec in enumerate(every):
        firsts.setdefault(spec.fingerprint, number)
    if is_numbered:
        jobs = placement.numbered([every[number] for number in firsts.values()], folder)
    else:
        jobs = {subdirs[number]: every[number] for number in firsts.values()}
    if len(jobs) < len(firsts):
        raise InputError("hydra.sweep.subdir gives several jobs the same folder.")
    homes = {spec.fingerprint: name for name, spec in jobs.items()}
    return Plan(
        jobs,
        {name: lines[firsts[spec.fingerprint]] for name, spec in jobs.items()},
        None,
        composer,
        {line: homes[spec.fingerprint] for line, spec in zip(lines, every, strict=True)},
    )
