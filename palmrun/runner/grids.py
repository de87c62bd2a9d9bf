"""Builds and expands the grids of overrides. A plain sweep has one, and an experiment several."""

import itertools
import shlex
from collections.abc import Iterator, Mapping
from typing import Any, cast

from hydra.core.config_loader import ConfigLoader
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import DictConfig

from palmrun import defaults
from palmrun.data.datasets import catalog
from palmrun.errors import InputError
from palmrun.runner.arguments import rewrite_for_hydra
from palmrun.runner.spec import override_key, to_container
from palmrun.runner.usage import list_options
from palmrun.tasks.registry import OVERRIDABLE_CONFIGS, known_keys

Grid = list[str]
MAX_SEEDS = 10**6


def is_custom_key(key: str) -> bool:
    """Whether no built-in problem or algorithm has this key."""
    return "." in key and key not in [*known_keys(), "dataset.name", "algo.base"]


def build_grids(
    master: DictConfig, given: Grid, loader: ConfigLoader
) -> tuple[list[Grid], list[Grid], Any]:
    """Return the grids, the grids of `experiment.add`, and the experiment's metadata, if any.

    Overrides `given` on the command line take precedence over those of the experiment.
    """
    if "experiment" not in master:
        return [given], [], None
    experiment = to_container(master.experiment, resolve=True)
    if "grids" not in experiment:
        raise InputError("The experiment.* keys need an experiment, as in experiment=bao_table2.")
    is_quick = bool(experiment.get("quick"))
    first_seed = experiment.get("first_seed", 0)
    if type(first_seed) is not int or first_seed < 0:
        raise InputError(
            f"experiment.first_seed={first_seed} is not valid: give a non-negative integer."
        )
    texts = experiment.get("quick_grids", experiment["grids"]) if is_quick else experiment["grids"]
    if not (is_quick or "dataset" in map(override_key, given)):
        extras = [text for text in experiment.get("if_present", ()) if _has_data(text)]
        texts = [*texts, *(f"{text} {extra}" for extra in extras for text in texts)]
    prefixes = [experiment.get("common"), experiment.get("quick_common") if is_quick else None]
    texts = [" ".join(filter(None, [*prefixes, text])) for text in texts]
    grids = [_shift_seeds(parse_grid(shlex.split(text)), first_seed, loader) for text in texts]

    added_algos = experiment.get("add") or []
    if isinstance(added_algos, str):
        added_algos = [added_algos]
    # A key that only an added algorithm can have must not change the paper's jobs.
    shared = [override for override in given if not (added_algos and _is_user_algo_key(override))]
    added_grids = []
    for grid in grids[: experiment.get("add_to")]:
        common = [override for override in grid if not override_key(override).startswith("algo")]
        added_grids += [[*common, *given, f"algo={name}"] for name in added_algos]

    metadata = {key: experiment.get(key) for key in ("name", "timed", "first_seed", "analysis")}
    metadata["title"] = _find_title(experiment)
    if "version" in experiment:
        metadata["version"] = experiment["version"]
    metadata["quick"] = is_quick
    metadata["changes"] = [override.lstrip("+") for override in shared]
    return [grid + shared for grid in grids], added_grids, metadata


def _find_title(experiment: Mapping[str, Any]) -> Any:
    """Return a built-in experiment's description, or else the name of the user's own."""
    name = experiment.get("name")
    file = f"experiment/{name}"
    if (
        file in OVERRIDABLE_CONFIGS
        and defaults.read(file)["experiment"]["grids"] != experiment["grids"]
    ):
        return name
    return list_options("experiment").get(str(name), name)


def parse_grid(arguments: list[str]) -> Grid:
    """Rewrite overrides for Hydra, as if they were typed after `-m`."""
    return rewrite_for_hydra(["-m", *arguments])[:-1]


def _is_user_algo_key(override: str) -> bool:
    key = override_key(override)
    return "algo." in key and is_custom_key(key)


def _has_data(text: str) -> bool:
    settings = dict(override.split("=") for override in text.split())
    return not catalog.is_missing(settings["dataset"])


def _shift_seeds(grid: Grid, offset: int, loader: ConfigLoader) -> Grid:
    """Add `offset` to each of the grid's seeds."""
    if not offset:
        return grid
    overrides = [override for override in grid if override_key(override) == "seed"]
    lines = expand_grid(overrides or ["seed=0"], loader, MAX_SEEDS)
    seeds = (offset + int(override.partition("=")[2]) for (override,) in lines)
    return [*grid, f"seed={','.join(map(str, seeds))}"]


def expand_grid(grid: Grid, loader: ConfigLoader, max_values: int) -> Iterator[tuple[str, ...]]:
    """Yield each combination of the values. A later override replaces an earlier one of its key.

    A key is cut off after `max_values + 1` values, so that the caller can detect the excess.
    """
    axes = {}
    for override in OverridesParser.create(config_loader=loader).parse_overrides(grid):
        key = override.get_key_element()
        if override.is_discrete_sweep():
            values = itertools.islice(override.sweep_string_iterator(), max_values + 1)
            axes[override_key(key)] = [f"{key}={value}" for value in values]
        elif override.is_sweep_override():
            raise InputError(
                f"{override_key(key)} needs a list of values or a range(), not an interval."
            )
        else:
            axes[override_key(key)] = [cast(str, override.input_line)]
    return itertools.product(*axes.values())
