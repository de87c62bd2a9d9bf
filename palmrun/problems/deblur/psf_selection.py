"""Chooses the PSF to deblur with: a given one after clean-up, or an estimate that is reliable."""

from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.problems.deblur import blind, psf_cleanup, validation
from palmrun.problems.deblur.observation import Observation
from palmrun.problems.deblur.psf_update import rms_radius
from palmrun.warning_codes import Code, CodedWarning

# The default side of an estimate is the photo's shorter side divided by SIDE_DIVISOR, limited to
# DEFAULT_SIZE_RANGE and to that side divided by MIN_SIDE_DIVISOR.
SIDE_DIVISOR = 14
DEFAULT_SIZE_RANGE = 35, 101
MIN_SIDE_DIVISOR = 4

# The smallest PSF and image for which an estimate is attempted.
MIN_PSF_SIZE = 3
MIN_IMAGE_IN_PSFS = 3
MIN_IMAGE_SIDE = 32

# An estimate means "no blur" if it is narrow, or peaked and fairly narrow, or mostly one entry.
MIN_BLUR_RADIUS = 1.1  # pixels
MIN_PEAKED_BLUR_RADIUS = 2.2  # applies if the largest entry exceeds PEAKED_ENTRY
PEAKED_ENTRY = 0.3
MAX_BLUR_ENTRY = 0.6

MIN_EVIDENCE = 0.05  # an estimate with less `validation.blur_evidence` is rejected
MAX_CROPPED_FRACTION = 0.1  # so is one that had more of its sum outside its square
WARN_CROPPED_FRACTION = 0.02  # above this, the run only warns

NO_BLUR = CodedWarning(Code.NO_BLUR, "the photo is already sharp, and is returned unchanged")
UNRELIABLE_ESTIMATE = CodedWarning(
    Code.PSF_UNRELIABLE,
    "Could not estimate a reliable blur kernel, so the photo is returned unchanged. It may be "
    "sharp already, have too few edges, or have a blur that is uneven or larger than "
    "problem.psf_size.",
)
SHIFTED_FROM_CORNER = CodedWarning(
    Code.PSF_AT_CORNER, "the kernel was centred on its corner, and was shifted to the middle"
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
                warnings.append(SHIFTED_FROM_CORNER)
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


def choose_estimate_size(observation: Observation, size: int | None) -> int:
    """Return the side of the PSF to estimate. By default it is odd, and grows with the photo."""
    shorter_side = min(observation.planes.shape[1:])
    if not size:
        smallest, largest = DEFAULT_SIZE_RANGE
        size = max(shorter_side // SIDE_DIVISOR, smallest)
        size = min(size, largest, shorter_side // MIN_SIDE_DIVISOR) | 1
    if size < MIN_PSF_SIZE or shorter_side < max(MIN_IMAGE_IN_PSFS * size, MIN_IMAGE_SIDE):
        raise InputError(
            f"Estimating a blur kernel needs a problem.psf_size of at least {MIN_PSF_SIZE}, and an "
            f"image whose sides are at least {MIN_IMAGE_IN_PSFS} times that and at least "
            f"{MIN_IMAGE_SIDE} pixels. The size is {size}, and the shorter side is {shorter_side}."
        )
    return size


def assess_estimate(region: blind.GreyRegion, estimate: blind.PsfEstimate) -> PsfChoice:
    """Accept an estimated PSF, or reject it because the photo is sharp or does not support it."""
    psf = estimate.psf
    cropped = estimate.cropped_fraction
    min_radius = MIN_PEAKED_BLUR_RADIUS if psf.max() > PEAKED_ENTRY else MIN_BLUR_RADIUS
    if rms_radius(psf) < min_radius or psf.max() > MAX_BLUR_ENTRY:
        return PsfChoice(None, [NO_BLUR])
    if validation.blur_evidence(region.grey, psf) < MIN_EVIDENCE or cropped > MAX_CROPPED_FRACTION:
        return PsfChoice(None, [], UNRELIABLE_ESTIMATE)
    if cropped > WARN_CROPPED_FRACTION:
        message = (
            f"{cropped:.0%} of the estimated kernel lay outside problem.psf_size={len(psf)}; raise "
            "that if the kernel's bright path reaches its border"
        )
        return PsfChoice(psf, [CodedWarning(Code.PSF_TRUNCATED, message)])
    return PsfChoice(psf, [])
