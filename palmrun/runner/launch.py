"""Hands a command line to Hydra, and turns Hydra's complaints into short ones."""

import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmrun.errors import InputError
from palmrun.runner import config, job, plan, sweep, terminal
from palmrun.runner.arguments import FOLDER_KEYS, for_hydra
from palmrun.runner.store import claimed
from palmrun.runner.usage import options
from palmrun.settings import unknown

GROUPS = ("problem", "algo", "dataset", "experiment")


class _Composed(BaseException):
    """Carries the config out of Hydra. It is no Exception, which Hydra would catch."""

    def __init__(self, config: DictConfig, is_sweep: bool) -> None:
        self.config, self.is_sweep = config, is_sweep
        self.loader = GlobalHydra.instance().config_loader()


class TakeOver(Callback):
    """Hydra composes the config and lends its launchers. Running is left to palmrun, since Hydra's
    sweeper can neither resume nor outlive a job."""

    def on_run_start(self, config: DictConfig, **kwargs: Any) -> None:
        raise _Composed(config, is_sweep=False)

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        raise _Composed(config, is_sweep=True)


def launch(arguments: Sequence[str]) -> int:
    """Run one job or a sweep, and return the exit code."""
    _register_resolvers()
    application = hydra.main("pkg://palmrun.conf", "config", version_base="1.3")(_never_called)
    sys.argv = ["palmrun", *for_hydra(arguments)]
    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, rather than print a traceback and exit with 1
    try:
        try:
            application()
            return 0  # it has only printed something
        except _Composed as composed:
            master, loader, is_sweep = composed.config, composed.loader, composed.is_sweep
        HydraConfig.instance().set_config(master)
        if is_sweep:
            return sweep.run(plan.make(master, loader, arguments), master, loader)
        return _run_one(master)
    except InputError:
        raise
    except (HydraException, OmegaConfBaseException, ValueError) as error:
        raise _explained(error) from None
    except OSError as error:  # jobs catch their own, so this is about the folder
        raise InputError(job.cannot_write(error.filename, error)) from None


def _never_called(_: DictConfig) -> None:
    raise InputError("A root config must list palmrun's own, `config`, among its defaults.")


def _run_one(master: DictConfig) -> int:
    terminal.show_notices()
    folder = Path(master.hydra.run.dir).absolute()
    with claimed(folder):
        record = job.carry_out(plan.order_of(master), folder)
    terminal.report_run(record, folder)
    return job.EXIT_CODES.get(record["status"], 0)


def _register_resolvers() -> None:
    OmegaConf.register_new_resolver(
        "quick_prefix", lambda quick: "quick/" * bool(quick), replace=True
    )
    OmegaConf.register_new_resolver("pid", os.getpid, replace=True, use_cache=True)


def _known_keys() -> list[str]:
    return [*GROUPS, *config.known_keys(), "experiment.quick", *FOLDER_KEYS]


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
        if name.startswith("submitit"):
            return InputError("That launcher needs the `slurm` extra: pip install '.[slurm]'.")
    if key := re.match(r"Could not override '([\w.]+)'", text):
        if key[1] in ("stop", "limits"):
            return InputError(f"'{key[1]}' is a group of keys. Set one, as in {key[1]}.KEY=VALUE.")
        return unknown("key", key[1], _known_keys())
    if "${problem}_${algo}" in text:
        return InputError(
            "A problem's config must start with the line '# @package _global_', and name an "
            "algorithm in its defaults, as in '- /algo: palm'."
        )
    if value := re.match(r"Ambiguous value for argument '\+*(.*)'", text):
        return InputError(f"'{value[1]}' lists several values. Add -m to run each of them.")
    return InputError(text.splitlines()[0] if text else f"{error.__cause__ or error!r}")
