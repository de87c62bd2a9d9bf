"""A problem from the user's own module, as a job."""

import functools
import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from palmrun.core.composite import check_gradients
from palmrun.data.files import read_start
from palmrun.errors import InputError
from palmrun.problems import generic
from palmrun.problems.checks import shaped
from palmrun.problems.seeds import seed_streams
from palmrun.progress import Progress
from palmrun.report import models
from palmrun.runner.config import Job
from palmrun.runner.outcome import Outcome
from palmrun.runner.problems import common
from palmrun.runner.registry import UsersOwn
from palmrun.settings import unknown

MOST_PANELS = 4


def run(job: Job, progress: Progress) -> Outcome:
    """Call `build(data, rng, **keys)`, and solve the (problem, start[, score]) that it returns."""
    keys = UsersOwn.model_validate(job.problem)
    build, own = _imported(keys.build), keys.model_extra or {}
    _check_keys(build, own)
    matrix = None if job.dataset.name == "generated" else common.read_data(job)
    made = build(matrix.values if matrix else None, seed_streams(job.general.seed)[0], **own)
    if not isinstance(made, tuple) or len(made) not in (2, 3) or not hasattr(made[0], "partial"):
        raise InputError(f"{keys.build} must return (problem, start) or (problem, start, score).")
    problem, start, *score = made
    if not isinstance(start, Mapping):
        start = {f"x{number}": block for number, block in enumerate(start, 1)}
    names, blocks = [str(name) for name in start], list(start.values())
    if not isinstance(given := read_start(keys.init, ("given",), names), str):
        pairs = zip(names, given, blocks, strict=True)
        blocks = [shaped(f"The starting {name}", x, np.shape(like)) for name, x, like in pairs]
    if keys.check:
        check_gradients(problem, blocks)

    result = common.solved(
        job, generic.iterate(job.algo_name, dict(job.algo), problem, blocks), progress
    )
    arrays = dict(zip(names, map(np.asarray, result.blocks), strict=True))
    metrics = {str(k): float(v) for k, v in score[0](*arrays.values()).items()} if score else {}
    shown = dict(list(arrays.items())[:MOST_PANELS])
    return Outcome(
        run=result,
        seconds=result.seconds,
        subject=common.subject(job, matrix or f"by {keys.build}"),
        input_sha256=matrix.sha256 if matrix else None,
        arrays=arrays,
        metrics=metrics,
        figures={"blocks": functools.partial(models.matrices, shown, one_scale=False)},
        headline=", ".join(f"{k} {v:.4g}" for k, v in metrics.items())
        or f"Blocks {', '.join(names)}",
    )


def _imported(target: str) -> Callable[..., Any]:
    """Import the function. The job has put --config-dir and the working folder on the path."""
    module_name, _, function = target.partition(":")
    if not (module_name and function) or module_name.startswith("."):
        raise InputError(f"problem.build={target} must be written as module:function.")
    try:
        module = importlib.import_module(module_name)
    except ModuleNotFoundError as error:
        raise InputError(f"problem.build={target}: {error}. Is it in --config-dir?") from None
    if not callable(build := getattr(module, function, None)):
        own = (k for k, v in vars(module).items() if inspect.isfunction(v))
        raise unknown(f"function of {module_name} named", function, own)
    return build


def _check_keys(build: Callable[..., Any], own: Mapping[str, Any]) -> None:
    signature = inspect.signature(build)
    try:
        signature.bind(None, None, **own)
    except TypeError as error:
        known = list(signature.parameters)[2:]
        if "unexpected" in str(error):
            stray = min(own.keys() - {*known})
            raise unknown("key", f"problem.{stray}", (f"problem.{k}" for k in known)) from None
        raise InputError(
            f"The function must take (data, rng) and the problem's keys: {error}."
        ) from None
