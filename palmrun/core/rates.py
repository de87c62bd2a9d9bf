"""The rate of convergence that a run's steps show, or the reason why they show none."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from palmrun.core.arrays import Array

ENOUGH_STEPS = 20  # fewer show a rate only if they fall by DECISIVE_FALL
DECISIVE_FALL = 1e3
ABRUPT = 1e4  # a last step of this many times the rounding error did not fade into it
STRETCHES = 10  # the steps are averaged over this many, which evens out restarts and noise
WINDOWS = (1 / 4, 1 / 16, 1 / 2, 3 / 4, 7 / 8)  # the share of the run that a fit leaves out
STEEPEST_POWER = 6  # a fall that only a steeper power law would match is taken as linear
SCATTER = math.log(1.5)  # of irregular steps about their trend


@dataclass(frozen=True)
class Rate:
    """How ‖zᵏ − z∞‖ was seen to fall: one of the three cases of Bolte et al., Remark 3.4, or else
    the reason why none can be named."""

    kind: Literal[
        "finite",
        "linear",
        "sublinear",
        "too few iterations to tell",
        "still in transit",
        "irregular",
    ]

    factor: float | None = None
    """τ in τᵏ, for a linear rate."""

    exponent: float | None = None
    """a in k⁻ᵃ, for a sublinear rate."""


class _Line(NamedTuple):
    slope: float

    misfit: float
    """The share of the variance that it leaves unexplained."""

    is_steady: bool
    """Whether the later half alone has about the same slope, and the last points still fall."""


def observed_rate(steps: Array, rounding: float, critical: bool, *, is_long: bool = False) -> Rate:
    """Name the rate that the later steps show.

    Steps no longer than `rounding` carry no information, and any rate ends in them. A finite one
    halts abruptly, at a point that is `critical`. A run that `is_long` is never called too short,
    though few of its iterations may count.
    """
    moving = steps[: int(np.flatnonzero(steps > rounding).max(initial=-1)) + 1]
    if critical and len(steps) and (len(moving) == 0 or moving[-1] > ABRUPT * rounding):
        return Rate("finite")
    moving = np.maximum(moving, max(rounding, np.finfo(float).tiny))
    for left_out in WINDOWS:
        if rate := _fitted(moving, int(left_out * len(moving))):
            return rate
    if len(steps) < ENOUGH_STEPS and not is_long:
        return Rate("too few iterations to tell")
    late = np.log(moving[len(moving) // 2 :])
    if len(moving) < len(steps):  # it has come to rest, by no rule
        return Rate("irregular")
    if len(late) < 3:
        return Rate("still in transit")
    k = np.arange(len(late))
    scatter = np.std(late - _line(k, late).slope * k)
    return Rate("irregular" if scatter > SCATTER else "still in transit")


def _fitted(steps: Array, first: int) -> Rate | None:
    """Fit τᵏ and k⁻ᵇ to the steps from `first` on, and return the one that they clearly follow.

    Steps of k⁻ᵇ sum to a distance of k¹⁻ᵇ, so b ≤ 1 is not yet the limiting behaviour.
    """
    count = len(steps) - first
    if count < (3 if first == 0 else 5):
        return None
    width = max(count // STRETCHES, 1)
    numbers = np.arange(len(steps) - count // width * width, len(steps)).reshape(-1, width)
    k, level = numbers.mean(axis=1) + 1, np.log(steps[numbers].mean(axis=1))
    linear, power = _line(k, level), _line(np.log(k), level)
    fall = -linear.slope * (k[-1] - k[0])
    if count < ENOUGH_STEPS and fall < math.log(
        10 if len(steps) >= ENOUGH_STEPS else DECISIVE_FALL
    ):
        return None
    # The less that they fall, the more closely they must follow the line.
    allowed = 0.1 if fall > math.log(30) else 0.02 if fall > math.log(5) else 1e-4
    is_steep = power.slope < -STEEPEST_POWER and not 4 * power.misfit < linear.misfit
    is_linear = is_steep or 2 * linear.misfit < power.misfit
    if is_linear and linear.is_steady and linear.misfit < allowed and fall > math.log(2):
        return Rate("linear", factor=math.exp(linear.slope))
    is_power = 2 * power.misfit < linear.misfit and k[-1] > 3 * k[0]
    if is_power and power.is_steady and power.misfit < 0.02 and power.slope < -1:
        return Rate("sublinear", exponent=-power.slope - 1)
    return None


def _line(x: Array, y: Array) -> _Line:
    slope = float(np.polyfit(x, y, 1)[0])
    half = (len(x) - 1) // 2
    late = float(np.polyfit(x[half:], y[half:], 1)[0])
    misfit = float(np.var(y - slope * x) / np.var(y)) if np.ptp(y) else 1.0
    last = (y[-1] - y[-3]) / (x[-1] - x[-3])
    return _Line(slope, misfit, 1.7 * slope < late < 0.6 * slope and last < 0.2 * slope)
