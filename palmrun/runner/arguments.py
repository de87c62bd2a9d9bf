"""Rewrites a command line, as people type it, into one that Hydra reads as they meant it."""

import itertools
import re
from collections.abc import Sequence

from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.runner import terminal
from palmrun.tasks.registry import FILE_KEYS

FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
FLAGS_WITH_VALUE = (
    *("--cfg", "--package", "--config-path", "--config-name", "--config-dir", "--info"),
    *("-c", "-p", "-cp", "-cn", "-cd", "-i"),
)


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Return the overrides, made safe, then the flags: argparse allows none between overrides."""
    sweeping = any(each in arguments for each in ("-m", "--multirun", "hydra.mode=MULTIRUN"))
    sweeping |= any(each.startswith("experiment=") for each in arguments)
    flags, overrides = list[str](), list[str]()
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        is_flag = argument.startswith("-") or previous in FLAGS_WITH_VALUE
        (flags if is_flag else overrides).append(argument)
    return [_override(each, sweeping) for each in _completed(overrides)] + flags


def _completed(overrides: list[str]) -> list[str]:
    """Add what is implied: a path selects `dataset=file`, and one folder serves either mode."""
    given = {key.lstrip("+"): value for key, _, value in (o.partition("=") for o in overrides)}
    if given.get("dataset.path", "null") != "null":
        if given.get("dataset", "file") != "file":
            terminal.complain(f"dataset={given['dataset']} is ignored, as dataset.path is given.")
        overrides = [each for each in overrides if not each.startswith("dataset=")]
        overrides.append("dataset=file")
    for key, other in itertools.permutations(FOLDER_KEYS):
        if key in given and other not in given:
            overrides = [*overrides, f"{other}={given[key]}"]
    return overrides


def _override(argument: str, sweeping: bool) -> str:
    written, equals, value = argument.partition("=")
    if not equals and argument.startswith("~") and not _exists(argument):
        return argument  # Hydra's way to delete a key
    if not equals:
        hint = f"Did you mean dataset.path={argument}?" if _exists(argument) else "See --help."
        raise InputError(f"'{argument}' is not of the form key=value. {hint}")
    key = written.lstrip("+")
    if key in FILE_KEYS and value != "null":
        is_list = sweeping and not _exists(value) and value[:1] not in "'\""
        names = re.split(r",(?![^{]*\})", value) if is_list else [value]
        # An interpolation stays live, unless a file has that very name.
        value = ",".join(
            quoted_file(n) if _exists(n) or _is_quoted(n) else _quoted(n) for n in names
        )
    elif key in FOLDER_KEYS and not _is_quoted(value):
        value = _quoted(str(user_path(value)))  # interpolations such as ${now:%H} stay live
    # `++` takes any key, so that a wrong one reaches our own check and gets its nearest match.
    # An interval is for Optuna, whose results would show the prefix.
    if "." in key and not key.startswith(("hydra", "~")) and "interval(" not in value:
        written = f"++{key}"
    return f"{written}={value}"


def _exists(name: str) -> bool:
    try:
        return user_path(name).exists()
    except OSError:  # too long for a name
        return False


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def quoted_file(name: str) -> str:
    """Quote a name so that Hydra takes it as it is."""
    if _is_quoted(name) and not _exists(name):
        return name
    return _quoted(re.sub(r"(\\*)\$\{", r"\1\1\\${", name))


def _quoted(text: str) -> str:
    """In Hydra's quotes, only a quote and the backslashes just before one need escaping."""
    escaped = re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + (m[2] and "\\'"), text)
    return f"'{escaped}'"
