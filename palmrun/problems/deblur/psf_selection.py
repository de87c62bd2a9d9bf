"""Chooses the PSF to deblur with: a given one after clean-up, or an estimate that is reliable."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.problems.deblur import psf_cleanup, psf_update, validation
from palmrun.problems.deblur.observation import Observation
from palmrun.problems.deblur.verdict import Verdict
from palmrun.warning_codes import Code, CodedWarning

DEFAULT_MAX_SIZE = 101  # of an estimate, if the photo is large enough

# The smallest PSF and image for which an estimate is attempted.
MIN_PSF_SIZE = 3
MIN_IMAGE_IN_PSFS = 3
MIN_IMAGE_SIDE = 32

MAX_CROPPED_FRACTION = 0.1  # an estimate with more of its sum outside problem.psf_size fails
WARN_CROPPED_FRACTION = 0.02  # above this, the run only warns

NO_BLUR = CodedWarning(Code.NO_BLUR, "the photo is already sharp, and is returned unchanged")
NO_PSF_FOUND = CodedWarning(
    Code.PSF_UNRELIABLE,
    "Could not estimate a reliable blur kernel, so the photo is returned unchanged. It may have "
    "too few edges, or a blur that is slight, uneven or larger than problem.psf_size.",
)
DOUBTFUL_PSF = CodedWarning(
    Code.PSF_UNRELIABLE,
    "Could not estimate a reliable blur kernel. The result is saved, but it may be no sharper than "
    "the photo, or have ghosts of its edges. The blur may be uneven or larger than "
    "problem.psf_size, or the photo may have too few edges that are not clipped.",
)
TOO_LARGE = CodedWarning(
    Code.PSF_TOO_LARGE,
    "the photo has more detail than this blur would leave, so the kernel may be too large; check "
    "the result for ringing, or try problem.psf=estimate",
)


class PsfChoice(NamedTuple):
    """The PSF to use, and what to report about it."""

    psf: Array | None
    """None if the photo is to be left unchanged."""

    warnings: list[str]

    error: str | None = None
    """Why the run has failed, if it has."""


def clean_up_psf(
    observation: Observation, psf: Array, *, is_measured: bool, may_move: bool
) -> PsfChoice:
    """Fix the defects of a measured PSF, and warn if any PSF seems too large.

    The PSF is rotated or recentred only if `may_move` is set.
    """
    region = observation.select_region(max(psf.shape))
    warnings: list[str] = []
    if is_measured:
        psf, warnings = psf_cleanup.subtract_background(psf)
        shifted = psf_cleanup.shift_from_corner(psf)
        if shifted is not None:
            evidence = validation.blur_evidence(region.grey, psf)
            if validation.blur_evidence(region.grey, shifted) >= evidence:
                psf = shifted
                warnings.append(psf_cleanup.SHIFTED_FROM_CORNER)
        if validation.is_rotated(region, psf):
            message = "the kernel fits the photo better when rotated by 180 degrees, "
            if may_move:
                psf = psf[::-1, ::-1].copy()
                message += "so it was rotated"
            else:
                message += "so try rotating it"
            warnings.append(CodedWarning(Code.PSF_ROTATED, message))
        if may_move:
            centred, centring_warnings = psf_cleanup.recentre_psf(psf)
            if np.less_equal(centred.shape, observation.planes.shape[1:]).all():
                psf = centred
                warnings += centring_warnings
    if validation.is_too_large(region.grey, psf):
        warnings.append(TOO_LARGE)
    return PsfChoice(psf, warnings)


def choose_max_size(shape: tuple[int, ...], size: int | None) -> int:
    """Return the upper bound on the side of an estimated PSF, for an image of this shape."""
    shorter_side = min(shape[:2])
    size = size or min(DEFAULT_MAX_SIZE, shorter_side // MIN_IMAGE_IN_PSFS)
    if size < MIN_PSF_SIZE or shorter_side < max(MIN_IMAGE_IN_PSFS * size, MIN_IMAGE_SIDE):
        raise InputError(
            f"Estimating a blur kernel needs a problem.psf_size of at least {MIN_PSF_SIZE}, and an "
            f"image whose sides are at least {MIN_IMAGE_IN_PSFS} times that and at least "
            f"{MIN_IMAGE_SIDE} pixels. The size is {size}, and the shorter side is {shorter_side}."
        )
    return size


def crop_to_size(psf: Array, size: int | None) -> tuple[Array, float]:
    """Return an estimate within `problem.psf_size`, and the fraction of its sum that was lost."""
    if not size:
        return psf, 0.0
    return psf_update.crop_psf(np.pad(psf, max(size - len(psf), 0)), size)


def assess_estimate(psf: Array, size: int | None, judge: Callable[[Array], Verdict]) -> PsfChoice:
    """Crop an estimate to `problem.psf_size` if that is given, centre it, and judge it."""
    psf, cropped = crop_to_size(psf, size)
    centred = psf_update.centre_on_mass(psf, size)
    verdict = judge(centred)
    if verdict is Verdict.SHARP:
        return PsfChoice(None, [NO_BLUR])
    if verdict is Verdict.NOT_FOUND:
        return PsfChoice(None, [], NO_PSF_FOUND)

    warnings: list[str] = []
    if cropped > WARN_CROPPED_FRACTION:
        message = (
            f"{cropped:.0%} of the estimated kernel lay outside problem.psf_size={size}; raise "
            "that, or leave it out"
        )
        warnings.append(CodedWarning(Code.PSF_TRUNCATED, message))
    is_reliable = verdict is Verdict.RELIABLE and cropped <= MAX_CROPPED_FRACTION
    return PsfChoice(centred, warnings, None if is_reliable else DOUBTFUL_PSF)
