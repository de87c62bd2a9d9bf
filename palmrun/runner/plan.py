"""From a sweep's config to its list of jobs, each with a folder and a fingerprint."""

import dataclasses
import functools
import itertools
import os
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, cast

from hydra.core.config_loader import ConfigLoader
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.limits import Limits
from palmrun.report.results import is_finished, saved_records
from palmrun.runner.arguments import for_hydra
from palmrun.runner.config import known_keys
from palmrun.runner.fingerprints import check_data, content_hash, fingerprinted
from palmrun.runner.job import Order
from palmrun.runner.usage import options
from palmrun.settings import parse, unknown

USUAL_SUBDIR = "${hydra.job.num}"


@dataclass(frozen=True)
class Plan:
    """A sweep, as its folder's sweep.json describes it."""

    folder: Path
    command: str

    keys: list[str]
    """Those that were given a value."""

    jobs: dict[str, Order]
    """By subfolder."""

    experiment: dict[str, Any] | None

    def manifest(self) -> dict[str, Any]:
        jobs = {name: dataclasses.asdict(order) for name, order in self.jobs.items()}
        return {
            "command": self.command,
            "keys": self.keys,
            "experiment": self.experiment,
            "jobs": jobs,
        }


def order_of(config: DictConfig) -> Order:
    """Return the job that a composed config describes."""
    sources, error = config.hydra.runtime.config_sources, None
    folders = [*(os.path.relpath(each.path) for each in sources if each.schema == "file"), "."]
    overrides = [each.lstrip("+") for each in _plain(config.hydra.overrides.task)]
    own = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    try:
        values = _plain(own, resolve=True)
    except OmegaConfBaseException as failure:
        values = _plain(own)
        error = f"{failure.full_key}: {str(failure).splitlines()[0]}"
    _name_and_tune(values, dict(config.hydra.runtime.choices), [*map(_key, overrides)])
    return Order(values, overrides, folders, error=error)


def _name_and_tune(config: dict[str, Any], files: dict[str, str], given: list[str]) -> None:
    """Complete a config whose files are the user's own.

    An algorithm with no name has its file's. And Hydra picks a file of `conf/tuned` by the names of
    the other files, so it misses one that only gives a built-in problem or algorithm other values.
    """
    if not all(isinstance(config.get(group), dict) for group in ("problem", "algo", "stop")):
        return
    problem, algo = (
        config["problem"].get("name"),
        config["algo"].setdefault("name", files.get("algo")),
    )
    if (problem, algo) != (files.get("problem"), files.get("algo")):
        plain = defaults.of(str(problem), "") | {"algo": defaults.read(f"algo/{algo}")}
        for group, tuned in defaults.read(f"tuned/{problem}_{algo}").items():
            for key in tuned.keys() & plain[group].keys() & config[group].keys():
                if config[group][key] == plain[group][key] and f"{group}.{key}" not in given:
                    config[group][key] = tuned[key]


def _plain(node: Any, *, resolve: bool = False) -> Any:
    return OmegaConf.to_container(node, resolve=resolve)


def make(master: DictConfig, loader: ConfigLoader, arguments: Sequence[str]) -> Plan:
    """Compose every job. One that has finished keeps its folder, wherever it is in the list."""
    folder = Path(master.hydra.sweep.dir).absolute()
    given = [f"{k}={v}" for k, v in (master.hydra.sweeper.get("params") or {}).items()]
    given += [each for each in _plain(master.hydra.overrides.task) if _key(each) != "experiment"]
    given = [each for each in given if not _key(each).startswith("experiment.")]
    grids, experiment = _grids(master, given)
    most = parse(Limits, _plain(master.limits, resolve=True), "limits.").jobs
    every = (line for grid in grids for line in _expand(grid, loader, most))
    if len(lines := list(itertools.islice(every, most + 1))) > most:
        raise InputError(f"The sweep has over {most} jobs. If that is meant, raise limits.jobs.")
    lines = list(dict.fromkeys(lines))
    hashed, wished = functools.cache(content_hash), []
    for number, line in enumerate(lines):
        config = loader.load_sweep_config(master, list(line))
        with open_dict(config):
            config.hydra.job.id = config.hydra.job.num = number
        HydraConfig.instance().set_config(config)
        wished.append((str(config.hydra.sweep.subdir), fingerprinted(order_of(config), hashed)))
    HydraConfig.instance().set_config(master)
    if experiment:
        experiment["notes"] = check_data([order for _, order in wished], hashed)
    keys = dict.fromkeys(_key(each) for line in lines for each in line)
    if not any(order.own_modules for _, order in wished):  # or a typo would fail once for each job
        for key in (
            key for key in keys if "." in key and key not in [*known_keys(), "dataset.name"]
        ):
            raise unknown("key", key, known_keys())
    is_numbered = _plain(master.hydra.sweep)["subdir"] == USUAL_SUBDIR
    jobs = _placed(wished, folder) if is_numbered else dict(wished)
    if len(jobs) < len(wished):
        raise InputError("hydra.sweep.subdir gives several jobs the same folder.")
    return Plan(folder, _command(arguments, folder), list(keys), jobs, experiment)


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _grids(master: DictConfig, given: list[str]) -> tuple[list[list[str]], dict[str, Any] | None]:
    """An experiment is several grids, whose keys the command line can replace."""
    if "experiment" not in master:
        return [given], None
    experiment = _plain(master.experiment, resolve=True)
    if "grids" not in experiment:
        raise InputError("experiment.quick needs an experiment, as in experiment=bao_table2.")
    is_quick = bool(experiment.get("quick"))
    texts = experiment.get("quick_grids", experiment["grids"]) if is_quick else experiment["grids"]
    grids = [for_hydra(["-m", *shlex.split(text)])[:-1] + given for text in texts]
    about = {key: experiment.get(key) for key in ("name", "timed")}
    about["title"] = options("experiment").get(about["name"], about["name"])
    return grids, about | {"quick": is_quick, "changes": [each.lstrip("+") for each in given]}


def _expand(grid: list[str], loader: ConfigLoader, most: int) -> Iterator[tuple[str, ...]]:
    """Yield each combination of the values. A later override replaces an earlier one of its key."""
    axes = {}
    for override in OverridesParser.create(config_loader=loader).parse_overrides(grid):
        key = override.get_key_element()
        if override.is_discrete_sweep():
            values = itertools.islice(override.sweep_string_iterator(), most + 1)
            axes[_key(key)] = [f"{key}={value}" for value in values]
        elif override.is_sweep_override():
            raise InputError(f"{_key(key)} needs a list of values or a range(), not an interval.")
        else:
            axes[_key(key)] = [cast(str, override.input_line)]
    return itertools.product(*axes.values())


def _placed(wished: list[tuple[str, Order]], folder: Path) -> dict[str, Order]:
    done: dict[str | None, list[str]] = {}
    for name, record in saved_records(folder).items():
        if is_finished(record, folder / name):
            done.setdefault(record.get("fingerprint"), []).append(name)
    homes = [(done.get(order.fingerprint) or [""]).pop(0) for _, order in wished]
    taken = {*homes, *(name for (name, _), home in zip(wished, homes, strict=True) if not home)}
    spare = (name for name in map(str, itertools.count()) if name not in taken)
    occupied = {*homes}
    return {
        home or (next(spare) if name in occupied else name): order
        for (name, order), home in zip(wished, homes, strict=True)
    }


def _command(arguments: Sequence[str], folder: Path) -> str:
    """Return the command that repeats the sweep, or resumes it."""
    kept = [each for each in arguments if _key(each) not in ("hydra.sweep.dir", "hydra.run.dir")]
    place = folder.relative_to(Path.cwd()) if folder.is_relative_to(Path.cwd()) else folder
    return shlex.join(["palmrun", *kept, f"hydra.sweep.dir={place}"])
