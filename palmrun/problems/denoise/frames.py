"""One frame of a denoising job: read it, simulate noise if asked, denoise, score and draw it."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.images.stacks import Stack, read_stack
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.imaging import channels, metrics
from palmrun.problems.denoise.bands import check_image, data_bands
from palmrun.problems.denoise.pipeline import Denoised, restore
from palmrun.problems.denoise.settings import Denoise
from palmrun.tasks.stages import Stages
from palmrun.tasks.task import Task

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_NOISE = 25 / 255


@dataclass(frozen=True)
class DenoisedFrame:
    """One picture, before and after."""

    noisy: Array
    clean: Array | None
    bands: list[int]
    result: Denoised
    scores: dict[str, float | None]


def read_checked(path: Path, dataset: Dataset, patch: int) -> Stack:
    """Read a file, and refuse it before any work is done if one of its frames would be."""
    stack = read_stack(path, dataset.key, dataset.axes)
    if words := dataset.missing_words:
        raise InputError(f"dataset.missing={min(words)} is not valid: a picture holds numbers.")
    stack = dataclasses.replace(stack, missing=stack.missing + dataset.missing_numbers)
    for index in range(len(stack.frames)):
        frame = _masked(stack, index)
        try:
            check_image(frame, patch)
            if dataset.degrade and np.ma.is_masked(frame):
                raise InputError("dataset.degrade needs a clean image with no missing pixels.")
        except InputError as error:
            place = f", frame {index}" if len(stack.frames) > 1 else ""
            raise InputError(f"'{path}'{place}: {error}") from None
    return stack


def _masked(stack: Stack, index: int) -> Array:
    frame = stack.frames[index]
    hidden = np.zeros(frame.shape, bool)
    for value in stack.missing:
        with np.errstate(over="ignore"):  # a value beyond the type's range matches nothing finite
            hidden |= np.isnan(frame) if np.isnan(value) else frame == value
    if stack.mask is not None:
        hidden[stack.mask] = True
    return np.ma.masked_array(frame, hidden) if hidden.any() else frame


def run_frame(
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
    noisy = _masked(stack, index)
    bands, _ = data_bands(np.atleast_3d(noisy).shape[2], stack.alpha, keys.alpha)
    if degrade:
        clean = noisy
        sigma = keys.sigma
        if sigma is None:
            sigma = DEFAULT_NOISE * metrics.full_scale(clean, bands=bands)
        noisy = metrics.add_noise(clean, sigma, task.rng.data, bands)
        known = sigma if keys.noise == "white" else None
        task = dataclasses.replace(task, keys=keys.model_copy(update={"sigma": known}))
    result = restore(noisy, task, init, stages, channels.value_limits(stack.frames), stack.alpha)
    scores: dict[str, float | None] = {"sigma": result.sigma, "learn_seconds": result.run.seconds}
    if clean is not None and result.image is not None:
        scores |= {
            "psnr": metrics.psnr(clean, result.image, bands),
            "psnr_input": metrics.psnr(clean, noisy, bands),
            "ssim": metrics.ssim(clean, result.image, bands),
        }
    return DenoisedFrame(noisy, clean, bands, result, scores)


def compare(frame: DenoisedFrame, algo: str) -> "Figure":
    """Show 8-bit images as they are. Deeper ones seldom fill their range, and are stretched."""
    from palmrun.problems.denoise import figures

    def shown(image: Any) -> Array:
        if np.ma.isMaskedArray(image):
            image = np.ma.filled(image.astype(np.result_type(image, np.float32)), np.nan)
        return channels.colours(image, frame.bands)

    titles = {"before": "input", "after": algo}
    if frame.clean is not None:
        before, after = frame.scores["psnr_input"], frame.scores["psnr"]
        titles = {"before": f"noisy, {before:.2f} dB", "after": f"{algo}, {after:.2f} dB"}
    original = frame.noisy if frame.clean is None else frame.clean
    return figures.comparison(
        shown(frame.noisy),
        shown(frame.result.image),
        clean=None if frame.clean is None else shown(frame.clean),
        titles=titles,
        white=(0.0, 255.0) if original.dtype == np.uint8 else None,
    )
