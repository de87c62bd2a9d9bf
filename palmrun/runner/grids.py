"""A sweep's grids of overrides, of which an experiment has several."""

import itertools
import shlex
from collections.abc import Iterator
from typing import Any, cast

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from palmrun.data.datasets import catalog
from palmrun.errors import InputError
from palmrun.runner.arguments import for_hydra
from palmrun.runner.spec import key_of, plain
from palmrun.runner.usage import options
from palmrun.tasks.registry import known_keys

Grid = list[str]
MOST_SEEDS = 10**6


def is_new(key: str) -> bool:
    """Whether no built-in problem or algorithm has this key."""
    return "." in key and key not in [*known_keys(), "dataset.name", "algo.base"]


def grids_of(
    master: DictConfig, given: Grid, loader: ConfigLoader
) -> tuple[list[Grid], list[Grid], Any]:
    """Return the grids, the same with the added algorithms in place of the paper's, and what the
    report needs to know of an experiment. The command line replaces an experiment's keys."""
    if "experiment" not in master:
        return [given], [], None
    experiment = plain(master.experiment, resolve=True)
    if "grids" not in experiment:
        raise InputError("That key needs an experiment, as in experiment=bao_table2.")
    is_quick, first = bool(experiment.get("quick")), experiment.get("first_seed", 0)
    if type(first) is not int or first < 0:
        raise InputError(f"experiment.first_seed={first} is not valid: give a whole number from 0.")
    texts = experiment.get("quick_grids", experiment["grids"]) if is_quick else experiment["grids"]
    if not (is_quick or "dataset" in map(key_of, given)):
        extras = [each for each in experiment.get("if_present", ()) if _has_data(each)]
        texts = [*texts, *(f"{text} {extra}" for extra in extras for text in texts)]
    grids = [_reseeded(for_hydra(["-m", *shlex.split(text)])[:-1], first, loader) for text in texts]
    names = [add] if isinstance(add := experiment.get("add") or [], str) else add
    own = [each for each in given if names and "algo." in key_of(each) and is_new(key_of(each))]
    shared = [each for each in given if each not in own]
    joined = grids[: experiment.get("add_to")]
    common = [[each for each in grid if not key_of(each).startswith("algo")] for grid in joined]
    added = [[*grid, *given, f"algo={name}"] for grid in common for name in names]
    about = {key: experiment.get(key) for key in ("name", "timed", "first_seed", "analysis")}
    about["title"] = options("experiment").get(about["name"], about["name"])
    about |= {"quick": is_quick, "changes": [each.lstrip("+") for each in shared]}
    return [grid + shared for grid in grids], added, about


def _has_data(text: str) -> bool:
    return not catalog.is_missing(dict(each.split("=") for each in text.split())["dataset"])


def _reseeded(grid: Grid, first: int, loader: ConfigLoader) -> Grid:
    """Count the grid's seeds from `first`."""
    if not first:
        return grid
    listed = [each for each in grid if key_of(each) == "seed"] or ["seed=0"]
    seeds = (first + int(line.partition("=")[2]) for (line,) in expand(listed, loader, MOST_SEEDS))
    return [*grid, f"seed={','.join(map(str, seeds))}"]


def expand(grid: list[str], loader: ConfigLoader, most: int) -> Iterator[tuple[str, ...]]:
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
