"""Denoising from end to end: sample patches, learn a dictionary, code every patch, average."""

import dataclasses
import functools
import time
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array
from palmrun.core.driver import Result, solve
from palmrun.core.interrupts import detached
from palmrun.core.stop import Status, Stop
from palmrun.errors import InputError
from palmrun.problems.denoise.recipe import Recipe
from palmrun.problems.denoise.settings import ALGORITHMS, INIT_RULES, STOP, Denoise
from palmrun.problems.imaging import channels
from palmrun.progress import Progress, silent
from palmrun.settings import Settings, split, unknown


@dataclass(frozen=True)
class Denoised:
    """What `denoise` returns."""

    image: Array | None
    """Floats in the input's shape and units, clipped to its type's range. None if interrupted."""

    dictionary: Array
    """D, with one atom per column: a patch flattened by channel, then row, then column."""

    sigma: float

    run: Result
    """The dictionary's learning. Its blocks are C (sparse) and D."""

    seconds: float
    """The time to learn and to reconstruct."""


def denoise(
    image: ArrayLike,
    algo: str = "alg2",
    *,
    init: str | ArrayLike = INIT_RULES[0],
    stop: Stop = STOP,
    seed: int = 0,
    **settings: Any,
) -> Denoised:
    """Remove white Gaussian noise from a grey or RGB image; alpha is left as it is.

    `init` is "dct", "random" or a dictionary with one atom per column. `settings` are the other
    `problem.*` and `algo.*` keys of the command line, such as `sigma`, `patch` and `warmup`.
    """
    if algo not in ALGORITHMS:
        raise unknown("denoising algorithm", algo, ALGORITHMS)
    problem, options = split(settings, Denoise, ALGORITHMS[algo])
    return restore(
        np.asarray(image),
        problem,
        algo,
        options,
        init=init if isinstance(init, str) else np.asarray(init),
        stop=stop,
        rng=np.random.default_rng(seed),
    )


def restore(
    image: Array,
    problem: Denoise,
    algo: str,
    options: Settings,
    *,
    init: str | Array,
    stop: Stop,
    rng: np.random.Generator,
    limits: tuple[float, float] | None = None,
    progress: Progress = silent,
) -> Denoised:
    """Do the work of `denoise`, on checked settings. `limits` replaces the range of the type."""
    channels.check_image(image)
    if problem.patch > min(image.shape[:2]):
        raise InputError(
            f"problem.patch={problem.patch} does not fit the image, which is {image.shape[1]} wide "
            f"and {image.shape[0]} high. The patch must be no larger than either, and at least 2."
        )
    limits = limits or channels.value_limits(image)
    output = image.astype(np.result_type(image, problem.dtype))
    planes = np.ascontiguousarray(channels.distinct_planes(output))
    recipe = Recipe.settle(planes, problem, algo, options, init, limits)
    planes = planes.astype(recipe.dtype, copy=False)
    recipe.rehearse()

    began = time.perf_counter()
    run = solve(
        recipe.learn(planes, rng), stop, observe=lambda k, _: progress("learning", k, stop.max_iter)
    )
    dictionary = np.asarray(run.blocks[1])
    run = dataclasses.replace(run, warnings=recipe.warnings + run.warnings)
    try:
        if run.status != Status.INTERRUPTED and recipe.sigma > 0:
            told = functools.partial(progress, "reconstructing")
            noise = detached(lambda: recipe.noise(planes, dictionary, told))
            channels.colours(output)[...] -= np.moveaxis(noise, 0, 2)
            np.clip(output, *limits, out=output)
    except KeyboardInterrupt:
        run = dataclasses.replace(run, status=Status.INTERRUPTED)
    finished = None if run.status == Status.INTERRUPTED else output
    return Denoised(finished, dictionary, recipe.sigma, run, time.perf_counter() - began)
