"""The default values, which the library and the command line both read from `conf/`."""

import functools
import importlib.resources
from typing import Any

import yaml


@functools.cache
def read(name: str) -> dict[str, Any]:
    """Return the content of conf/NAME.yaml, which must not be changed, or {} if there is none."""
    file = importlib.resources.files("palmrun.conf") / f"{name}.yaml"
    return yaml.safe_load(file.read_text("utf-8")) if file.is_file() else {}


def algorithm_of(problem: str) -> str:
    """Return the name of a problem's default algorithm."""
    return read(f"problem/{problem}")["defaults"][0]["/algo"]


def of(problem: str, algo: str) -> dict[str, Any]:
    """Return the config that Hydra composes for this pair, but for the data set's own file."""
    config: dict[str, Any] = {"problem": {"name": problem}, "generated": {}}
    own = {"algo": {"name": algo} | read(f"algo/{algo}")}
    for layer in read("config"), own, read(f"problem/{problem}"), read(f"tuned/{problem}_{algo}"):
        for key, value in layer.items():
            config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    del config["defaults"], config["hydra"]
    return config
