"""From a sweep's config to its list of jobs, each with a folder and a fingerprint."""

import functools
import itertools
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, open_dict

from palmrun.errors import InputError
from palmrun.limits import Limits
from palmrun.problems.registry import known_keys
from palmrun.report.results import is_finished, saved_records
from palmrun.runner.arguments import for_hydra
from palmrun.runner.fingerprints import check_data, content_hash, fingerprinted
from palmrun.runner.spec import JobSpec, key_of, plain, spec_of
from palmrun.runner.usage import options
from palmrun.settings import parse, unknown

USUAL_SUBDIR = "${hydra.job.num}"


@dataclass(frozen=True)
class Plan:
    """A sweep's jobs by subfolder, with the overrides from which Hydra composes each."""

    jobs: dict[str, JobSpec]
    lines: dict[str, tuple[str, ...]]
    experiment: dict[str, Any] | None


def make(master: DictConfig, loader: ConfigLoader, folder: Path) -> Plan:
    """Compose every job. One that has finished keeps its folder, wherever it is in the list."""
    params = plain(master.hydra.sweeper)["params"] or {}
    given = for_hydra(["-m", *(f"{key}={values}" for key, values in params.items())])[:-1]
    given += [each for each in plain(master.hydra.overrides.task) if key_of(each) != "experiment"]
    given = [each for each in given if not key_of(each).startswith("experiment.")]
    grids, added, experiment = _grids(master, given)
    most = parse(Limits, plain(master.limits, resolve=True), "limits.").jobs
    every = (line for grid in grids + added for line in _expand(grid, loader, most))
    if len(lines := list(itertools.islice(every, most + 1))) > most:
        raise InputError(f"The sweep has over {most} jobs. If that is meant, raise limits.jobs.")
    lines = list(dict.fromkeys(lines))
    hashed, wished = functools.cache(content_hash), []
    for number, line in enumerate(lines):
        config = loader.load_sweep_config(master, list(line))
        with open_dict(config):
            config.hydra.job.id = config.hydra.job.num = number
        HydraConfig.instance().set_config(config)
        wished.append((str(config.hydra.sweep.subdir), spec_of(config, config.hydra)))
    HydraConfig.instance().set_config(master)
    _check_keys([spec for _, spec in wished])
    wished = [(name, fingerprinted(spec, hashed)) for name, spec in wished]
    if experiment:
        experiment["notes"] = check_data([spec for _, spec in wished], hashed)
    is_numbered = plain(master.hydra.sweep)["subdir"] == USUAL_SUBDIR
    jobs = _placed(wished, folder) if is_numbered else dict(wished)
    if len(jobs) < len(wished):
        raise InputError("hydra.sweep.subdir gives several jobs the same folder.")
    by_job = dict(zip(jobs, lines, strict=True))
    if experiment:
        papers = {line for grid in grids for line in _expand(grid, loader, most)}
        experiment["added"] = [name for name, line in by_job.items() if line not in papers]
    return Plan(jobs, by_job, experiment)


def _check_keys(specs: list[JobSpec]) -> None:
    """Refuse a key that no job could have, or a typo would fail once for each job. One that may be
    meant for a user's algorithm is taken from the built-in ones."""
    has_own = any(spec.own_modules for spec in specs)
    for spec in specs:
        for key in (key for key in map(key_of, spec.overrides) if _is_new(key)):
            if not has_own:
                raise unknown("key", key, known_keys())
            if key.startswith("algo.") and "build" not in spec.config["algo"]:
                spec.config["algo"].pop(key.removeprefix("algo."), None)


def _is_new(key: str) -> bool:
    return "." in key and key not in [*known_keys(), "dataset.name"]


def _grids(master: DictConfig, given: list[str]) -> tuple[list[list[str]], list[list[str]], Any]:
    """An experiment is several grids, whose keys the command line can replace. Return those, the
    same with the added algorithms in place of the paper's, and what the report needs to know."""
    if "experiment" not in master:
        return [given], [], None
    experiment = plain(master.experiment, resolve=True)
    if "grids" not in experiment:
        raise InputError("That key needs an experiment, as in experiment=bao_table2.")
    is_quick = bool(experiment.get("quick"))
    texts = experiment.get("quick_grids", experiment["grids"]) if is_quick else experiment["grids"]
    grids = [for_hydra(["-m", *shlex.split(text)])[:-1] for text in texts]
    names = [add] if isinstance(add := experiment.get("add") or [], str) else add
    own = [each for each in given if names and "algo." in key_of(each) and _is_new(key_of(each))]
    shared = [each for each in given if each not in own]
    common = [[each for each in grid if not key_of(each).startswith("algo")] for grid in grids]
    added = [[*grid, *given, f"algo={name}"] for grid in common for name in names]
    about = {key: experiment.get(key) for key in ("name", "timed")}
    about["title"] = options("experiment").get(about["name"], about["name"])
    about |= {"quick": is_quick, "changes": [each.lstrip("+") for each in shared]}
    return [grid + shared for grid in grids], added, about


def _expand(grid: list[str], loader: ConfigLoader, most: int) -> Iterator[tuple[str, ...]]:
    """Yield each combination of the values. A later override replaces an earlier one of its key."""
    axes = {}
    for override in OverridesParser.create(config_loader=loader).parse_overrides(grid):
        key = override.get_key_element()
        if override.is_discrete_sweep():
            values = itertools.islice(override.sweep_string_iterator(), most + 1)
            axes[key_of(key)] = [f"{key}={value}" for value in values]
        elif override.is_sweep_override():
            raise InputError(f"{key_of(key)} needs a list of values or a range(), not an interval.")
        else:
            axes[key_of(key)] = [cast(str, override.input_line)]
    return itertools.product(*axes.values())


def _placed(wished: list[tuple[str, JobSpec]], folder: Path) -> dict[str, JobSpec]:
    done: dict[str | None, list[str]] = {}
    for name, record in saved_records(folder).items():
        if is_finished(record, folder / name):
            done.setdefault(record.get("fingerprint"), []).append(name)
    homes = [(done.get(spec.fingerprint) or [""]).pop(0) for _, spec in wished]
    taken = {*homes, *(name for (name, _), home in zip(wished, homes, strict=True) if not home)}
    spare = (name for name in map(str, itertools.count()) if name not in taken)
    occupied = {*homes}
    return {
        home or (next(spare) if name in occupied else name): spec
        for (name, spec), home in zip(wished, homes, strict=True)
    }
