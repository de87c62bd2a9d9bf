"""What the convergence theorems are about, read off a finished run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.core.iteration import State

ROUNDING = 16  # machine epsilons
ENOUGH_STEPS = 20  # to fit a rate to, unless they fall by DECISIVE_FALL
DECISIVE_FALL = 1e4
LARGEST_MISFIT = 0.02  # the share of variance that a fit may leave unexplained


@dataclass(frozen=True)
class Rate:
    """How ‖zᵏ − z∞‖ was seen to fall: one of the three cases of Bolte et al., Remark 3.4."""

    kind: Literal["finite", "linear", "sublinear", "too few iterations to tell"]

    factor: float | None = None
    """τ in τᵏ, for a linear rate."""

    exponent: float | None = None
    """a in k⁻ᵃ, for a sublinear rate."""


@dataclass(frozen=True)
class Convergence:
    """A run's behaviour, to set beside the theorem that covers its method."""

    theorem: str | None
    """None for a descent method that no theorem covers: the other fields are observations."""

    monotone: bool
    """Whether the objective fell, up to rounding, at every step."""

    warmup_steps: int
    """The number of first steps that the theorem does not cover."""

    monotone_after_warmup: bool

    path_length: float
    """Σ‖zᵏ⁺¹ − zᵏ‖, which the theorem says is finite."""

    rate: Rate

    outer_iterations: int | None = None
    """Set if iterations count inner steps. Descent and the rate are then those of outer ones."""


def assess(
    theorem: str | None,
    trace: Mapping[str, Array],
    warmup_steps: int,
    last: State,
    residual: float | None,
) -> Convergence:
    """Assess a run from its trace, its last state and the stationarity residual there."""
    eps = epsilon(*last.blocks)
    objectives = trace["objective"]
    steps = trace["step_norm"][1:]
    path_length, outer = float(steps.sum()), None
    if "outer" in trace and trace["outer"][-1] < len(steps):
        ends = np.flatnonzero(np.diff(trace["outer"], prepend=-1))
        outer = int(trace["outer"][-1])
        objectives = objectives[ends]
        steps = np.add.reduceat(steps[: ends[-1]], ends[:-1])
    # A run without a residual diverged or was cut off, and is not measured any further.
    magnitude = last.magnitude() if last.magnitude and residual is not None else 0.0
    rose = rises(objectives, eps, magnitude)
    rounding = ROUNDING * eps * math.sqrt(sum(map(squared_norm, last.blocks)))
    critical = residual is not None and residual <= ROUNDING * eps
    return Convergence(
        theorem,
        monotone=not rose.any(),
        warmup_steps=warmup_steps,
        monotone_after_warmup=not rose[warmup_steps:].any(),
        path_length=path_length,
        rate=observed_rate(steps[warmup_steps:], rounding, critical),
        outer_iterations=outer,
    )


def rises(objectives: Array, eps: float, magnitude: float) -> Array:
    """Mark the steps at which the objective rose by more than rounding.

    The error of ½‖r‖² is about ε‖r‖‖data‖, hence the geometric mean of the current and the
    largest objective. A difference of terms of size `magnitude` is off by ε times that. An
    infeasible start has an infinite objective and sets no scale.
    """
    root = np.sqrt(np.where(np.isfinite(objectives), np.abs(objectives), 0))
    scale = np.maximum(root.max() * np.maximum(root[1:], root[:-1]), magnitude)
    return np.diff(objectives) > ROUNDING * eps * scale


def observed_rate(steps: Array, rounding: float, critical: bool) -> Rate:
    """Name the rate that the later steps clearly show, if they show one.

    Steps no longer than `rounding` carry no information, and any rate ends in them. A finite one
    halts abruptly, at a point that is `critical`. Otherwise the fit is to the last three quarters
    of the longer steps. A linear rate often starts late, once the support has settled, so it is
    also looked for in the last quarter.
    """
    moving = steps[: int(np.flatnonzero(steps > rounding).max(initial=-1)) + 1]
    halted = critical and len(steps) > 0 and (steps[-1] == 0 or len(moving) == len(steps))
    if halted and (len(moving) == 0 or moving[-1] > DECISIVE_FALL * rounding):
        return Rate("finite")
    k = np.flatnonzero(moving > rounding) + 1
    if rate := _clear_rate(moving, k[len(k) // 4 :]):
        return rate
    late = _clear_rate(moving, k[3 * len(k) // 4 :])
    return late if late and late.kind == "linear" else Rate("too few iterations to tell")


def _clear_rate(steps: Array, k: Array) -> Rate | None:
    """Fit τᵏ and k⁻ᵇ to the steps numbered `k`, and return one that fits well and twice as well.

    Steps of k⁻ᵇ sum to a distance of k¹⁻ᵇ, so b ≤ 1 is not yet the limiting behaviour.
    """
    if len(k) < 4:
        return None
    log_step = np.log(steps[k - 1])
    log_fall = log_step[0] - log_step[-1]
    if len(k) < ENOUGH_STEPS and log_fall < np.log(DECISIVE_FALL):
        return None
    log_factor, linear_misfit = _fit_line(k, log_step)
    power, sublinear_misfit = _fit_line(np.log(k), log_step)
    if min(linear_misfit, sublinear_misfit) > LARGEST_MISFIT:
        return None
    if 2 * linear_misfit < sublinear_misfit and log_fall > np.log(10):
        return Rate("linear", factor=float(np.exp(log_factor)))
    if 2 * sublinear_misfit < linear_misfit and power < -1:
        return Rate("sublinear", exponent=-power - 1)
    return None


def _fit_line(x: Array, y: Array) -> tuple[float, float]:
    """Return the least-squares slope and the share of y's variance that it leaves unexplained."""
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return slope, float(np.sum((y - slope * x) ** 2) / (y @ y)) if y.any() else 1.0
