"""One job, from its config to its result folder."""

import contextlib
import importlib
import os
import tempfile
import traceback
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from palmrun.core.stop import Status
from palmrun.errors import InputError, MismatchError
from palmrun.runner import terminal
from palmrun.runner.config import check
from palmrun.runner.registry import PROBLEMS, USERS_OWN
from palmrun.runner.store import ResultFolder

EXIT_CODES = {Status.DIVERGED: 1, Status.FAILED: 1, Status.INTERRUPTED: 130}


class Finished(BaseException):
    """Carries a single run's exit code past Hydra, which drops what a task returns."""

    def __init__(self, exit_code: int) -> None:
        self.exit_code = exit_code


def task(config: DictConfig) -> None:
    """Run the job that Hydra composed. In a sweep, a failure is recorded and ends only this job."""
    terminal.show_notices()
    hydra = HydraConfig.get()
    in_sweep = hydra.mode == RunMode.MULTIRUN
    folder = ResultFolder(Path(hydra.runtime.output_dir))
    overrides = [
        each.lstrip("+") for each in cast(Any, OmegaConf.to_container(hydra.overrides.task))
    ]
    record = _blank_record(_plain(config, resolve=False), overrides)
    lines: list[str] = []
    interrupted = False
    os.chdir(hydra.runtime.cwd)  # users' paths are relative to it, even under hydra.job.chdir
    try:
        _execute(config, folder, record, lines, in_sweep)
    except KeyboardInterrupt:
        if record["status"] is None:
            raise
        interrupted = True
        record["warnings"].append("drawing was interrupted, so some figures are missing")
    except InputError as error:
        if not in_sweep:
            terminal.complain(str(error))
            raise Finished(2) from None
        status = Status.SKIPPED if isinstance(error, MismatchError) else Status.FAILED
        record |= {"status": status, "error": str(error)}
    except Exception as error:
        record |= {"status": Status.FAILED, "error": f"{type(error).__name__}: {error}"}
        with contextlib.suppress(OSError):
            folder.write("error.txt", traceback.format_exc().encode(errors="backslashreplace"))
    finally:
        # Refused, or interrupted with nothing to save: leave no empty folder of our own making.
        if record["status"] is None and "hydra.run.dir" not in str(hydra.overrides.hydra):
            with contextlib.suppress(OSError):
                folder.path.rmdir()
    try:
        folder.finish(record)
    except OSError as error:
        record |= {"status": Status.FAILED, "error": cannot_write(folder.path, error)}

    if in_sweep:
        terminal.report_job(hydra.job.num, record, lines)
    else:
        terminal.report_run(record, lines, folder.path)
    if interrupted or record["status"] == Status.INTERRUPTED:
        raise KeyboardInterrupt
    if not in_sweep:
        raise Finished(EXIT_CODES.get(record["status"], 0))


def cannot_write(folder: Path | str | None, error: OSError) -> str:
    """Say that results cannot go to a folder."""
    return (
        f"Cannot write results to '{folder}': {error.strerror}. "
        "Choose another folder with hydra.run.dir (hydra.sweep.dir with -m)."
    )


def _execute(
    config: DictConfig,
    folder: ResultFolder,
    record: dict[str, Any],
    lines: list[str],
    in_sweep: bool,
) -> None:
    """Check, run and save the job, filling in `record` and the `lines` for the terminal."""
    job = check(_plain(config, resolve=True), in_sweep=in_sweep)
    record |= _identity(job.as_config())
    try:
        tempfile.TemporaryFile(dir=folder.path).close()
    except OSError as error:
        raise InputError(cannot_write(folder.path, error)) from None

    from palmrun.runner import results  # the scientific stack loads only for a sound config

    module = PROBLEMS.get(job.problem_name, USERS_OWN).module
    with terminal.progress_bar() as progress:
        outcome = importlib.import_module(f"palmrun.runner.problems.{module}").run(job, progress)
    lines += outcome.subject, outcome.headline
    record |= results.save(job, outcome, folder)
    if job.general.figures:
        record["warnings"] += results.draw(job, outcome, folder)


def _plain(config: DictConfig, *, resolve: bool) -> dict[str, Any]:
    try:
        return cast(dict[str, Any], OmegaConf.to_container(config, resolve=resolve))
    except OmegaConfBaseException as error:
        raise InputError(f"{error.full_key}: {str(error).splitlines()[0]}") from None


def _identity(config: dict[str, Any]) -> dict[str, Any]:
    groups = {group: config.get(group) for group in ("problem", "algo", "dataset")}
    names = {
        key: each.get("name") if isinstance(each, dict) else each for key, each in groups.items()
    }
    return names | {"seed": config.get("seed"), "config": config}


def _blank_record(config: dict[str, Any], overrides: list[str]) -> dict[str, Any]:
    """Return result.json's fields in their order, so that a failed job has them all too."""
    return {
        **dict.fromkeys(("problem", "algo", "dataset", "seed", "status")),
        **dict.fromkeys(("iterations", "objective", "stationarity", "seconds")),
        "metrics": {},
        "convergence": None,
        "warnings": [],
        "error": None,
        "overrides": overrides,
        "provenance": None,
        **_identity(config),
    }
