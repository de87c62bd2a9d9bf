"""Denoising from end to end: model the noise, learn a dictionary, code patches, refit groups."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.errors import InputError
from palmrun.imaging import channels
from palmrun.imaging.noise.identify import identify
from palmrun.imaging.noise.noise_model import NoiseModel
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.imaging.noise.whitening import Whitening
from palmrun.jit.blas import serial_blas
from palmrun.limits import require_numbers
from palmrun.problems.denoise.bands import Planes, check_image, data_bands
from palmrun.problems.denoise.dictionary_stage import DictionaryStage
from palmrun.problems.denoise.passes import Passes
from palmrun.problems.denoise.settings import Denoise
from palmrun.tasks.results import add_warnings
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task
from palmrun.warning_codes import Code, CodedWarning

BLURRED_MARGIN = 1.5  # on σ for the pilot: what it keeps of blurred noise, the groups keep too
LEAST_8_BIT_GAIN = 0.25  # below this, 8 bits hold a tone curve and grain, and not counts
NUMBERS_PER_VALUE = 4  # of float64, that a run holds at once for each of the picture's values
ROUNDING = 0.6  # an integer image's noise below this is its rounding, or not much more


@dataclass(frozen=True)
class Denoised:
    """What `denoise` returns.

    Attributes
    ----------
    image : array or None
        Floats in the input's shape and units, clipped to its type's range, and masked if it was.
        After an interrupt it is the last whole pass's, or None if there was none.
    dictionary : array
        D, with one atom in each column: a patch flattened by channel, then row, then column.
    sigma : float
        The noise's root mean square, in the image's units and before `strength`. 0: none found.
    run : Result
        The dictionary's learning. Its blocks are C and D, and it holds the warnings.
    seconds : float
        The time to learn, to reconstruct and to refit the groups.
    noise : str
        The noise that was found or given, in a line.
    settings : dict
        The problem's keys, with the values that were really used.
    """

    image: Array | None
    dictionary: Array
    sigma: float
    run: Result
    seconds: float
    noise: str = ""
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)


@serial_blas
def restore(
    image: Array,
    task: Task[Denoise, Any, Any],
    init: str | Array,
    stages: Stages,
    limits: tuple[float, float] | None = None,
    alpha: Sequence[int] | None = None,
) -> Denoised:
    """Do the work of `denoise`, with a task's keys, method and budgets.

    `limits` replaces the range of the type, and `alpha` holds the bands that a file marks so.
    """
    problem = task.keys.settled()
    check_image(image, problem.patch)
    limits = limits or channels.value_limits(image)
    bands, notes = data_bands(np.atleast_3d(image).shape[2], alpha, problem.alpha)
    require_numbers(NUMBERS_PER_VALUE * len(bands) * math.prod(image.shape[:2]), "Denoising")
    planes = Planes.of(image, bands, problem.dtype)
    model = stages.compute(lambda: _noise_of(planes, problem, image.dtype))
    sigmas = model.sigmas(planes.values)
    has_colour_atoms = not isinstance(init, str) and init.shape[:1] == (3 * problem.patch**2,)
    whitening = Whitening.of(planes.values, model * problem.strength, keep_colour=has_colour_atoms)
    noisy, level = whitening.forward(planes.values), model.level(planes.values)
    leading = noisy[whitening.parts[0]]
    sigma = whitening.sigma * (BLURRED_MARGIN if model.is_blurred and problem.grouping else 1)
    span = limits if noisy is planes.values else (-math.inf, math.inf)
    recipe = DictionaryStage.settle(leading, sigma, problem, task.method, init, span)
    noisy = noisy.astype(recipe.dtype, copy=False)
    level = None if level is None else level.astype(recipe.dtype, copy=False)

    stopwatch = stages.stopwatch()
    learning = recipe.learn(noisy[whitening.parts[0]], task.rng.start)
    run = stages.iterate("learning", learning, task.stop, to_arrays=lambda blocks: {"D": blocks[1]})
    dictionary = np.asarray(run.blocks[1], recipe.dtype)

    def snapshot(noise: Array) -> dict[str, Array]:
        restored = planes.put_into(image, whitening.remove(planes.values, noise), limits)
        return {"D": dictionary, "image": np.ma.filled(restored, np.nan)}

    values = None
    if planes.hidden is not None:
        notes.append(
            CodedWarning(
                Code.MISSING_VALUES,
                f"{planes.hidden.mean():.2%} of the values are missing, and stay so",
            )
        )
    if sigma == 0:
        values = planes.values
        notes.append(CodedWarning(Code.NO_NOISE, _why_unchanged(problem)))
    elif not stages.is_interrupted:
        passes = Passes(noisy, level, whitening, stages.progress)
        noises = passes.noises(recipe, dictionary, problem.grouping)
        groupings = -1
        for noise in stages.each(noises, detach=True):
            if noise is not None:
                groupings += 1
                stages.keep(functools.partial(snapshot, noise))
        if noise is not None:
            if stages.is_interrupted:
                notes.append(
                    CodedWarning(
                        Code.UNFINISHED,
                        f"the picture is unfinished, after {groupings} stage(s) of grouping",
                    )
                )
            values = whitening.remove(planes.values, noise)
    found = float(sigmas[0]) if not np.ptp(sigmas) else math.sqrt(np.mean(sigmas**2))
    used = {"noise": "poisson"} if model.photons else {"sigma": found}
    return Denoised(
        image=None if values is None else planes.put_into(image, values, limits),
        dictionary=dictionary,
        sigma=found,
        run=add_warnings(stages.with_status(run), before=[*notes, *recipe.warnings]),
        seconds=stopwatch.seconds,
        noise=model.describe(sigmas),
        settings=dict(problem) | recipe.settings(len(dictionary)) | used,
    )


def _noise_of(planes: Planes, problem: Denoise, dtype: np.dtype[Any]) -> NoiseModel:
    """Return the model of the kind that `problem.noise` names, at the level `problem.sigma`."""
    values, sigma = planes.values, problem.sigma
    low, high = float(values.min()), float(values.max())
    if (peak := max(-low, high, sigma or 0)) and not 1e-60 < peak < 1e60:
        raise InputError(
            f"The image or its noise reaches {peak:g}. Rescale it to within 1e-60 and 1e60."
        )
    if problem.noise == "white":
        found = estimate_sigma(values, planes.incomplete) if sigma is None else sigma
        return NoiseModel.white(found, len(values))
    if problem.noise == "poisson" and sigma is not None:
        raise InputError("Photon noise has no single level. Leave out problem.sigma.")
    least_gain = LEAST_8_BIT_GAIN if dtype == np.uint8 else 0.0
    model = identify(values, str(problem.noise), planes.incomplete, least_gain)
    sigmas = model.sigmas(values)
    is_rounding = dtype.kind != "f" and sigmas.max() < min(ROUNDING, (high - low) / 200)
    if sigma is not None and sigmas.any() and not model.photons:
        return model * (sigma / math.sqrt(np.mean(sigmas**2)))
    if sigma is not None or is_rounding:
        return NoiseModel.white(sigma or 0.0, len(values))
    return model


def _why_unchanged(problem: Denoise) -> str:
    if problem.sigma == 0 or problem.strength == 0:
        return "the noise level is 0, so the image is returned as it is"
    return (
        "no noise was found to remove, so the image is returned as it is; "
        "problem.sigma sets a level by hand"
    )
