"""The Hydra application: its task function, and short forms of Hydra's complaints."""

import contextlib
import math
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hydra_plugins.palmrun_sweeper import ResumingSweeper
from palmrun import paths
from palmrun.core.stop import Status
from palmrun.errors import InputError
from palmrun.report.results import FINISHED
from palmrun.runner import config_files, environment, invocation, supervisor, terminal
from palmrun.runner.arguments import FOLDER_KEYS, for_hydra
from palmrun.runner.control import Caller
from palmrun.runner.spec import JobSpec, spec_of
from palmrun.runner.store import cannot_write
from palmrun.runner.usage import options
from palmrun.settings import unknown
from palmrun.tasks.registry import known_keys

GROUPS = ("problem", "algo", "dataset", "experiment")


def launch(arguments: Sequence[str]) -> int:
    """Run one job or a sweep, and return the exit code."""
    environment.adapt()
    OmegaConf.register_new_resolver(
        "quick_prefix", lambda quick: "quick/" * bool(quick), replace=True
    )
    OmegaConf.register_new_resolver("pid", os.getpid, replace=True, use_cache=True)
    Plugins.instance().register(ResumingSweeper)  # Hydra's scan misses an editable install
    config_files.install()
    caller = Caller.here()

    @hydra.main("pkg://palmrun.conf", "config", version_base="1.3")
    def application(config: DictConfig) -> float:
        return task(config, caller)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, rather than print a traceback and exit with 1
    with contextlib.ExitStack() as cleanup:
        invocation.current.set(own := invocation.Invocation(arguments, caller, cleanup))
        cleanup.callback(setattr, sys, "argv", sys.argv)
        sys.argv = [sys.argv[0], *for_hydra(arguments)]  # Hydra takes its arguments in no other way
        try:
            application()
            if own.error:
                raise own.error
        except KeyboardInterrupt:
            if not own.control:
                raise
            terminal.complain(f"Interrupted. To run the rest: {own.command}")
            own.code = 130
        except InputError:
            raise
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            raise _explained(error) from None
        except OSError as error:  # jobs catch their own, so this is about the folder
            raise InputError(cannot_write(error.filename, error)) from None
        own.report()
    return own.code


def task(config: DictConfig, caller: Caller) -> float:
    """Run one job, and return the figure that `merit` names. A job that fails gets the worst."""
    settings = HydraConfig.get()
    if (invoked := invocation.current.get(None)) and invoked.error and "num" in settings.job:  # type: ignore[operator]
        raise invoked.error  # another sweeper has gone ahead
    spec = spec_of(config, settings)
    if spec.in_sweep:
        record = supervisor.supervise(spec, caller, settings)
    else:
        own = invocation.current.get()
        terminal.show_notices()
        own.cleanup.callback(paths.origin.reset, paths.origin.set(caller.cwd))
        try:
            folder = own.claimed_folder()
            record = _run_single(spec, folder, caller)
        except InputError as error:
            own.error, record = error, {}
        else:
            terminal.report_run(record, folder)
            own.code = invocation.EXIT_CODES.get(record["status"], 0)
    if record.get("status") in FINISHED and record["status"] != Status.DIVERGED:
        figures = record | record["metrics"]
        if isinstance(merit := figures.get(str(spec.config.get("merit"))), int | float):
            return merit
    return -math.inf if "maximize" in str(settings.sweeper.get("direction")) else math.inf


def _run_single(spec: JobSpec, folder: Path, caller: Caller) -> dict[str, Any]:
    if spec.time_limit:
        return supervisor.run_limited(spec, folder, caller)
    from palmrun.runner import job  # NumPy loads only now, so that hydra.job.env_set reaches it

    return job.run_job(spec, folder)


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
        if name == "optuna":
            return InputError("That sweeper needs the `optuna` extra: pip install '.[optuna]'.")
    if key := re.match(r"Could not override '([\w.]+)'", text):
        if key[1] in ("stop", "limits", "report", "tune"):
            return InputError(f"'{key[1]}' is a group of keys. Set one, as in {key[1]}.KEY=VALUE.")
        return unknown("key", key[1], [*GROUPS, *known_keys(), *FOLDER_KEYS])
    if "${problem}_${algo}" in text:
        return InputError(
            "A problem's config must start with the line '# @package _global_', and name an "
            "algorithm in its defaults, as in '- /algo: palm'."
        )
    if value := re.match(r"Ambiguous value for argument '\+*(.*)'", text):
        return InputError(f"'{value[1]}' lists several values. Add -m to run each of them.")
    return InputError(text.splitlines()[0] if text else f"{error.__cause__ or error!r}")
