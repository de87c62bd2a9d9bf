"""PALM's step from a point extrapolated across sweeps: iPALM and APG."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, Blocks
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import PALM_THEOREM, Iteration, State
from palmrun.core.methods import describe, distance, has_bounds, objective_at, prepare, visit
from palmrun.core.problem import Partial, Problem, lipschitz_bound
from palmrun.core.updates import LipschitzRule, ProxLinear, Step, Update
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning

APG_DAMPING = 0.9999  # the slides' δ_ω, which their theorem needs below 1


def fista_weights() -> Iterator[float]:
    """Yield (tₖ₋₁ − 1)/tₖ, where t₀ = 1 and tₖ = (1 + √(1 + 4tₖ₋₁²))/2."""
    t = 1.0
    while True:
        before, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        yield (before - 1) / t


@counts_calls
def ipalm(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    gamma: float = ProxLinear.gamma,
    lipschitz: LipschitzRule = ProxLinear.lipschitz,
    inertia: float | None = None,
) -> Iteration:
    """Inertial PALM.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        y = xᵢ + α(xᵢ − xᵢ⁻),    xᵢ⁺ = prox of fᵢ/c at y − ∇ᵢH(…, y, …)/c,    c = γLᵢ.

    A sweep that fails to lower Ψ is redone with α = 0. The method is Pock and Sabach's, and the
    restart is palmrun's.

    Parameters
    ----------
    problem : Problem
    start : sequence of arrays
        One for each block. They are copied.
    gamma : float
        γ, above 1. Exactly 1 is allowed if every penalty is convex.
    lipschitz : {"spectral", "frobenius", "backtracking"}
        How Lᵢ is found. A block with no known curvature always backtracks.
    inertia : float, optional
        α, in [0, 1). By default it is k/(k + 3) in sweep k.

    Returns
    -------
    Iteration

    References
    ----------
    T. Pock and S. Sabach, "Inertial proximal alternating linearized minimization (iPALM) for
    nonconvex and nonsmooth problems", SIAM Journal on Imaging Sciences 9(4), 2016.
    """
    if inertia is not None and not 0 <= inertia < 1:
        raise InputError(f"the inertia must be at least 0 and below 1, not {inertia}")
    weights = (k / (k + 3) if inertia is None else inertia for k in itertools.count())
    updates = [ProxLinear(gamma, lipschitz)] * len(start)
    blocks, steps = prepare(problem, start, updates)
    restarts = inertia != 0
    states = _extrapolate(problem, blocks, updates, steps, weights, damped=False, restarts=restarts)
    if inertia == 0:
        return Iteration(
            states, PALM_THEOREM if has_bounds(problem, blocks, updates) else None, True
        )
    caveat = CodedWarning(
        Code.NO_THEOREM,
        "this inertia and step lie outside iPALM's theorem; a restart keeps the descent",
    )
    return Iteration(states, descends=True, caveats=(caveat,))


@counts_calls
def apg(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    gamma: float = ProxLinear.gamma,
    lipschitz: LipschitzRule = ProxLinear.lipschitz,
    extrapolation: bool = True,
    updates: Sequence[Update] | None = None,
) -> Iteration:
    """Alternating proximal gradient steps with extrapolation.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        y = xᵢ + ω(xᵢ − xᵢ⁻),    xᵢ⁺ = prox of fᵢ/c at y − ∇ᵢH(…, y, …)/c,    c = γLᵢ,

    where ω is the lesser of FISTA's weight and 0.9999·√(Lᵢ⁻/Lᵢ). A sweep that fails to lower Ψ is
    redone with ω = 0.

    Parameters
    ----------
    problem : Problem
    start : sequence of arrays
        One for each block. They are copied.
    gamma : float
        γ, above 1. Exactly 1 is allowed if every penalty is convex.
    lipschitz : {"spectral", "frobenius", "backtracking"}
        How Lᵢ is found. A block with no known curvature always backtracks.
    extrapolation : bool
        With False, ω = 0, which is PALM.
    updates : sequence of ProxLinear, Proximal, Exact or Nested, optional
        One for each block, in place of `gamma` and `lipschitz`. Only the prox-linear ones are
        extrapolated.

    Returns
    -------
    Iteration

    References
    ----------
    Y. Xu and W. Yin, "A block coordinate descent method for regularized multi-convex optimization
    with applications to nonnegative tensor factorization and completion", SIAM Journal on Imaging
    Sciences 6(3), 2013,
    the third of its three updates.
    """
    weights = fista_weights() if extrapolation else itertools.repeat(0.0)
    updates = updates or [ProxLinear(gamma, lipschitz)] * len(start)
    blocks, steps = prepare(problem, start, updates)
    states = _extrapolate(
        problem, blocks, updates, steps, weights, damped=True, restarts=extrapolation
    )
    is_bounded = has_bounds(problem, blocks, updates)
    if not extrapolation and all(isinstance(update, ProxLinear) for update in updates):
        return Iteration(states, PALM_THEOREM if is_bounded else None, descends=True)
    # An exact step would need a strongly convex block, which is not known.
    is_convex = all(penalty.convex for penalty in problem.penalties)
    if is_convex and lipschitz != "backtracking" and all(u.sufficient_decrease for u in updates):
        return Iteration(states, "Xu and Yin's slides, Theorem 2.3" if is_bounded else None, True)
    caveat = CodedWarning(
        Code.NO_THEOREM,
        "APG's theorem needs convex penalties, known bounds and no plain exact step; "
        "a restart keeps the descent",
    )
    return Iteration(states, descends=True, caveats=(caveat,))


def _extrapolate(
    problem: Problem,
    origin: Blocks,
    updates: Sequence[Update],
    steps: Sequence[Step],
    weights: Iterator[float],
    *,
    damped: bool,
    restarts: bool,
) -> Iterator[State]:
    """Yield the states of a method that extrapolates by each of the `weights` in turn.

    With `restarts`, a sweep that fails to lower the objective is redone without extrapolation, and
    the weights go on. That test uses the objective, so the method is charged for computing it.
    """
    blocks = previous = origin
    bounds, accepted_bounds = [0.0] * len(steps), [0.0] * len(steps)

    def pushed(index: int, weight: float) -> Step:
        if not isinstance(rule := updates[index], ProxLinear):
            return steps[index]

        def step(partial: Partial, x: Array) -> Array:
            push = weight
            if damped and partial.curvature is not None and rule.lipschitz != "backtracking":
                bounds[index] = bound = lipschitz_bound(partial.curvature, rule.lipschitz)
                partial = dataclasses.replace(partial, curvature=bound)
                if bound > 0:
                    push = min(weight, APG_DAMPING * math.sqrt(accepted_bounds[index] / bound))
            return steps[index](partial, x + push * (x - previous[index]) if push else x)

        return step

    def attempt(weight: float) -> tuple[Blocks, Partial, float | None]:
        trial, last = visit(problem, blocks, [pushed(i, weight) for i in range(len(steps))])
        return trial, last, objective_at(problem, trial, last) if restarts else None

    state = describe(problem, origin, origin, restart=0)
    yield state
    for weight in weights:
        trial, last, objective = attempt(weight)
        restart = objective is not None and weight > 0 and not objective < state.objective
        if restart:
            trial, last, objective = attempt(0.0)
        previous = blocks
        blocks = trial
        accepted_bounds = bounds.copy()
        step_norm = distance(blocks, previous)
        state = describe(
            problem, blocks, origin, step_norm, last, objective=objective, restart=int(restart)
        )
        yield state
