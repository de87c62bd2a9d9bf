"""Rewrites a command line, as people type it, into one that Hydra reads as they meant it."""

import re
from collections.abc import Sequence
from pathlib import Path

from palmrun.errors import InputError

FILE_KEYS = ("dataset.path", "problem.init")
FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
FLAGS_WITH_VALUE = (
    *("--cfg", "--package", "--config-path", "--config-name", "--config-dir", "--info"),
    *("-c", "-p", "-cp", "-cn", "-cd", "-i"),
)


def for_hydra(arguments: Sequence[str]) -> list[str]:
    """Return the overrides, made safe, then the flags: argparse allows none between overrides."""
    sweeping = any(each in arguments for each in ("-m", "--multirun", "hydra.mode=MULTIRUN"))
    flags, overrides = [], []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") or previous in FLAGS_WITH_VALUE:
            flags.append(argument)
        else:
            overrides.append(_override(argument, sweeping))
    return overrides + flags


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
        value = ",".join(map(_quoted_file, value.split(",") if is_list else [value]))
    elif key in FOLDER_KEYS and not _is_quoted(value):
        value = _quoted(value)  # interpolations such as ${now:%H} stay live
    # `++` takes any key, so that a wrong one reaches our own check and gets its nearest match.
    if "." in key and not key.startswith(("hydra", "~")):
        written = f"++{key}"
    return f"{written}={value}"


def _exists(name: str) -> bool:
    try:
        return Path(name).expanduser().exists()
    except (OSError, RuntimeError):  # too long for a name, or no such home folder
        return False


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def _quoted_file(name: str) -> str:
    if _is_quoted(name) and not _exists(name):
        return name
    return _quoted(re.sub(r"(\\*)\$\{", r"\1\1\\${", name))


def _quoted(text: str) -> str:
    """In Hydra's quotes, only a quote and the backslashes just before one need escaping."""
    escaped = re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + (m[2] and "\\'"), text)
    return f"'{escaped}'"
