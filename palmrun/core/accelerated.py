"""Methods that take PALM's step from an extrapolated point: iPALM and APG."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import cast

from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, Blocks
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import APG_THEOREM, PALM_THEOREM, Iteration, State
from palmrun.core.methods import (
    bind_updates,
    block_distance,
    has_known_bounds,
    make_state,
    objective_at,
    visit_blocks,
)
from palmrun.core.problem import Partial, Problem, lipschitz_bound
from palmrun.core.updates import LipschitzRule, ProxLinear, ProxLinearStep, Step, Update
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning

APG_DAMPING = 0.9999  # δ_ω in Xu and Yin's slides; their theorem needs it below 1


def fista_weights() -> Iterator[float]:
    """Yield (tₖ₋₁ − 1)/tₖ, where t₀ = 1 and tₖ = (1 + √(1 + 4tₖ₋₁²))/2."""
    t = 1.0
    while True:
        t_next = (1 + math.sqrt(1 + 4 * t * t)) / 2
        yield (t - 1) / t_next
        t = t_next


@counts_calls
def ipalm(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    gamma: float = ProxLinear.gamma,
    lipschitz: LipschitzRule = ProxLinear.lipschitz,
    inertia: float | None = None,
    restart: bool = True,
) -> Iteration:
    """Inertial PALM (iPALM).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        y = xᵢ + α(xᵢ − xᵢ⁻),    xᵢ⁺ = prox of fᵢ/c at y − ∇ᵢH(…, y, …)/c,    c = γLᵢ.

    By default, a sweep that does not decrease Ψ is repeated with α = 0. This restart is palmrun's
    addition to Pock and Sabach's method.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    gamma : float, default=1.1
        The safety factor γ on the Lipschitz constant. It must be above 1, or exactly 1 if every
        penalty is convex.
    lipschitz : {"spectral", "frobenius", "backtracking"}, default="spectral"
        How Lᵢ is found: as a norm of `Partial.curvature`, or by a line search. A block whose
        curvature is unknown always uses backtracking.
    inertia : float or None, default=None
        The inertial parameter α, in [0, 1). If None, it is k/(k + 3) in sweep k.
    restart : bool, default=True
        If False, the method is as published, and Ψ can increase.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    palm : The same step without inertia.
    apg : Extrapolation with FISTA's weights.

    References
    ----------
    T. Pock and S. Sabach, "Inertial proximal alternating linearized minimization (iPALM) for
    nonconvex and nonsmooth problems", SIAM Journal on Imaging Sciences 9(4), 2016.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> problem = palmrun.Composite(
    ...     coupling=lambda x, y: (x - y) @ (x - y) / 2,
    ...     gradients=[lambda x, y: x - y, lambda x, y: y - x],
    ...     penalties=[palmrun.Box(0, 1), palmrun.Box(2, 3)],
    ...     lipschitz=[1.0, 1.0],
    ... )
    >>> result = palmrun.solve(palmrun.ipalm(problem, [[0.0], [3.0]], inertia=0.5))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    if inertia is not None and not 0 <= inertia < 1:
        raise InputError(f"the inertia must be at least 0 and below 1, not {inertia}")
    weights = (k / (k + 3) if inertia is None else inertia for k in itertools.count())
    updates = [ProxLinear(gamma, lipschitz)] * len(start)
    blocks, steps = bind_updates(problem, start, updates)
    restarts = restart and inertia != 0
    states = _extrapolate(problem, blocks, updates, steps, weights, damped=False, restarts=restarts)
    if inertia == 0:
        theorem = PALM_THEOREM if has_known_bounds(problem, blocks, updates) else None
        return Iteration(states, theorem, descends=True)
    if not restart:
        message = "these steps lie outside iPALM's theorem, and without restarts need not descend"
        return Iteration(states, caveats=(CodedWarning(Code.OUTSIDE_ASSUMPTIONS, message),))
    caveat = CodedWarning(
        Code.NO_THEOREM,
        "this inertia and step size lie outside iPALM's theorem; restarts still ensure descent",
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
    """Alternating proximal gradient method with extrapolation (APG).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block in turn takes the step

        y = xᵢ + ω(xᵢ − xᵢ⁻),    xᵢ⁺ = prox of fᵢ/c at y − ∇ᵢH(…, y, …)/c,    c = γLᵢ,

    where ω is the smaller of FISTA's weight and 0.9999·√(Lᵢ⁻/Lᵢ). A sweep that does not decrease Ψ
    is repeated with ω = 0.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    gamma : float, default=1.1
        The safety factor γ on the Lipschitz constant. It must be above 1, or exactly 1 if every
        penalty is convex.
    lipschitz : {"spectral", "frobenius", "backtracking"}, default="spectral"
        How Lᵢ is found: as a norm of `Partial.curvature`, or by a line search. A block whose
        curvature is unknown always uses backtracking.
    extrapolation : bool, default=True
        If False, ω = 0, which gives PALM.
    updates : sequence of ProxLinear, Proximal, Exact or Nested, default=None
        The update of each block, in place of `gamma` and `lipschitz`. Only prox-linear updates are
        extrapolated.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    palm : The same step without extrapolation.
    ipalm : Extrapolation with a given inertia.

    References
    ----------
    Y. Xu and W. Yin, "A block coordinate descent method for regularized multi-convex optimization
    with applications to nonnegative tensor factorization and completion", SIAM Journal on Imaging
    Sciences 6(3), 2013, the third of its three updates.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> problem = palmrun.Composite(
    ...     coupling=lambda x, y: (x - y) @ (x - y) / 2,
    ...     gradients=[lambda x, y: x - y, lambda x, y: y - x],
    ...     penalties=[palmrun.Box(0, 1), palmrun.Box(2, 3)],
    ...     lipschitz=[1.0, 1.0],
    ... )
    >>> result = palmrun.solve(palmrun.apg(problem, [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    weights = fista_weights() if extrapolation else itertools.repeat(0.0)
    updates = updates or [ProxLinear(gamma, lipschitz)] * len(start)
    blocks, steps = bind_updates(problem, start, updates)
    states = _extrapolate(
        problem, blocks, updates, steps, weights, damped=True, restarts=extrapolation
    )
    bounds_are_known = has_known_bounds(problem, blocks, updates)
    if not extrapolation and all(isinstance(update, ProxLinear) for update in updates):
        return Iteration(states, PALM_THEOREM if bounds_are_known else None, descends=True)
    # The theorem covers an exact step only on a strongly convex block, which cannot be verified.
    is_convex = all(penalty.convex for penalty in problem.penalties)
    has_sufficient_decrease = all(update.sufficient_decrease for update in updates)
    if is_convex and lipschitz != "backtracking" and has_sufficient_decrease:
        return Iteration(states, APG_THEOREM if bounds_are_known else None, descends=True)
    caveat = CodedWarning(
        Code.NO_THEOREM,
        "APG's theorem needs convex penalties, known bounds and no plain exact step; "
        "restarts still ensure descent",
    )
    return Iteration(states, descends=True, caveats=(caveat,))


def _extrapolate(
    problem: Problem,
    start: Blocks,
    updates: Sequence[Update],
    steps: Sequence[Step],
    weights: Iterator[float],
    *,
    damped: bool,
    restarts: bool,
) -> Iterator[State]:
    """Yield the states of a method that extrapolates by each of the `weights` in turn.

    With `restarts`, a sweep that does not decrease the objective is repeated without extrapolation.
    The weights are not reset. The restart test uses the objective, so its evaluation is metered.
    """
    blocks = previous = start
    bounds = [0.0] * len(steps)
    accepted_bounds = [0.0] * len(steps)

    def extrapolated_step(index: int, max_weight: float) -> Step:
        rule = updates[index]
        plain_step = steps[index]
        if not isinstance(rule, ProxLinear):
            return plain_step

        def step(partial: Partial, x: Array) -> Array:
            weight = max_weight
            if damped and partial.curvature is not None and rule.lipschitz != "backtracking":
                bound = lipschitz_bound(partial.curvature, rule.lipschitz)
                bounds[index] = bound
                partial = dataclasses.replace(partial, curvature=bound)
                if bound > 0:
                    weight = min(weight, APG_DAMPING * math.sqrt(accepted_bounds[index] / bound))
            if not weight:
                return plain_step(partial, x)
            y = x + weight * (x - previous[index])
            if restarts:
                return plain_step(partial, y)
            return cast(ProxLinearStep, plain_step).from_extrapolated(partial, x, y)

        return step

    def try_sweep(weight: float) -> tuple[Blocks, Partial, float | None]:
        sweep = [extrapolated_step(index, weight) for index in range(len(steps))]
        trial, last = visit_blocks(problem, blocks, sweep)
        objective = objective_at(problem, trial, last) if restarts else None
        return trial, last, objective

    state = make_state(problem, start, start, restart=0)
    yield state
    for weight in weights:
        trial, last, objective = try_sweep(weight)
        restart = objective is not None and weight > 0 and not objective < state.objective
        if restart:
            trial, last, objective = try_sweep(0.0)
        previous = blocks
        blocks = trial
        accepted_bounds = bounds.copy()
        step_norm = block_distance(blocks, previous)
        state = make_state(
            problem, blocks, start, step_norm, last, objective=objective, restart=int(restart)
        )
        yield state
