"""Plug-and-play deblurring, with the denoiser's groups of similar patches as the prior."""

import functools
from collections.abc import Iterator

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.conjugate_gradients import run_conjugate_gradients
from palmrun.imaging.fourier import FourierGrid
from palmrun.imaging.nonlocal_filter.groups import Round, refit
from palmrun.progress import Progress

# Tuned on the first of Levin et al.'s scenes and on simulated blurs.
NOISE_LEVELS = np.geomspace(14, 5, 6) / 255  # what the denoiser removes in each round
# The denoiser's patch side, group size and distance between reference patches.
GREY_ROUND = Round(5, 32, 4, False, shrink=1.0, push=0.0)
COLOUR_ROUND = Round(4, 48, 4, False, shrink=1.0, push=0.0)
MARGIN_CG_STEPS = 8  # on the unobserved margin, in each data step


def run_plug_and_play(
    planes: Array, x: Array, psf: Array, grid: FourierGrid, noise: float, progress: Progress
) -> Iterator[Array]:
    """Yield the image after each round of ADMM, in which the denoiser replaces a proximal step.

    The planes have a range of about one, and `noise` is the level of everything that k∗z does not
    explain. The start x includes the margin.

    References
    ----------
    S. Venkatakrishnan, C. Bouman and B. Wohlberg, "Plug-and-play priors for model based
    reconstruction", GlobalSIP 2013.
    """
    h = grid.blur_symbol(psf)
    dual = np.zeros_like(x)
    plan = GREY_ROUND if len(planes) == 1 else COLOUR_ROUND
    for number, level in enumerate(NOISE_LEVELS.tolist()):
        weight = (noise / level) ** 2
        for plane, x_plane, dual_plane in zip(planes, x, dual, strict=True):
            dual_plane += solve_data_step(plane, x_plane - dual_plane, h, grid, weight)
        noisy = dual  # for now it holds z plus the dual variable, which is the denoiser's input
        covariance = np.zeros((2 * plan.size, 2 * plan.size, len(x), len(x)))
        covariance[0, 0] = level**2 * np.eye(len(x))
        report = functools.partial(progress, f"grouping {number + 1}/{len(NOISE_LEVELS)}")
        x = refit(noisy, (x + noisy) / 2, covariance, None, report, plan=plan, shift=number)
        dual -= x
        yield x[grid.inside]


def solve_data_step(
    plane: Array, centre: Array, h: Array, grid: FourierGrid, weight: float
) -> Array:
    """Minimise ‖k∗z − b‖² + weight·‖z − centre‖², where b is not observed in the margin.

    If r is the residual at the centre, the minimum is rᵀWr. In the margin, r minimises that.
    """
    inverse = 1 / (np.abs(h) ** 2 + weight)
    weights = weight * inverse
    residual = np.zeros_like(centre)
    residual[grid.inside] = plane - grid.apply_symbol(centre, h)[grid.inside]

    def apply_on_margin(values: Array) -> Array:
        product = grid.apply_symbol(values, weights)
        product[grid.inside] = 0
        return product

    run_conjugate_gradients(residual, -apply_on_margin(residual), apply_on_margin, MARGIN_CG_STEPS)
    return centre + grid.apply_symbol(residual, h.conj() * inverse)
