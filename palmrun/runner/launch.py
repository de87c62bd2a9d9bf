"""The Hydra application: its task function, and short messages for Hydra's errors."""

import contextlib
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import hydra
from hydra._internal.hydra import Hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hydra_plugins.palmrun_sweeper import ResumingSweeper
from palmrun import paths
from palmrun.errors import InputError
from palmrun.runner import config_files, environment, invocation, supervisor, terminal
from palmrun.runner.arguments import FOLDER_KEYS, rewrite_for_hydra
from palmrun.runner.control import Caller
from palmrun.runner.merit import Merit, read_merit
from palmrun.runner.spec import JobSpec, build_spec, to_container
from palmrun.runner.store import describe_write_error
from palmrun.runner.usage import list_options
from palmrun.settings import unknown_name_error
from palmrun.tasks.registry import known_keys

GROUPS = ("problem", "algo", "dataset", "experiment")
BUILT_IN_ARGUMENT = re.compile(
    r"-m$|--multirun$|hydra\.(run|sweep)\.dir=|\+*(?!hydra|mode|experiment)[\w.]+="
)


def launch(arguments: Sequence[str]) -> int:
    """Run one job or a sweep, and return the exit code."""
    environment.configure()
    OmegaConf.register_new_resolver(
        "quick_prefix", lambda quick: "quick/" if quick else "", replace=True
    )
    OmegaConf.register_new_resolver("pid", os.getpid, replace=True, use_cache=True)
    Plugins.instance().register(ResumingSweeper)  # Hydra's scan misses an editable install
    config_files.install()
    caller = Caller.current()

    @hydra.main("pkg://palmrun.conf", "config", version_base="1.3")
    def application(config: DictConfig) -> Merit:
        return run_task(config, caller)

    os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, rather than print a traceback and exit with 1
    with contextlib.ExitStack() as cleanup:
        state = invocation.Invocation(arguments, caller, cleanup)
        invocation.current.set(state)
        cleanup.callback(setattr, sys, "argv", sys.argv)
        hydra_arguments = rewrite_for_hydra(arguments)
        sys.argv = [sys.argv[0], *hydra_arguments]  # Hydra reads its arguments only from here
        if not _may_set_mode(hydra_arguments):
            # Hydra would compose the whole config an extra time, only to read `hydra.mode`.
            cleanup.callback(setattr, Hydra, "get_mode", Hydra.get_mode)
            Hydra.get_mode = lambda *_, **__: None  # type: ignore[method-assign]
        try:
            application()
            if state.error:
                raise state.error
        except KeyboardInterrupt:
            if not state.control:
                raise
            terminal.print_error(f"Interrupted. To run the remaining jobs: {state.command}")
            state.code = 130
        except InputError:
            raise
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            if "No trials are completed" not in str(error):
                raise _explain_hydra_error(error) from None
            terminal.print_error("Every trial failed, so the search has no best setting.")
            state.code = 1
        except OSError as error:  # jobs catch their own errors, so this concerns the folder
            raise InputError(describe_write_error(error.filename, error)) from None
        state.report()
    return state.code


def _may_set_mode(arguments: Sequence[str]) -> bool:
    """Whether the config could set `hydra.mode`, as an experiment or a user's config file can."""
    return not all(BUILT_IN_ARGUMENT.match(argument) for argument in arguments)


def run_task(config: DictConfig, caller: Caller) -> Merit:
    """Run one job, and return its merit for the sweeper."""
    settings = HydraConfig.get()
    invoked = invocation.current.get(None)
    if invoked and invoked.error and "num" in settings.job:  # type: ignore[operator]
        raise invoked.error  # another sweeper has started jobs despite the error
    spec = build_spec(config, settings)
    if spec.in_sweep:
        record = supervisor.supervise(spec, caller, settings)
    else:
        state = invocation.current.get()
        terminal.show_notices()
        state.cleanup.callback(paths.origin.reset, paths.origin.set(caller.cwd))
        try:
            folder = state.claimed_folder()
            record = _run_single(spec, folder, caller)
        except InputError as error:
            state.error = error
            record = {}
        else:
            terminal.print_run(record, folder)
            state.code = invocation.EXIT_CODES.get(record["status"], 0)
    sweeper = to_container(settings.sweeper) if spec.in_sweep else {}
    return read_merit(record, spec.config.get("merit"), sweeper)


def _run_single(spec: JobSpec, folder: Path, caller: Caller) -> dict[str, Any]:
    if spec.time_limit:
        return supervisor.run_with_time_limit(spec, folder, caller)
    from palmrun.runner import job  # imported late, so that hydra.job.env_set applies to NumPy

    return job.run_job(spec, folder)


def _explain_hydra_error(error: Exception) -> InputError:
    text = str(error).strip()
    if isinstance(error, OverrideParseException):
        return InputError(
            f"Cannot read '{error.override.lstrip('+')}'. Write key=value, and put a value with "
            "special characters in quotes: key=\"'a (b)'\"."
        )
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group in GROUPS:
            return unknown_name_error(group, name, list_options(group))
        if name.startswith("submitit"):
            return InputError("That launcher needs the `slurm` extra: pip install '.[slurm]'.")
        if name == "optuna":
            return InputError("That sweeper needs the `optuna` extra: pip install '.[optuna]'.")
    if match := re.match(r"Could not override '([\w.]+)'", text):
        key = match[1]
        if key in ("stop", "limits", "output", "report", "tune"):
            return InputError(f"'{key}' is a group of keys. Set one, as in {key}.KEY=VALUE.")
        return unknown_name_error("key", key, [*GROUPS, *known_keys(), *FOLDER_KEYS])
    if "${problem}_${algo}" in text:
        return InputError(
            "A problem's config must start with the line '# @package _global_', and name an "
            "algorithm in its defaults, as in '- /algo: palm'."
        )
    if match := re.match(r"Ambiguous value for argument '\+*(.*)'", text):
        return InputError(f"'{match[1]}' lists several values. Add -m to run each of them.")
    return InputError(text.splitlines()[0] if text else f"{error.__cause__ or error!r}")
