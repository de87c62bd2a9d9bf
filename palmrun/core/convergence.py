"""Convergence diagnostics of a finished run: descent, path length and rate."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.core.iteration import State
from palmrun.core.rates import Rate, estimate_rate

ROUNDING_EPSILONS = 16  # differences of up to this many machine epsilons are rounding error
LONG_RUN_ITERATIONS = 100  # a longer run is never reported as too short to show a rate
MAX_STEP_GROWTH = 100  # a last step this many times the first suggests unbounded iterates


@dataclass(frozen=True)
class Convergence:
    """A run's observed behaviour, for comparison with the theorem that covers its method."""

    theorem: str | None
    """None if no theorem covers the run: the other fields are then observations."""

    monotone: bool
    """Whether the objective decreased, up to rounding, at every step."""

    warmup_steps: int
    """The number of initial steps that the theorem does not cover."""

    monotone_after_warmup: bool

    path_length: float
    """Σ‖zᵏ⁺¹ − zᵏ‖, which is finite under the theorem."""

    rate: Rate

    outer_iterations: int | None = None
    """Set if iterations count inner steps. Descent and the rate then refer to outer ones."""


def assess_convergence(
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
    path_length = float(steps.sum())
    outer = None
    if "outer" in trace and trace["outer"][-1] < len(steps):
        ends = np.flatnonzero(np.diff(trace["outer"], prepend=-1))
        outer = int(trace["outer"][-1])
        objectives = objectives[ends]
        steps = np.add.reduceat(steps[: ends[-1]], ends[:-1])

    # A run without a residual diverged or was interrupted, so nothing more is evaluated.
    magnitude = last.magnitude() if last.magnitude and residual is not None else 0.0
    increased = find_increases(objectives, eps, magnitude)
    monotone_after_warmup = not increased[warmup_steps:].any()

    steps = steps[warmup_steps:]
    size = math.sqrt(sum(map(squared_norm, last.blocks)))
    is_critical = not steps[-1:].any() if residual is None else residual <= ROUNDING_EPSILONS * eps
    is_long = len(trace["objective"]) > LONG_RUN_ITERATIONS + 1

    # Every theorem assumes bounded iterates, and valid Lipschitz bounds, which imply descent.
    is_unbounded = len(steps) > 1 and steps[-1] == steps.max() > MAX_STEP_GROWTH * steps[0] > 0
    if has_diverged or is_unbounded or not monotone_after_warmup:
        theorem = None
    return Convergence(
        theorem,
        monotone=not increased.any(),
        warmup_steps=warmup_steps,
        monotone_after_warmup=monotone_after_warmup,
        path_length=path_length,
        rate=estimate_rate(steps, _rounding_floor(steps, eps, size), is_critical, is_long=is_long),
        outer_iterations=outer,
    )


def find_increases(objectives: Array, eps: float, magnitude: float) -> Array:
    """Return a mask of the steps at which the objective increased by more than rounding error.

    The error of ½‖r‖² is about ε‖r‖‖data‖, hence the geometric mean of the current and the
    largest objective. A difference of terms of size `magnitude` is off by ε times that. An
    infeasible start has an infinite objective and sets no scale.
    """
    root = np.sqrt(np.where(np.isfinite(objectives), np.abs(objectives), 0))
    scale = np.maximum(root.max() * np.maximum(root[1:], root[:-1]), magnitude)
    return np.diff(objectives) > ROUNDING_EPSILONS * eps * scale


def _rounding_floor(steps: Array, eps: float, size: float) -> float:
    """Return the step length below which a step is only rounding error.

    Ill-conditioned steps have more rounding error than the blocks do, so they plateau higher.
    """
    floor = ROUNDING_EPSILONS * eps * size
    tenth = len(steps) // 10
    if tenth < 3:
        return floor
    before = steps[-2 * tenth : -tenth]
    last = steps[-tenth:]
    is_plateau = last.max() < eps ** (2 / 3) * size and np.median(last) >= 0.5 * np.median(before)
    return max(floor, 3 * float(last.max())) if is_plateau else floor
