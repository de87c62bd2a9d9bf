"""Checks that a given noise level is in the image's units."""

import math
from collections.abc import Iterable

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.imaging.metrics import full_scale
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.warning_codes import Code, CodedWarning

MAX_SIGMA_TO_RANGE = 2
MAX_SIMULATED_SIGMA = 4  # in multiples of full scale

# A level is far too low if it is below this fraction of the range, and of the estimated level.
LOW_RANGE_FRACTION = 0.01
LOW_ESTIMATE_FRACTION = 0.05
MAX_SIGMA_TO_SPREAD = 2  # noise cannot exceed the image's standard deviation


def check_sigma_units(
    sigma: float | None, frames: Iterable[Array], *, is_simulated: bool = False
) -> None:
    """Refuse a noise level that far exceeds the range of every band of these frames.

    The frames may be masked. Simulated noise is compared with their full scale instead.
    """
    if not sigma:
        return
    bands = (band for frame in frames for band in np.moveaxis(np.ma.atleast_3d(frame), 2, 0))
    extremes = np.array([(band.min(), band.max()) for band in bands if band.count()])
    if not extremes.size:
        return
    low = float(extremes.min())
    high = float(extremes.max())
    limit = MAX_SIGMA_TO_RANGE * np.ptp(extremes.astype(float), axis=1).max()
    if is_simulated:
        limit = MAX_SIMULATED_SIGMA * full_scale(extremes)
    if 0 < limit < sigma:
        message = (
            f"problem.sigma={sigma:g} is too large for this image, whose values run from {low:.3g} "
            f"to {high:.3g}. The noise level is in the image's own units."
        )
        if sigma / 255 < limit:
            message += f" A level of {sigma:g} out of 255 is {sigma / 255:.3g} on the scale 0 to 1."
        raise InputError(message)


def warn_of_implausible_sigma(
    sigma: float | None, planes: Array, hidden: Array | None
) -> list[str]:
    """Return a warning if a given noise level is far from what the planes show."""
    if not sigma:
        return []
    spread = math.sqrt(max(float(plane.var(dtype=float)) for plane in planes))
    if 0 < MAX_SIGMA_TO_SPREAD * spread < sigma:
        evidence = f"far above the image's standard deviation, {spread:.3g}"
    elif sigma < LOW_RANGE_FRACTION * float(np.ptp(planes)):
        estimate = estimate_sigma(planes, hidden)
        if sigma >= LOW_ESTIMATE_FRACTION * estimate:
            return []
        evidence = f"far below the estimated noise level, {estimate:.3g}"
    else:
        return []
    message = f"problem.sigma={sigma:g} is {evidence}; check that it is in the image's own units"
    return [CodedWarning(Code.IMPLAUSIBLE_SIGMA, message)]
