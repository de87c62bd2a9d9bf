"""What the convergence theorems are about, read off a finished run."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from palmrun.core.arrays import Array

ENOUGH_STEPS = 20
DECISIVE_FALL = 1e4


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

    theorem: str

    monotone: bool
    """Whether the objective fell, up to rounding, at every step."""

    warmup_steps: int
    """The number of first steps that the theorem does not cover."""

    monotone_after_warmup: bool

    path_length: float
    """Σ‖zᵏ⁺¹ − zᵏ‖, which the theorem says is finite."""

    rate: Rate


def assess(
    theorem: str, objectives: Array, steps: Array, warmup_steps: int, size: float, eps: float
) -> Convergence:
    """Assess a run from its K + 1 objectives and K step norms. `size` is ‖z‖ at the end."""
    rose = rises(objectives, eps)
    return Convergence(
        theorem,
        monotone=not rose.any(),
        warmup_steps=warmup_steps,
        monotone_after_warmup=not rose[warmup_steps:].any(),
        path_length=float(steps.sum()),
        rate=observed_rate(steps[warmup_steps:], rounding=16 * eps * size),
    )


def rises(objectives: Array, eps: float) -> Array:
    """Mark the steps at which the objective rose by more than rounding.

    The error of ½‖r‖² is about ε‖r‖‖data‖, hence the geometric mean of the current and the
    largest objective. An infeasible start has an infinite objective and sets no scale.
    """
    scale = np.sqrt(np.where(np.isfinite(objectives), np.abs(objectives), 0))
    rounding = 16 * eps * scale.max() * np.maximum(scale[1:], scale[:-1])
    return np.diff(objectives) > rounding


def observed_rate(steps: Array, rounding: float) -> Rate:
    """Fit τᵏ and k⁻ᵇ to the last three quarters of the steps, and name a clear winner.

    Steps of k⁻ᵇ sum to a distance of k¹⁻ᵇ, so b ≤ 1 is not yet the limiting behaviour. Steps no
    longer than `rounding` carry no information: any rate ends in them, a finite one abruptly.
    """
    undecided = Rate("too few iterations to tell")
    moving = steps[: int(np.flatnonzero(steps > rounding).max(initial=-1)) + 1]
    if len(moving) < len(steps) and (len(moving) == 0 or moving[-1] > DECISIVE_FALL * rounding):
        return Rate("finite")
    k = np.flatnonzero(moving > rounding) + 1
    k = k[len(k) // 4 :]
    if len(k) < 4:
        return undecided
    log_step = np.log(moving[k - 1])
    fall = np.exp(log_step[0] - log_step[-1])
    if len(moving) < ENOUGH_STEPS and fall < DECISIVE_FALL:
        return undecided
    log_factor, linear_misfit = _fit_line(k, log_step)
    power, sublinear_misfit = _fit_line(np.log(k), log_step)
    if min(linear_misfit, sublinear_misfit) > 0.02:
        return undecided
    if 2 * linear_misfit < sublinear_misfit and fall > 10:
        return Rate("linear", factor=float(np.exp(log_factor)))
    if 2 * sublinear_misfit < linear_misfit and power < -1:
        return Rate("sublinear", exponent=-power - 1)
    return undecided


def _fit_line(x: Array, y: Array) -> tuple[float, float]:
    """Return the least-squares slope and the share of y's variance that it leaves unexplained."""
    x, y = x - x.mean(), y - y.mean()
    slope = float(x @ y / (x @ x))
    return slope, float(np.sum((y - slope * x) ** 2) / (y @ y)) if y.any() else 1.0
