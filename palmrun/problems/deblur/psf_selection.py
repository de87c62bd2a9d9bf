"""The kernel that a photo is restored with: a given one, mended, or an estimate that is trusted."""

from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.problems.deblur import blind, psf_cleanup, validation
from palmrun.problems.deblur.observation import Observation
from palmrun.problems.deblur.psf_update import radius_of
from palmrun.warning_codes import Code, CodedWarning

SHARP, PEAKED = 1.1, 0.3  # a kernel's radius in pixels, and its largest entry
LEAST_EVIDENCE = 0.05
CUT_SHORT, SCATTERED = 0.02, 0.1  # shares of an estimate that lie outside its square


class Choice(NamedTuple):
    psf: Array | None
    """None if the photo is to be left as it is."""

    notes: list[str]

    doubt: str | None = None
    """Why the run has failed."""


def mended(shot: Observation, psf: Array, *, is_measured: bool, may_move: bool) -> Choice:
    """Correct a measured kernel's faults. Only with `may_move` is it turned or recentred."""
    view, notes = shot.view(max(psf.shape)), list[str]()
    if is_measured:
        psf, notes = psf_cleanup.without_background(psf)
        rolled, grey = psf_cleanup.from_corner(psf), view.grey
        if rolled is not None and validation.evidence(grey, rolled) >= validation.evidence(
            grey, psf
        ):
            psf = rolled
            notes.append(
                CodedWarning(
                    Code.PSF_AT_CORNER,
                    "the kernel was centred on its corner, and was rolled to the middle",
                )
            )
        if validation.is_turned(view, psf):
            psf = psf[::-1, ::-1].copy() if may_move else psf
            action = "so it was turned" if may_move else "so try that"
            notes.append(
                CodedWarning(
                    Code.PSF_ROTATED,
                    f"the photo fits the kernel better after a half turn, {action}",
                )
            )
        moved, more = psf_cleanup.centred(psf) if may_move else (psf, [])
        if np.less_equal(moved.shape, shot.planes.shape[1:]).all():
            psf, notes = moved, notes + more
    if validation.is_too_large(view.grey, psf):
        notes.append(
            CodedWarning(
                Code.PSF_TOO_LARGE,
                "the photo has more detail than this blur would leave, so look for ringing; the "
                "kernel may be too large, and problem.psf=estimate finds one",
            )
        )
    return Choice(psf, notes)


def estimation_size(shot: Observation, size: int | None) -> int:
    """Return the side of the PSF to estimate. By default it grows with the photo."""
    shorter = min(shot.planes.shape[1:])
    size = size or min(max(shorter // 14, 35), 101, shorter // 4 or 1) | 1
    if size < 3 or shorter < max(3 * size, 32):
        raise InputError(
            f"Estimating a kernel needs a problem.psf_size of 3 or more, and a picture of "
            f"three times that and at least 32 pixels each way. They are {size} and {shorter}."
        )
    return size


def assess_estimate(view: blind.View, estimate: blind.Estimate) -> Choice:
    """Accept an estimated PSF, or reject it because the photo is sharp or does not support it."""
    psf = estimate.psf
    outside = estimate.outside
    size = len(psf)
    if radius_of(psf) < SHARP * (2 if psf.max() > PEAKED else 1) or psf.max() > 2 * PEAKED:
        return Choice(
            None,
            [CodedWarning(Code.NO_BLUR, "the photo is already sharp, and is returned as it is")],
        )
    if validation.evidence(view.grey, psf) < LEAST_EVIDENCE or outside > SCATTERED:
        doubt = CodedWarning(
            Code.PSF_UNRELIABLE,
            "No kernel that the photo bears out was found, so it is returned as it is. It may be "
            "sharp already, have too few edges, or be blurred unevenly or beyond problem.psf_size.",
        )
        return Choice(None, [], doubt)
    note = CodedWarning(
        Code.PSF_TRUNCATED,
        f"{outside:.0%} of the estimate lay outside problem.psf_size={size}; raise that if the "
        "kernel's bright path runs into its border",
    )
    return Choice(psf, [note] * bool(outside > CUT_SHORT))
