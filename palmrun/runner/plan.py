"""From a sweep's config to its list of jobs, each with a folder and a fingerprint."""

import functools
import itertools
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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
from palmrun.runner.spec import JobSpec, key_of, plain
from palmrun.runner.swept_keys import without_foreign_keys
from palmrun.settings import parse


@dataclass(frozen=True)
class Plan:
    """A sweep's jobs by subfolder, with the overrides from which Hydra composes each."""

    jobs: dict[str, JobSpec]
    lines: dict[str, tuple[str, ...]]
    experiment: dict[str, Any] | None
    composer: Composer = field(repr=False)


def make(master: DictConfig, loader: ConfigLoader, folder: Path) -> Plan:
    """Compose every job, with identical settings once. One that has finished keeps its folder."""
    params = plain(master.hydra.sweeper)["params"] or {}
    given = for_hydra(["-m", *(f"{key}={values}" for key, values in params.items())])[:-1]
    given += [each for each in plain(master.hydra.overrides.task) if key_of(each) != "experiment"]
    given = [each for each in given if not key_of(each).startswith("experiment.")]
    grids, added, experiment = grids_of(master, given, loader)
    limits = parse(Limits, plain(master.limits, resolve=True), "limits.")
    most = limits.jobs
    every = (line for grid in grids + added for line in expand(grid, loader, most))
    if len(lines := list(itertools.islice(every, most + 1))) > most:
        raise InputError(f"The sweep has over {most} jobs. If that is meant, raise limits.jobs.")
    lines = list(dict.fromkeys(lines))
    composer = Composer(master, loader)
    subdirs, specs = zip(*(composer.job(line, k) for k, line in enumerate(lines)), strict=True)
    HydraConfig.instance().set_config(master)

    hashed = functools.cache(hashing.content_hash)
    code = hashing.code_hash(hashing.numerical_sources())
    distinct: dict[str | None, tuple[str, tuple[str, ...], JobSpec]] = {}
    own_keys = without_foreign_keys(list(specs), limits.seconds)
    for subdir, line, spec in zip(subdirs, lines, own_keys, strict=True):
        spec = fingerprinted(spec, hashed, code)
        distinct.setdefault(spec.fingerprint, (subdir, line, spec))
    subdirs, kept, specs = zip(*distinct.values(), strict=True)
    if experiment:
        experiment["notes"] = check_data(list(specs), hashed)

    if plain(master.hydra.sweep)["subdir"] == USUAL_SUBDIR:
        jobs = placement.numbered(list(specs), folder)
    else:
        jobs = dict(zip(subdirs, specs, strict=True))
    if len(jobs) < len(specs):
        raise InputError("hydra.sweep.subdir gives several jobs the same folder.")
    by_job = dict(zip(jobs, kept, strict=True))
    if experiment:
        papers = {line for grid in grids for line in expand(grid, loader, most)}
        experiment["added"] = [name for name, line in by_job.items() if line not in papers]
    return Plan(jobs, by_job, experiment, composer)
