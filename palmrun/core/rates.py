"""Estimation of the rate of convergence from a run's step lengths."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from palmrun.core.arrays import Array

MIN_STEPS = 20  # fewer steps give a rate only if they decrease by the factor below
MIN_SHORT_RUN_DECREASE = 1e3
FINITE_STOP_RATIO = 1e4  # a last nonzero step this far above rounding error is an abrupt stop
BIN_COUNT = 10  # the steps are averaged in bins, which smooths out restarts and noise
SKIPPED_FRACTIONS = (1 / 4, 1 / 16, 1 / 2, 3 / 4, 7 / 8)  # the start that each fit leaves out
MAX_POWER = 6  # a decrease that only a steeper power law would fit is classed as linear
MAX_SCATTER = math.log(1.5)  # log steps that scatter more about their trend are irregular


@dataclass(frozen=True)
class Rate:
    """The observed rate at which ‖zᵏ − z∞‖ decreases.

    `kind` is one of the three cases of Bolte et al., Remark 3.4, or the reason why none was found.
    """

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


class _LineFit(NamedTuple):
    slope: float

    misfit: float
    """The fraction of the variance that the line leaves unexplained."""

    is_steady: bool
    """Whether the second half has about the same slope, and the last points still decrease."""


def estimate_rate(steps: Array, rounding: float, critical: bool, *, is_long: bool = False) -> Rate:
    """Estimate the rate of convergence from the later steps.

    Steps no longer than `rounding` carry no information, and every rate ends in them. Finite
    convergence stops abruptly, at a point that is `critical`. A run that `is_long` is never
    reported as too short, even if few of its steps are informative.
    """
    last_moving = int(np.flatnonzero(steps > rounding).max(initial=-1))
    moving = steps[: last_moving + 1]
    if critical and len(steps) and (len(moving) == 0 or moving[-1] > FINITE_STOP_RATIO * rounding):
        return Rate("finite")
    moving = np.maximum(moving, max(rounding, np.finfo(float).tiny))
    for fraction in SKIPPED_FRACTIONS:
        rate = _fit_rate(moving, int(fraction * len(moving)))
        if rate:
            return rate
    if len(steps) < MIN_STEPS and not is_long:
        return Rate("too few iterations to tell")
    late = np.log(moving[len(moving) // 2 :])
    if len(moving) < len(steps):  # the steps vanished without following any rate
        return Rate("irregular")
    if len(late) < 3:
        return Rate("still in transit")
    k = np.arange(len(late))
    scatter = np.std(late - _fit_line(k, late).slope * k)
    return Rate("irregular" if scatter > MAX_SCATTER else "still in transit")


def _fit_rate(steps: Array, first: int) -> Rate | None:
    """Fit τᵏ and k⁻ᵇ to the steps from `first` on. Return the rate that clearly fits, if any.

    Steps of k⁻ᵇ sum to a distance of k¹⁻ᵇ, so b ≤ 1 cannot be the limiting behaviour.
    """
    count = len(steps) - first
    if count < (3 if first == 0 else 5):
        return None
    width = max(count // BIN_COUNT, 1)
    bins = np.arange(len(steps) - count // width * width, len(steps)).reshape(-1, width)
    k = bins.mean(axis=1) + 1
    log_steps = np.log(steps[bins].mean(axis=1))
    linear = _fit_line(k, log_steps)
    power = _fit_line(np.log(k), log_steps)

    log_decrease = -linear.slope * (k[-1] - k[0])
    min_decrease = 10 if len(steps) >= MIN_STEPS else MIN_SHORT_RUN_DECREASE
    if count < MIN_STEPS and log_decrease < math.log(min_decrease):
        return None
    is_steep = power.slope < -MAX_POWER and not 4 * power.misfit < linear.misfit
    is_linear = is_steep or 2 * linear.misfit < power.misfit
    fits_well = linear.is_steady and linear.misfit < _max_linear_misfit(log_decrease)
    if is_linear and fits_well and log_decrease > math.log(2):
        return Rate("linear", factor=math.exp(linear.slope))
    is_power = 2 * power.misfit < linear.misfit and k[-1] > 3 * k[0]
    if is_power and power.is_steady and power.misfit < 0.02 and power.slope < -1:
        return Rate("sublinear", exponent=-power.slope - 1)
    return None


def _max_linear_misfit(log_decrease: float) -> float:
    """The less the steps decrease, the more closely they must follow the line."""
    if log_decrease > math.log(30):
        return 0.1
    if log_decrease > math.log(5):
        return 0.02
    return 1e-4


def _fit_line(x: Array, y: Array) -> _LineFit:
    slope = float(np.polyfit(x, y, 1)[0])
    half = (len(x) - 1) // 2
    late_slope = float(np.polyfit(x[half:], y[half:], 1)[0])
    final_slope = (y[-1] - y[-3]) / (x[-1] - x[-3])
    misfit = float(np.var(y - slope * x) / np.var(y)) if np.ptp(y) else 1.0
    is_steady = 1.7 * slope < late_slope < 0.6 * slope and final_slope < 0.2 * slope
    return _LineFit(slope, misfit, is_steady)
