"""The default values, which the library and the command line both read from `conf/`."""

import functools
import importlib.resources
import re
from typing import Any, NamedTuple

import yaml

# Captures the indent, key, value and comment. A comment may continue on more deeply indented lines.
_KEY_PATTERN = r"^( {2}|)(\w+):(?: +([^#\n]*?))? *(?:# (.*(?:\n\1 +# .*)*))?$"


class Key(NamedTuple):
    """A key's default value, as written in its file, and the comment that describes it."""

    default: str
    meaning: str


def _read_text(name: str) -> str:
    file = importlib.resources.files("palmrun.conf") / f"{name}.yaml"
    return file.read_text("utf-8") if file.is_file() else ""


@functools.cache
def read(name: str) -> dict[str, Any]:
    """Return the content of conf/NAME.yaml, or {} if it is missing. Do not modify the result."""
    return yaml.load(_read_text(name), getattr(yaml, "CSafeLoader", yaml.SafeLoader)) or {}


def read_summary(name: str) -> str:
    """Return the comment that opens conf/NAME.yaml."""
    lines = (line for line in _read_text(name).splitlines() if "@package" not in line)
    return next(lines, "").removeprefix("# ")


def describe_keys(name: str) -> dict[str, Key]:
    """Return the keys of conf/NAME.yaml, by the dotted names used on the command line."""
    text = _read_text(name)
    is_global = "@package _global_" in text or "/" not in name
    group = "" if is_global else name.partition("/")[0] + "."
    keys = {}
    section = ""
    for indent, key, default, comment in re.findall(_KEY_PATTERN, text, re.MULTILINE):
        if not indent:
            section = "" if default else f"{key}."
        if default and key != "name" and section not in ("defaults.", "hydra."):
            keys[group + section + key] = Key(default, re.sub(r"\n +# ", " ", comment))
    return keys


def default_algorithm(problem: str) -> str:
    """Return the name of a problem's default algorithm."""
    return read(f"problem/{problem}")["defaults"][0]["/algo"]


def compose_config(problem: str, algo: str) -> dict[str, Any]:
    """Return the config that Hydra composes for this pair, without the data set's file."""
    config: dict[str, Any] = {"problem": {"name": problem}, "generated": {}}
    layers = (
        read("config"),
        {"algo": {"name": algo} | read(f"algo/{algo}")},
        read(f"problem/{problem}"),
        read(f"tuned/{problem}_{algo}"),
    )
    for layer in layers:
        for key, value in layer.items():
            config[key] = config.get(key, {}) | value if isinstance(value, dict) else value
    del config["defaults"], config["hydra"]
    return config
