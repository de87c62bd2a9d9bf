"""Deblurring with the denoiser's groups of patches as the prior."""

import functools
from collections.abc import Iterator

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging import conjugate_gradients
from palmrun.imaging.fourier import FourierGrid
from palmrun.imaging.nonlocal_filter.groups import Round, refit
from palmrun.progress import Progress

LEVELS = np.geomspace(14, 5, 6) / 255  # of the noise that each round's groups remove
GREY = Round(5, 32, 4, False, shrink=1.0, push=0.0)
COLOUR = Round(4, 48, 4, False, shrink=1.0, push=0.0)
MARGIN_STEPS = 8


def rounds(
    planes: Array, x: Array, psf: Array, frame: FourierGrid, noise: float, progress: Progress
) -> Iterator[Array]:
    """Yield the picture after each round of ADMM, in which the groups stand in for a prox.

    The planes have a contrast of about one, and `noise` is the level of all that k∗z misses.
    The start x has the margin.

    References
    ----------
    S. Venkatakrishnan, C. Bouman and B. Wohlberg, "Plug-and-play priors for model based
    reconstruction", GlobalSIP 2013.
    """
    h = frame.symbol(psf)
    dual, plan = np.zeros_like(x), GREY if len(planes) == 1 else COLOUR
    for number, level in enumerate(LEVELS.tolist()):
        for plane, centre, own in zip(planes, x, dual, strict=True):
            own += nearest_fit(plane, centre - own, h, frame, (noise / level) ** 2)
        noisy, covariance = dual, np.zeros((2 * plan.size, 2 * plan.size, len(x), len(x)))
        covariance[0, 0] = level**2 * np.eye(len(x))
        told = functools.partial(progress, f"grouping {number + 1}/{len(LEVELS)}")
        x = refit(noisy, (x + noisy) / 2, covariance, None, told, plan=plan, shift=number)
        dual -= x
        yield x[frame.inside]


def nearest_fit(plane: Array, centre: Array, h: Array, frame: FourierGrid, weight: float) -> Array:
    """Minimise ‖k∗z − b‖² + weight·‖z − centre‖², where b is observed only inside the frame.

    With a residual r at the centre, the minimum is rᵀWr, so the margin's r minimises that.
    """
    inverse = 1 / (np.abs(h) ** 2 + weight)
    weights, residual = weight * inverse, np.zeros_like(centre)
    residual[frame.inside] = plane - frame.filtered(centre, h)[frame.inside]

    def on_margin(values: Array) -> Array:
        image = frame.filtered(values, weights)
        image[frame.inside] = 0
        return image

    conjugate_gradients.improve(residual, -on_margin(residual), on_margin, 1.0, MARGIN_STEPS)
    return centre + frame.filtered(residual, h.conj() * inverse)
