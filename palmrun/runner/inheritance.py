"""Gives a user's variant of a built-in problem or algorithm the defaults of its base.

Hydra selects defaults by file name. A user's file that only changes a built-in's values has
another name, so it would miss the built-in's tuned values and budgets.
"""

import itertools
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf

from palmrun import defaults
from palmrun.tasks.registry import (
    ALGORITHMS,
    OVERRIDABLE_CONFIGS,
    dotted_keys,
    is_reserved,
    problem_key,
)

GROUPS = ("problem", "algo", "stop")


def drop_inherited_values(config: dict[str, Any], hydra: Any, override_keys: set[str]) -> None:
    """Remove values that came from palmrun's files and may not be this pair's defaults.

    Validation later fills in the defaults for the actual problem and algorithm.
    """
    if not all(isinstance(config.get(group), dict) for group in GROUPS):
        return
    problem_file = str(hydra.runtime.choices.get("problem"))
    algo_file = str(hydra.runtime.choices.get("algo"))
    algo = config["algo"]
    algo.setdefault("name", algo_file)
    folders = [source.path for source in hydra.runtime.config_sources if source.schema == "file"]
    lineage = _find_lineage(algo_file, folders)
    parents = [name for name in lineage[1:] if _is_built_in(name, folders)]
    if parents and "build" not in algo and not is_reserved(str(algo["name"])):
        algo.setdefault("base", parents[0])  # a built-in algorithm under the user's name for it
    problem = problem_key(config["problem"])
    base = str(algo["name"] if "build" in algo else algo.get("base", algo["name"]))
    if config["problem"].get("name") == problem_file and base == algo_file:
        return

    user_keys = set(override_keys)
    for name in (hydra.job.config_name, f"problem/{problem_file}"):
        for content in _read_user_configs(name, folders):
            user_keys.update(dotted_keys(content))
    for name in lineage:
        for content in _read_user_configs(f"algo/{name}", folders):
            user_keys.update(dotted_keys(content), dotted_keys({"algo": content}))
    is_own_function = "build" in algo and not is_reserved(base)
    base_defaults = {} if is_own_function else defaults.read(f"algo/{base}")
    default_configs = (
        defaults.compose_config(
            "" if _is_shadowed(f"problem/{problem_file}", folders) else problem_file,
            "" if _is_shadowed(f"algo/{algo_file}", folders) else algo_file,
        ),
        defaults.compose_config(problem, "") | {"algo": base_defaults},
    )
    for group, inherited in itertools.product(GROUPS, default_configs):
        for key in inherited[group].keys() & config[group].keys() - {"name"}:
            if config[group][key] == inherited[group][key] and f"{group}.{key}" not in user_keys:
                del config[group][key]


def _is_shadowed(name: str, folders: list[str]) -> bool:
    """Whether a user's config file takes the place of the built-in one of this name."""
    return name in OVERRIDABLE_CONFIGS and bool(_read_user_configs(name, folders))


def _is_built_in(algo: str, folders: list[str]) -> bool:
    return algo in ALGORITHMS and not _is_shadowed(f"algo/{algo}", folders)


def _read_user_configs(name: str, folders: list[str]) -> list[Any]:
    """Return the content of each of the user's config files that has this name."""
    paths = (Path(folder, f"{name.removesuffix('.yaml')}.yaml") for folder in folders)
    return [OmegaConf.to_container(OmegaConf.load(path)) for path in paths if path.is_file()]


def _find_lineage(algo: str, folders: list[str]) -> list[str]:
    """Return an algorithm's file, and those that it inherits from through its `defaults`."""
    names = [algo]
    for name in names:
        if is_reserved(name):
            continue
        for content in _read_user_configs(f"algo/{name}", folders):
            for entry in content.get("defaults") or ():
                reference = next(iter(entry.values())) if isinstance(entry, dict) else entry
                parent = str(reference).partition("@")[0].rpartition("/")[2].removesuffix(".yaml")
                if parent not in names:
                    names.append(parent)
    return names
