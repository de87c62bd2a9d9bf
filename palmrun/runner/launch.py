"""Hands a command line to Hydra, and turns Hydra's complaints into short ones."""

import os
import re
import sys
from collections.abc import Sequence

import hydra
from hydra.core.config_store import ConfigStore
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import OmegaConfBaseException

from palmrun.errors import InputError
from palmrun.runner import config, job
from palmrun.runner.arguments import FOLDER_KEYS, for_hydra
from palmrun.runner.registry import PROBLEMS
from palmrun.runner.sweep import SweepWatcher
from palmrun.runner.usage import options
from palmrun.settings import unknown

GROUPS = ("problem", "algo", "dataset")


def launch(arguments: Sequence[str]) -> int:
    """Run one job or a sweep, and return the exit code."""
    store = ConfigStore.instance()
    store.store("general", dict(config.General()))
    store.repo.pop("settings", None)
    # A job fills in its own defaults. Hydra, which copies the store, gets them only to print.
    if any(each.partition("=")[0] in ("--cfg", "-c") for each in arguments):
        for name, entry in PROBLEMS.items():
            for algo in entry.algorithms:
                node = config.defaults(entry, algo)
                store.store(f"{name}_{algo}", node, "settings", package="_global_")
    application = hydra.main("pkg://palmrun.conf", "config", version_base="1.3")(job.task)
    sys.argv = ["palmrun", *for_hydra(arguments)]
    _check_keys(sys.argv)
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, rather than print a traceback and exit with 1
    try:
        application()
    except job.Finished as finished:
        return finished.exit_code
    except KeyboardInterrupt:
        SweepWatcher.conclude()
        raise
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        raise _explained(error) from None
    except OSError as error:  # jobs catch their own, so this is Hydra making a folder
        raise InputError(job.cannot_write(error.filename, error)) from None
    return SweepWatcher.conclude()


def _known_keys() -> list[str]:
    every = [config.defaults(each, algo) for each in PROBLEMS.values() for algo in each.algorithms]
    keys = dict.fromkeys(key for defaults in every for key in config.dotted(defaults))
    return [*GROUPS, *keys, *FOLDER_KEYS]


def _check_keys(arguments: Sequence[str]) -> None:
    """Refuse a key that no job could have, so that a sweep does not fail once per job."""
    chosen = [each.partition("=")[2] for each in arguments if each.startswith("problem=")]
    is_users_own = any(name not in PROBLEMS for names in chosen for name in names.split(","))
    free = ("hydra", "problem.") if is_users_own else ("hydra",)
    for key in (each[2:].partition("=")[0] for each in arguments if each.startswith("++")):
        if not key.startswith(free) and not key.endswith(".name") and key not in _known_keys():
            raise unknown("key", key, _known_keys())


def _explained(error: Exception) -> InputError:
    text = str(error).strip()
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Cannot read '{error.override.lstrip('+')}'. Write key=value, and put a value with "
            "special characters in quotes: key=\"'a (b)'\"."
        )
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group in GROUPS:
            return unknown(group, name, options(group))
    if key := re.match(r"Could not override '([\w.]+)'", text):
        return unknown("key", key[1], _known_keys())
    if value := re.match(r"Ambiguous value for argument '\+*(.*)'", text):
        return InputError(f"'{value[1]}' lists several values. Add -m to run each of them.")
    return InputError(text.splitlines()[0] if text else f"{error.__cause__ or error!r}")
