"""Rewrites the user's command line so that Hydra parses it as intended."""

import itertools
import re
from collections.abc import Sequence

from palmrun import defaults
from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.runner import terminal
from palmrun.tasks.registry import FILE_KEYS, PROBLEMS

FOLDER_KEYS = ("hydra.run.dir", "hydra.sweep.dir")
CONFIG_FLAG = re.compile(r"--config-|-c[dpn]")
FLAGS_WITH_VALUE = (
    *("--cfg", "--package", "--config-path", "--config-name", "--config-dir", "--info"),
    *("-c", "-p", "-cp", "-cn", "-cd", "-i"),
)


def rewrite_for_hydra(arguments: Sequence[str]) -> list[str]:
    """Return the quoted overrides, then the flags: argparse allows no flag between overrides."""
    is_sweep = any(
        argument in ("-m", "--multirun", "hydra.mode=MULTIRUN")
        or argument.startswith("experiment=")
        for argument in arguments
    )
    flags = []
    overrides = []
    for previous, argument in zip(["", *arguments], arguments, strict=False):
        if argument.startswith("-") or previous in FLAGS_WITH_VALUE:
            flags.append(argument)
        else:
            overrides.append(argument)
    overrides = _add_implied_overrides(overrides)
    existing = _find_existing_keys(overrides, has_own_configs=any(map(CONFIG_FLAG.match, flags)))
    return [_rewrite_override(override, is_sweep, existing) for override in overrides] + flags


def _find_existing_keys(overrides: list[str], *, has_own_configs: bool) -> set[str]:
    """Return the keys that are certain to be in the config of every job."""
    existing = set(defaults.describe_keys("config"))
    given = dict(override.partition("=")[::2] for override in overrides)
    if has_own_configs or "experiment" in given or "problem" not in given:
        return existing
    problems = given["problem"].split(",")
    if not all(problem in PROBLEMS for problem in problems):
        return existing
    algos = (
        given["algo"].split(",") if "algo" in given else map(defaults.default_algorithm, problems)
    )
    for group, names in ("problem", problems), ("algo", algos):
        existing |= set.intersection(*(set(defaults.describe_keys(f"{group}/{n}")) for n in names))
    return existing


def _add_implied_overrides(overrides: list[str]) -> list[str]:
    """A path implies `dataset=file`, and either folder key implies the other."""
    parts = (override.partition("=") for override in overrides)
    given = {key.lstrip("+"): value for key, _, value in parts}
    if given.get("dataset.path", "null") != "null":
        if given.get("dataset", "file") != "file":
            terminal.print_error(
                f"dataset={given['dataset']} is ignored, as dataset.path is given."
            )
        overrides = [override for override in overrides if not override.startswith("dataset=")]
        overrides.append("dataset=file")
    for key, other in itertools.permutations(FOLDER_KEYS):
        if key in given and other not in given:
            overrides = [*overrides, f"{other}={given[key]}"]
    return overrides


def _rewrite_override(argument: str, is_sweep: bool, existing: set[str]) -> str:
    prefixed_key, equals, value = argument.partition("=")
    if not equals and argument.startswith("~") and not _exists(argument):
        return argument  # Hydra's syntax for deleting a key
    if not equals:
        hint = f"Did you mean dataset.path={argument}?" if _exists(argument) else "See --help."
        raise InputError(f"'{argument}' is not of the form key=value. {hint}")
    key = prefixed_key.lstrip("+")
    if key in FILE_KEYS and value != "null":
        is_list = is_sweep and not _exists(value) and value[:1] not in "'\""
        names = re.split(r",(?![^{]*\})", value) if is_list else [value]
        # An interpolation is resolved, unless a file has that literal name.
        value = ",".join(
            quote_file_name(name) if _exists(name) or _is_quoted(name) else _quote(name)
            for name in names
        )
    elif key in FOLDER_KEYS and not _is_quoted(value):
        value = _quote(str(user_path(value)))  # interpolations such as ${now:%H} still work
    # `++` accepts any key, so a misspelt one reaches palmrun's check, which suggests a correction.
    # It is added only where it may be needed, since it shows in folder names and Optuna's results.
    may_be_new = key not in existing and "interval(" not in value
    if "." in key and not key.startswith(("hydra", "~")) and may_be_new:
        prefixed_key = f"++{key}"
    return f"{prefixed_key}={value}"


def _exists(name: str) -> bool:
    try:
        return user_path(name).exists()
    except OSError:  # the name is too long
        return False


def _is_quoted(value: str) -> bool:
    return len(value) > 1 and value[0] == value[-1] and value[0] in "'\""


def quote_file_name(name: str) -> str:
    """Quote a file name so that Hydra reads it literally, without interpolation."""
    if _is_quoted(name) and not _exists(name):
        return name
    return _quote(re.sub(r"(\\*)\$\{", r"\1\1\\${", name))


def _quote(text: str) -> str:
    """In Hydra's quotes, only a quote and the backslashes just before one need escaping."""

    def escape(match: re.Match[str]) -> str:
        backslashes, quote = match.groups()
        return backslashes * 2 + ("\\'" if quote else "")

    escaped = re.sub(r"(\\*)('|\Z)", escape, text)
    return f"'{escaped}'"
