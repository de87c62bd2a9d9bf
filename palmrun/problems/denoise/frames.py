"""One frame of a denoising job: read it, simulate noise if asked, denoise it and score it."""

import dataclasses
import functools
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.images.stacks import Stack, read_stack
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.imaging import channels, metrics
from palmrun.problems.denoise.bands import check_input, select_data_bands
from palmrun.problems.denoise.pipeline import Denoised, denoise_image
from palmrun.problems.denoise.settings import Denoise
from palmrun.problems.pictures.collection import RestoredFrame
from palmrun.problems.pictures.noise_level import check_sigma_units
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task
from palmrun.warning_codes import Code, codes_of

DEFAULT_SIGMA = 25 / 255  # of simulated noise, as a fraction of full scale


@dataclass(frozen=True)
class DenoisedFrame:
    """One frame before and after denoising, with its scores."""

    noisy: Array
    clean: Array | None
    bands: list[int]
    result: Denoised
    scores: dict[str, float | None]

    def to_restored(self) -> RestoredFrame["DenoisedFrame"]:
        """Return the frame in the form that a `Collection` takes."""
        result = self.result
        kind = result.noise.partition(" of sigma")[0]
        if Code.COLOUR_MOSAIC in codes_of(result.run.warnings):
            kind += " on a colour mosaic"
        return RestoredFrame(
            images={} if result.image is None else {"denoised": result.image},
            arrays={"D": result.dictionary},
            run=result.run,
            seconds=result.seconds,
            row={"noise": result.noise} | self.scores,
            treatment=f"treated as having {kind}",
            details=self,
        )


def read_and_validate(path: Path, dataset: Dataset, keys: Denoise) -> Stack:
    """Read a file and validate all of its frames, so that a bad one is found before any work."""
    stack = read_stack(path, dataset.key, dataset.axes)
    if dataset.missing_words:
        raise InputError(
            f"dataset.missing={min(dataset.missing_words)} is not valid: an image holds numbers. "
            "Give a number or nan."
        )
    stack = dataclasses.replace(stack, missing=stack.missing + dataset.missing_numbers)
    for index in range(len(stack.frames)):
        frame = _mask_frame(stack, index)
        try:
            check_input(frame, keys.patch)
            if dataset.degrade and np.ma.is_masked(frame):
                raise InputError("dataset.degrade needs a clean image with no missing pixels.")
        except InputError as error:
            location = f", frame {index}" if len(stack.frames) > 1 else ""
            raise InputError(f"'{path}'{location}: {error}") from None
    frames = (_mask_frame(stack, index) for index in range(len(stack.frames)))
    try:
        check_sigma_units(keys.sigma, frames, is_simulated=bool(dataset.degrade))
    except InputError as error:
        raise InputError(f"'{path}': {error}") from None
    return stack


def _mask_frame(stack: Stack, index: int) -> Array:
    """Return a frame, as a masked array if it has missing values."""
    frame = stack.frames[index]
    hidden = np.zeros(frame.shape, bool)
    for value in stack.missing:
        with np.errstate(over="ignore"):  # a value beyond the type's range matches nothing finite
            hidden |= np.isnan(frame) if np.isnan(value) else frame == value
    if stack.mask is not None:
        hidden[stack.mask] = True
    return np.ma.masked_array(frame, hidden) if hidden.any() else frame


def denoise_frame(
    task: Task[Denoise, Any, Any],
    stack: Stack,
    index: int,
    init: str | Array,
    stages: Stages,
    *,
    degrade: bool,
) -> DenoisedFrame:
    """Denoise one frame of a stack, after adding noise to it if `degrade` is set."""
    keys = task.keys
    clean = None
    noisy = _mask_frame(stack, index)
    bands, _ = select_data_bands(np.atleast_3d(noisy).shape[2], stack.alpha, keys.alpha)
    if degrade:
        clean = noisy
        sigma = keys.sigma
        if sigma is None:
            sigma = DEFAULT_SIGMA * metrics.full_scale(clean, bands=bands)
        noisy = stages.compute(
            functools.partial(metrics.add_noise, clean, sigma, task.rng.data, bands)
        )
        given_sigma = sigma if keys.noise == "white" else None
        task = dataclasses.replace(task, keys=keys.model_copy(update={"sigma": given_sigma}))
    limits = (-math.inf, math.inf) if task.output_dtype else channels.value_limits(stack.frames)
    result = denoise_image(noisy, task, init, stages, limits, stack.alpha)
    # Scoring is not a stage, because it must finish after an interrupt for the result to be saved.
    scores: dict[str, float | None] = {"sigma": result.sigma, "learn_seconds": result.run.seconds}
    if clean is not None and result.image is not None:
        scores |= {
            "psnr": metrics.psnr(clean, result.image, bands),
            "psnr_input": metrics.psnr(clean, noisy, bands),
            "ssim": metrics.ssim(clean, result.image, bands),
        }
    return DenoisedFrame(noisy, clean, bands, result, scores)
