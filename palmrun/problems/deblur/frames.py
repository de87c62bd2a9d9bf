"""One frame of a deblurring job: reading it, and describing its result for a `Collection`."""

import dataclasses
from pathlib import Path

from palmrun.data.images.decoded_image import require_no_missing_pixels
from palmrun.data.images.stacks import Stack, read_stack
from palmrun.data.reading import Dataset
from palmrun.errors import InputError
from palmrun.imaging.channels import select_colour_bands
from palmrun.problems.pictures.collection import RestoredFrame
from palmrun.problems.pictures.noise_level import check_sigma_units
from palmrun.problems.rstls.image_task import ImageResult
from palmrun.problems.rstls.photo import Photo
from palmrun.problems.rstls.pipeline import result_arrays
from palmrun.warning_codes import Code, codes_of


def read_and_validate(path: Path, dataset: Dataset, sigma: float | None) -> Stack:
    """Read a file as frames that are grey or RGB, with or without alpha, and validate them."""
    stack = read_stack(path, dataset.key, dataset.axes)
    for frame in stack.frames:
        require_no_missing_pixels(path, frame, stack.missing, stack.mask)
    if not _is_grey_or_rgb(stack):
        if stack.alpha:
            raise InputError(f"'{path}' has alpha among other bands. Remove it before deblurring.")
        note = f"each of its {stack.frames.shape[3]} bands was deblurred as a frame of its own"
        stack = dataclasses.replace(stack, notes=(*stack.notes, note)).split_bands()
    location = ""
    try:
        for index, frame in enumerate(stack.frames):
            location = f", frame {index}" if len(stack.frames) > 1 else ""
            Photo(frame)
        location = ""
        check_sigma_units(sigma, map(select_colour_bands, stack.frames))
    except InputError as error:
        raise InputError(f"'{path}'{location}: {error}") from None
    return stack


def _is_grey_or_rgb(stack: Stack) -> bool:
    """Whether the bands are one or three colours, and then perhaps alpha."""
    bands = stack.frames[0, 0, 0].size
    if bands in (2, 4):
        return stack.alpha in (None, (bands - 1,))
    return bands in (1, 3) and not stack.alpha


def to_restored_frame(image: ImageResult) -> RestoredFrame[ImageResult]:
    """Return a frame's result in the form that a `Collection` takes."""
    result = image.trial.result
    assert result.psf is not None
    height, width = result.psf.shape
    row = {"sigma": result.sigma, "psf_rows": height, "psf_columns": width}
    return RestoredFrame(
        images=image.images(),
        arrays=result_arrays(result),
        run=result.run,
        seconds=result.seconds,
        row={"status": str(result.run.status), "treatment": _describe_treatment(image)} | row,
        treatment=_describe_treatment(image),
        details=image,
        tables=image.tables(),
    )


def _describe_treatment(image: ImageResult) -> str:
    run = image.trial.result.run
    if run.error:
        return "not deblurred reliably"
    if image.found_no_blur:
        return "left unchanged as already sharp"
    codes = codes_of(run.warnings)
    if Code.PSF_ROTATED in codes and not image.keys.is_quadratic:
        return "deblurred with the kernel rotated"
    return "deblurred with a resampled kernel" if Code.PSF_RESAMPLED in codes else "deblurred"
