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
from palmrun.data.images.decoded_image import split_into_strips
from palmrun.errors import InputError
from palmrun.imaging import channels, mosaic
from palmrun.imaging.noise.identify import identify
from palmrun.imaging.noise.noise_model import NoiseModel
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.imaging.noise.whitening import Whitening
from palmrun.jit.blas import serial_blas
from palmrun.limits import require_memory_for_floats
from palmrun.problems.denoise.bands import Planes, check_input, select_data_bands
from palmrun.problems.denoise.dictionary_stage import DictionaryStage
from palmrun.problems.denoise.passes import Passes
from palmrun.problems.denoise.settings import Denoise
from palmrun.problems.pictures.noise_level import warn_of_implausible_sigma
from palmrun.tasks.results import add_warnings
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task
from palmrun.warning_codes import Code, CodedWarning

BLURRED_MARGIN = 1.5
"""The factor on σ for the pilot of blurred noise. Grouping keeps any noise that the pilot keeps.

The constants for camera noise were chosen on CC15, on simulated noise and on clean images.
"""

MIN_8_BIT_GAIN = 0.25  # below this photon gain, 8 bits hold a tone curve and grain, not counts
NUMBERS_PER_VALUE = 4  # the float64 numbers that a run holds at once for each value of the image
MIN_MAGNITUDE = 1e-60  # the supported range of the largest value of the image or its noise
MAX_MAGNITUDE = 1e60

# An integer image's noise counts as rounding error, and is not removed, if it is below both:
MAX_ROUNDING_SIGMA = 0.6
MIN_RANGE_TO_ROUNDING = 200  # the image's range divided by this

MOSAIC_DETECTED = CodedWarning(
    Code.COLOUR_MOSAIC,
    "the image is a sensor's 2x2 colour mosaic, so its four planes were denoised as bands; set "
    "problem.mosaic=false if it is not",
)


@dataclass(frozen=True)
class Denoised:
    """The result of `denoise`.

    Attributes
    ----------
    image : ndarray or None
        The denoised image, as floats in the input's shape and units. It is clipped to the range of
        the input's type, and is masked if the input was. After an interrupt it is the result of the
        last complete pass, or None if there was none.
    dictionary : ndarray of shape (n, atoms)
        D, with one atom in each column: a patch flattened by channel, then row, then column.
    sigma : float
        The root mean square of the noise, in the image's units and before `strength` is applied.
        It is 0 if no noise was found.
    run : Result
        The run that learned the dictionary. Its blocks are C and D, and it holds the warnings.
    seconds : float
        The time taken to learn the dictionary, code the patches and refit the groups.
    noise : str
        A one-line description of the noise that was estimated or given.
    settings : dict
        The ``problem.*`` keys, with the values that were actually used.

    See Also
    --------
    denoise : Remove the noise from an image.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> noisy = np.random.default_rng(0).normal(100, 10, (24, 24))
    >>> result = palmrun.denoise(noisy, "dct", sigma=10, patch=4, grouping=False)
    >>> result.image.shape, result.dictionary.shape
    ((24, 24), (16, 64))
    >>> result.noise
    'white noise of sigma 10'
    """

    image: Array | None
    dictionary: Array
    sigma: float
    run: Result
    seconds: float
    noise: str = ""
    settings: dict[str, Any] = dataclasses.field(default_factory=dict)


@dataclass(frozen=True)
class _PreparedImage:
    """An image with its noise modelled and whitened, ready for dictionary learning."""

    image: Array
    limits: tuple[float, float]
    planes: Planes
    model: NoiseModel

    sigmas: Array
    """The noise's root mean square in each plane, before `problem.strength` is applied."""

    whitening: Whitening
    whitened: Array

    level: Array | None
    """The factor on the noise's variance at each pixel, or None if it is 1 everywhere."""

    dictionary_stage: DictionaryStage

    mosaic_shape: tuple[int, ...] | None = None
    """The input's shape, if `image` holds the four planes of its colour mosaic."""

    def _to_input_layout(self, image: Array) -> Array:
        return mosaic.merge_mosaic(image, self.mosaic_shape) if self.mosaic_shape else image

    def to_image(self, values: Array) -> Array:
        """Return the input image with these values in its data bands."""
        return self._to_input_layout(self.planes.to_image(self.image, values, self.limits))

    def subtract_noise(self, noise: Array) -> Array:
        """Return the input image minus `noise`, which is given in the whitened planes."""
        return self.to_image(self.whitening.subtract_noise(self.planes.values, noise))

    def subtract_noise_by_strips(self, noise: Array) -> Array:
        """Like `subtract_noise`, with NaN for a mask, and with no temporary array of full size."""
        planes = self.planes
        result = np.empty(self.image.shape, planes.values.dtype)
        for rows in split_into_strips(result):
            values = self.whitening.subtract_noise(planes.values[:, rows], noise[:, rows])
            strip = planes.to_image(self.image, values, self.limits, rows)
            result[rows] = np.ma.filled(strip, np.nan)
        return self._to_input_layout(result)


@serial_blas
def denoise_image(
    image: Array,
    task: Task[Denoise, Any, Any],
    init: str | Array,
    stages: Stages,
    limits: tuple[float, float] | None = None,
    alpha: Sequence[int] | None = None,
) -> Denoised:
    """Denoise one image with a task's keys, method and budgets.

    Parameters
    ----------
    image : array
    task : Task
    init : str or array
        As in `palmrun.denoise`.
    stages : Stages
    limits : (float, float), optional
        The range to which the result is clipped. By default it is that of the image's type.
    alpha : sequence of int, optional
        The bands that the image's file marks as alpha.
    """
    keys = task.keys.resolve_defaults()
    planes, warnings = stages.compute(lambda: _extract_planes(image, keys, alpha))
    mosaic_shape = None
    if stages.compute(lambda: _is_mosaic(image, planes, keys)):
        mosaic_shape = image.shape
        image = mosaic.split_mosaic(image)
        planes = stages.compute(lambda: Planes.from_image(image, [0, 1, 2, 3], keys.dtype))
        if keys.mosaic is None:
            warnings.append(MOSAIC_DETECTED)
    warnings += stages.compute(
        lambda: warn_of_implausible_sigma(keys.sigma, planes.values, planes.incomplete)
    )
    model = stages.compute(lambda: _estimate_noise_model(planes, keys, image.dtype))
    prepared = stages.compute(lambda: _prepare(image, planes, model, keys, task, init, limits))
    prepared = dataclasses.replace(prepared, mosaic_shape=mosaic_shape)
    dictionary_stage = prepared.dictionary_stage

    stopwatch = stages.stopwatch()
    run = _learn_dictionary(prepared, task, stages)
    dictionary = np.asarray(run.blocks[1], dictionary_stage.dtype)

    denoised = None
    if dictionary_stage.sigma == 0:
        denoised = prepared.to_image(planes.values)
        warnings.append(_no_noise_warning(keys))
    elif not stages.is_interrupted:
        denoised, pass_warnings = _run_passes(prepared, dictionary, bool(keys.grouping), stages)
        warnings += pass_warnings

    sigma = _overall_sigma(prepared.sigmas)
    noise_settings = {"noise": "poisson"} if model.photons else {"sigma": sigma}
    return Denoised(
        image=denoised,
        dictionary=dictionary,
        sigma=sigma,
        run=add_warnings(stages.with_status(run), before=[*warnings, *dictionary_stage.warnings]),
        seconds=stopwatch.seconds,
        noise=model.describe(prepared.sigmas),
        settings=dict(keys) | dictionary_stage.settings(len(dictionary)) | noise_settings,
    )


def _extract_planes(
    image: Array, keys: Denoise, alpha: Sequence[int] | None
) -> tuple[Planes, list[str]]:
    """Validate the image, and return its data bands with any warnings about them."""
    check_input(image, keys.patch)
    bands, warnings = select_data_bands(np.atleast_3d(image).shape[2], alpha, keys.alpha)
    require_memory_for_floats(
        NUMBERS_PER_VALUE * len(bands) * math.prod(image.shape[:2]), "Denoising"
    )
    planes = Planes.from_image(image, bands, keys.dtype)
    if planes.hidden is not None:
        message = f"{planes.hidden.mean():.2%} of the values are missing, and remain missing"
        message += "; inpainting is not offered"
        warnings.append(CodedWarning(Code.MISSING_VALUES, message))
    return planes, warnings


def _is_mosaic(image: Array, planes: Planes, keys: Denoise) -> bool:
    """Whether the image is to be denoised as the four planes of a colour mosaic."""
    can_split = image[0, 0].size == 1 and min(image.shape[:2]) >= 2 * keys.patch
    if keys.mosaic and not can_split:
        raise InputError(
            "problem.mosaic=true needs an image with one band, whose sides are at least twice "
            f"problem.patch. This one has shape {image.shape}."
        )
    if keys.mosaic is None:
        return can_split and mosaic.is_mosaic(planes.values[0])
    return keys.mosaic


def _estimate_noise_model(planes: Planes, keys: Denoise, dtype: np.dtype[Any]) -> NoiseModel:
    """Return a model of the kind `problem.noise`, at the level `problem.sigma` if that is given."""
    values = planes.values
    sigma = keys.sigma
    low = float(values.min())
    high = float(values.max())
    peak = max(-low, high, sigma or 0)
    if peak and not MIN_MAGNITUDE < peak < MAX_MAGNITUDE:
        raise InputError(
            f"The image or its noise reaches {peak:g}. Rescale it to within 1e-60 and 1e60."
        )
    if keys.noise == "white":
        if sigma is None:
            sigma = estimate_sigma(values, planes.incomplete)
        return NoiseModel.white(sigma, len(values))
    if keys.noise == "poisson" and sigma is not None:
        raise InputError("Photon noise has no single level. Leave out problem.sigma.")

    min_gain = MIN_8_BIT_GAIN if dtype == np.uint8 else 0.0
    model = identify(values, str(keys.noise), planes.incomplete, min_gain)
    sigmas = model.sigmas(values)
    if sigma is not None:
        if sigmas.any() and not model.photons:
            return model * (sigma / math.sqrt(np.mean(sigmas**2)))
        return NoiseModel.white(sigma, len(values))
    rounding_threshold = min(MAX_ROUNDING_SIGMA, (high - low) / MIN_RANGE_TO_ROUNDING)
    if dtype.kind != "f" and sigmas.max() < rounding_threshold:
        return NoiseModel.white(0.0, len(values))
    return model


def _prepare(
    image: Array,
    planes: Planes,
    model: NoiseModel,
    keys: Denoise,
    task: Task[Denoise, Any, Any],
    init: str | Array,
    limits: tuple[float, float] | None,
) -> _PreparedImage:
    """Whiten the image, and resolve the parameters of the dictionary stage."""
    limits = limits or channels.value_limits(image)
    sigmas = model.sigmas(planes.values)
    has_colour_atoms = not isinstance(init, str) and init.shape[:1] == (3 * keys.patch**2,)
    whitening = Whitening.fit(planes.values, model * keys.strength, keep_colour=has_colour_atoms)
    whitened = whitening.transform(planes.values)
    level = model.level(planes.values)

    sigma = whitening.sigma
    if model.is_blurred and keys.grouping:
        sigma *= BLURRED_MARGIN
    # The limits apply to the whitened planes only if whitening is the identity.
    whitened_limits = limits if whitened is planes.values else (-math.inf, math.inf)
    dictionary_stage = DictionaryStage.resolve(
        whitened[whitening.plane_sets[0]], sigma, keys, task.method, init, whitened_limits
    )

    whitened = whitened.astype(dictionary_stage.dtype, copy=False)
    if level is not None:
        level = level.astype(dictionary_stage.dtype, copy=False)
    return _PreparedImage(
        image, limits, planes, model, sigmas, whitening, whitened, level, dictionary_stage
    )


def _learn_dictionary(
    prepared: _PreparedImage, task: Task[Denoise, Any, Any], stages: Stages
) -> Result:
    """Learn a dictionary from the first set of planes. Any other sets share it."""
    training_planes = prepared.whitened[prepared.whitening.plane_sets[0]]
    iteration = stages.compute(
        lambda: prepared.dictionary_stage.build_iteration(training_planes, task.rng.start)
    )
    return stages.iterate(
        "learning", iteration, task.stop, to_arrays=lambda blocks: {"D": blocks[1]}
    )


def _run_passes(
    prepared: _PreparedImage, dictionary: Array, grouping: bool, stages: Stages
) -> tuple[Array | None, list[str]]:
    """Return the image after the last complete pass, or None, and a warning if passes remain."""

    def snapshot(noise: Array) -> dict[str, Array]:
        return {"D": dictionary, "image": prepared.subtract_noise_by_strips(noise)}

    passes = Passes(prepared.whitened, prepared.level, prepared.whitening, stages.progress)
    estimates = passes.estimate_noise(prepared.dictionary_stage, dictionary, grouping)
    pass_count = 0
    noise = None
    for noise in stages.each(estimates, detach=True):
        if noise is not None:
            pass_count += 1
            stages.keep(functools.partial(snapshot, noise))
    if noise is None:
        return None, []
    warnings: list[str] = []
    if stages.is_interrupted:
        message = (
            f"the image is unfinished: the run was interrupted after {pass_count - 1} stage(s) "
            "of grouping"
        )
        warnings.append(CodedWarning(Code.UNFINISHED, message))
    # This is not a stage, because it must finish after an interrupt for the passes to be saved.
    return prepared.subtract_noise(noise), warnings


def _overall_sigma(sigmas: Array) -> float:
    """Return the root mean square of the bands' sigmas, without rounding if they are all equal."""
    if not np.ptp(sigmas):
        return float(sigmas[0])
    return math.sqrt(np.mean(sigmas**2))


def _no_noise_warning(keys: Denoise) -> str:
    if keys.sigma == 0 or keys.strength == 0:
        message = "the noise level is 0, so the image is returned as it is"
    else:
        message = (
            "no noise was found to remove, so the image is returned as it is; "
            "set problem.sigma to give a noise level"
        )
    return CodedWarning(Code.NO_NOISE, message)
