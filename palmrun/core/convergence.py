"""What the convergence theorems are about, read off a finished run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.core.iteration import State
from palmrun.core.rates import Rate, observed_rate

ROUNDING = 16  # machine epsilons
LONG_RUN = 100  # iterations
RUNAWAY = 100  # times the first step, for a last one that shows no bound on the iterates


@dataclass(frozen=True)
class Convergence:
    """A run's behaviour, to set beside the theorem that covers its method."""

    theorem: str | None
    """None if no theorem covers the run: the other fields are then observations."""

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
    has_diverged: bool,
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
    covered, size = steps[warmup_steps:], math.sqrt(sum(map(squared_norm, last.blocks)))
    critical = not covered[-1:].any() if residual is None else residual <= ROUNDING * eps
    is_long = len(trace["objective"]) > LONG_RUN + 1
    # Every theorem assumes true Lipschitz bounds, which rule out a rise, and bounded iterates.
    runs_away = len(covered) > 1 and covered[-1] == covered.max() > RUNAWAY * covered[0] > 0
    return Convergence(
        None if has_diverged or runs_away or rose[warmup_steps:].any() else theorem,
        monotone=not rose.any(),
        warmup_steps=warmup_steps,
        monotone_after_warmup=not rose[warmup_steps:].any(),
        path_length=path_length,
        rate=observed_rate(covered, _floor(covered, eps, size), critical, is_long=is_long),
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


def _floor(steps: Array, eps: float, size: float) -> float:
    """Return the length of a step that is only rounding error.

    Ill-conditioned steps round more than their blocks do, and then level off higher up.
    """
    floor, tenth = ROUNDING * eps * size, len(steps) // 10
    if tenth < 3:
        return floor
    before, last = steps[-2 * tenth : -tenth], steps[-tenth:]
    is_level = last.max() < eps ** (2 / 3) * size and np.median(last) >= 0.5 * np.median(before)
    return max(floor, 3 * float(last.max())) if is_level else floor
