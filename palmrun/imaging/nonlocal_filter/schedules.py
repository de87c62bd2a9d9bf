"""The rounds of grouping for each kind of noise, and the coarser scales that blotches need."""

import functools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.ndimage import correlate1d, gaussian_filter

from palmrun.core.arrays import Array
from palmrun.imaging.nonlocal_filter.groups import Round, refit

Stage: TypeAlias = Callable[[Array, Array, Array, Array | None, Callable[[int, int], None]], Array]
"""(noisy, pilot, autocovariance, level, progress) ↦ the next estimate."""

# Each round on white noise sees less of it, as in LIChI (Herbreteau and Kervrann, 2024).
WHITE_GREY = (
    Round(8, 36, 5, False, shrink=0.75, matched=0.3),
    Round(6, 64, 5, True, shrink=0.4, kept=0.7, matched=0.2),
    Round(6, 48, 5, False, shrink=0.3, kept=0.5, matched=0.35),
    Round(6, 86, 5, True, shrink=0.2, kept=0.35, matched=0.5, push=0.2),
)
WHITE_COLOUR = (
    Round(5, 48, 5, False, shrink=0.5, matched=0.15, push=0.6),
    Round(4, 64, 4, False, shrink=0.5, kept=0.5),
    Round(6, 86, 5, False, shrink=0.2, kept=0.17, matched=0.25, push=0.1),
)
COARSER_GREY = Round(5, 40, 4, True, shrink=0.5, kept=0.6, matched=0.1, push=-0.3)
COARSER_COLOUR = Round(5, 48, 4, False, shrink=0.5, kept=0.6, matched=0.1, push=-0.1)

# Blurred noise looks like detail, to the pilot and to the search alike, so it is shrunk harder.
BLURRED_FIRST = Round(4, 64, 4, False, shrink=1.8, push=0.2)
BLURRED_COARSER = (
    Round(4, 64, 4, False, shrink=1.6, push=0.3),
    Round(4, 64, 4, False, shrink=2.6, push=0.3),
    Round(4, 64, 4, False, shrink=2.6, push=0.3),
)
BLURRED_LAST = Round(5, 80, 4, True, shrink=1.5, push=-0.2)
BLOTCH = 2.0  # the width of the Gaussian blur that holds what the coarser scales remove
SMALLEST = 24  # the least side of a coarser scale


def stages(planes: int, is_blurred: bool) -> list[Stage]:
    """Return the stages that follow the dictionary's pass. Each leaves a usable estimate."""
    if is_blurred:
        coarser = functools.partial(_coarser, rounds=BLURRED_COARSER)
        return [_stage(BLURRED_FIRST, 0), coarser, _finest]
    rounds, coarse = (WHITE_GREY, COARSER_GREY) if planes == 1 else (WHITE_COLOUR, COARSER_COLOUR)
    fine = [_stage(plan, 2 * index) for index, plan in enumerate(rounds)]
    return [*fine, functools.partial(_coarser, rounds=(coarse,) * 3)]


def _stage(plan: Round, shift: int) -> Stage:
    return functools.partial(refit, plan=plan, shift=shift)


def _coarser(
    noisy: Array,
    pilot: Array,
    autocovariance: Array,
    level: Array | None,
    progress: Callable[[int, int], None],
    rounds: tuple[Round, ...],
) -> Array:
    """Refit at half the size, and so on down, and add what that changes to the pilot.

    A blotch wider than a patch passes for the patch's mean. At a coarser scale it fits inside.
    """
    if not rounds or min(noisy.shape[1:]) < 2 * SMALLEST:
        return pilot
    for axis in (0, 1):  # the covariance of means of two neighbours
        autocovariance = correlate1d(autocovariance, [0.25, 0.5, 0.25], axis, mode="wrap")
    noisy, before, autocovariance = _halved(noisy), _halved(pilot), autocovariance[::2, ::2]
    level = None if level is None else _halved(level)
    after = refit(noisy, before, autocovariance, level, progress, plan=rounds[0], shift=0)
    after = _coarser(noisy, after, autocovariance, level, lambda done, total: None, rounds[1:])
    change = _doubled(_doubled(after - before, pilot.shape[1], 1), pilot.shape[2], 2)
    change += pilot
    return change


def _finest(
    noisy: Array,
    pilot: Array,
    autocovariance: Array,
    level: Array | None,
    progress: Callable[[int, int], None],
) -> Array:
    """Refit at full size again, without bringing back the blotches."""
    fine = np.empty_like(noisy)
    for out, plane, clean in zip(fine, noisy, pilot, strict=True):
        np.subtract(plane, gaussian_filter(plane - clean, BLOTCH), out=out)
    return refit(fine, pilot, autocovariance, level, progress, plan=BLURRED_LAST, shift=2)


def _halved(planes: Array) -> Array:
    """Return the means of 2×2 pixels. An odd last row or column is left out."""
    height, width = (side // 2 * 2 for side in planes.shape[-2:])
    rows = planes[..., 0:height:2, :width] + planes[..., 1:height:2, :width]
    return (rows[..., ::2] + rows[..., 1::2]) / 4


def _doubled(planes: Array, length: int, axis: int) -> Array:
    """Interpolate linearly along an axis, back to the `length` that was halved."""
    nearest = np.minimum(np.arange(length) // 2, planes.shape[axis] - 1)
    return correlate1d(planes.take(nearest, axis), [0.25, 0.5, 0.25], axis, mode="nearest")
