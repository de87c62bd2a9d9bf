"""The rounds of non-local filtering for each kind of noise, including those at coarser scales."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter

from palmrun.core.arrays import Array
from palmrun.imaging.nonlocal_filter.groups import Round, refit

FilterStage: TypeAlias = Callable[
    [Array, Array, Array, Array | None, Callable[[int, int], None]], Array
]
"""(noisy, pilot, autocovariance, level, progress) ↦ the next estimate."""

# Each round on white noise keeps less of the residual, as in LIChI (Herbreteau and Kervrann, 2024).
# These rounds were tuned on crops from outside Set12, some of them from the four colour photos of
# docs/benchmarks.md.
WHITE_GREY = (
    Round(8, 36, 5, False, shrink=0.75, match_residual=0.3),
    Round(6, 64, 5, True, shrink=0.4, fit_residual=0.7, match_residual=0.2),
    Round(6, 48, 5, False, shrink=0.3, fit_residual=0.5, match_residual=0.35),
    Round(6, 86, 5, True, shrink=0.2, fit_residual=0.35, match_residual=0.5, push=0.2),
)
WHITE_COLOUR = (
    Round(5, 48, 5, False, shrink=0.5, match_residual=0.15, push=0.6),
    Round(4, 64, 4, False, shrink=0.5, fit_residual=0.5),
    Round(6, 86, 5, False, shrink=0.2, fit_residual=0.17, match_residual=0.25, push=0.1),
)
COARSER_GREY = Round(5, 40, 4, True, shrink=0.5, fit_residual=0.6, match_residual=0.1, push=-0.3)
COARSER_COLOUR = Round(5, 48, 4, False, shrink=0.5, fit_residual=0.6, match_residual=0.1, push=-0.1)
COARSER_SCALES = 3  # for white noise: a half, a quarter and an eighth of the size
SHIFT_PER_ROUND = 2  # moves the grid of reference patches between rounds at full size, in pixels

# Blurred noise resembles detail, both to the pilot and to block matching, so it is shrunk harder.
# The constants for camera noise were chosen on CC15, on simulated noise and on clean images.
BLURRED_FIRST = Round(4, 64, 4, False, shrink=1.8, push=0.2)
BLURRED_COARSER = (
    Round(4, 64, 4, False, shrink=1.6, push=0.3),
    Round(4, 64, 4, False, shrink=2.6, push=0.3),
    Round(4, 64, 4, False, shrink=2.6, push=0.3),
)
BLURRED_LAST = Round(5, 80, 4, True, shrink=1.5, push=-0.2)
BLOTCH_BLUR = 2.0  # the width of the Gaussian low-pass that isolates what coarser scales remove

MIN_COARSE_SIDE = 24  # the minimum side of the image at a coarser scale, in pixels
PYRAMID_FILTER = (0.25, 0.5, 0.25)  # the autocorrelation of the mean of two neighbours


def build_stages(plane_count: int, is_blurred: bool) -> list[FilterStage]:
    """Return the stages that follow the dictionary pass. Each gives a usable estimate."""
    if is_blurred:
        coarser = functools.partial(_refit_coarser_scales, rounds=BLURRED_COARSER)
        return [_make_stage(BLURRED_FIRST, 0), coarser, _refit_finest_scale]
    rounds = WHITE_GREY if plane_count == 1 else WHITE_COLOUR
    coarse = COARSER_GREY if plane_count == 1 else COARSER_COLOUR
    fine = [_make_stage(plan, SHIFT_PER_ROUND * index) for index, plan in enumerate(rounds)]
    return [*fine, functools.partial(_refit_coarser_scales, rounds=(coarse,) * COARSER_SCALES)]


def _make_stage(plan: Round, shift: int) -> FilterStage:
    return functools.partial(refit, plan=plan, shift=shift)


def _refit_coarser_scales(
    noisy: Array,
    pilot: Array,
    autocovariance: Array,
    level: Array | None,
    progress: Callable[[int, int], None],
    rounds: tuple[Round, ...],
) -> Array:
    """Refit recursively at half the size, and add the upsampled change to the pilot.

    A blotch wider than a patch is mistaken for the patch's mean. At a coarser scale it fits inside.
    """
    if not rounds or min(noisy.shape[1:]) < 2 * MIN_COARSE_SIDE:
        return pilot
    for axis in (0, 1):  # the covariance of means of two neighbours
        autocovariance = correlate1d(autocovariance, PYRAMID_FILTER, axis, mode="wrap")
    autocovariance = autocovariance[::2, ::2]
    noisy = _downsample(noisy)
    before = _downsample(pilot)
    level = None if level is None else _downsample(level)
    after = refit(noisy, before, autocovariance, level, progress, plan=rounds[0], shift=0)
    after = _refit_coarser_scales(
        noisy, after, autocovariance, level, lambda done, total: None, rounds[1:]
    )
    change = _upsample(after - before, pilot.shape[1], 1)
    change = _upsample(change, pilot.shape[2], 2)
    change += pilot
    return change


def _refit_finest_scale(
    noisy: Array,
    pilot: Array,
    autocovariance: Array,
    level: Array | None,
    progress: Callable[[int, int], None],
) -> Array:
    """Refit at full size again, without reintroducing the blotches."""
    fine = np.empty_like(noisy)
    for out, plane, clean in zip(fine, noisy, pilot, strict=True):
        np.subtract(plane, gaussian_filter(plane - clean, BLOTCH_BLUR), out=out)
    return refit(
        fine, pilot, autocovariance, level, progress, plan=BLURRED_LAST, shift=SHIFT_PER_ROUND
    )


def _downsample(planes: Array) -> Array:
    """Return the means of 2×2 pixels. An odd last row or column is dropped."""
    height, width = (side // 2 * 2 for side in planes.shape[-2:])
    rows = planes[..., 0:height:2, :width] + planes[..., 1:height:2, :width]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _upsample(planes: Array, length: int, axis: int) -> Array:
    """Interpolate linearly along an axis, back to the `length` that was halved."""
    nearest = np.minimum(np.arange(length) // 2, planes.shape[axis] - 1)
    return correlate1d(planes.take(nearest, axis), PYRAMID_FILTER, axis, mode="nearest")
