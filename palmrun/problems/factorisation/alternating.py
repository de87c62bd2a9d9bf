"""Methods that update a whole factor from its least-squares problem: PAM, ANLS, ALS, MU and ADM."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from palmrun.core.arrays import Array, Blocks, epsilon
from palmrun.core.iteration import HYBRID_THEOREM, Iteration, State
from palmrun.core.meter import report_calls
from palmrun.core.methods import block_distance, cycle_blocks, make_state
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.problem import lipschitz_bound
from palmrun.problems.factorisation.model import Factorisation, QuadraticPartial
from palmrun.problems.factorisation.nnls import nnls
from palmrun.tasks.generic import Schedules, broadcast_schedule
from palmrun.warning_codes import Code, CodedWarning

ADM_MULTIPLIER_STEP = 1.618
IMPUTATION_WARNING = CodedWarning(
    Code.INEXACT_STEP,
    "with missing entries, each step minimises an upper bound on the loss, not the loss itself",
)


def _cycle_factors(
    problem: Factorisation, start: Blocks, step: Callable[..., Array]
) -> Iterator[State]:
    """Update the factors in turn with `step(index, partial, factor)`."""
    return cycle_blocks(
        problem, start, [functools.partial(step, index) for index in range(len(start))]
    )


def estimate_curvature(problem: Factorisation, start: Sequence[Array]) -> float:
    """Return a Gram matrix's diagonal entry, assuming that all components have equal energy."""
    if problem.fixed:
        return float(np.prod([np.sum(x**2, axis=0) for x in problem.fixed.values()], axis=0).mean())
    order = len(start)
    rank = start[0].shape[1]
    return (problem.data.energy / rank) ** ((order - 1) / order) or 1.0


def pam(
    problem: Factorisation,
    start: Blocks,
    *,
    weight: float,
    schedule: Schedules = (1.0,),
    inner: int = 0,
) -> Iteration:
    """PAM, with a proximal weight relative to the data's scale.

    The step is exact under a convex penalty. Under a budget or L0 it is NP-hard, so it is replaced
    by `inner` proximal gradient steps on the same subproblem, which keep its sufficient decrease.
    """
    base_weight = weight * estimate_curvature(problem, start)
    multipliers = [itertools.cycle(values) for values in broadcast_schedule(schedule, len(start))]

    def step(index: int, partial: QuadraticPartial, centre: Array) -> Array:
        penalty = problem.penalties[index]
        weight = base_weight * next(multipliers[index])
        if isinstance(penalty, SparseNonnegative) and penalty.convex:
            return nnls(partial.gram, partial.cross - penalty.l1, centre, weight)
        step_size = 1 / (lipschitz_bound(partial.gram) + weight)
        x = centre
        for _ in range(inner):
            gradient = x @ partial.gram - partial.cross + weight * (x - centre)
            x = penalty.prox(x - step_size * gradient, step_size)
        return x

    caveats = [IMPUTATION_WARNING] if problem.data.has_missing else []
    if not all(penalty.convex for penalty in problem.penalties):
        message = f"a sparse factor's step is inexact: it is {inner} proximal gradient steps"
        caveats.append(CodedWarning(Code.INEXACT_STEP, message))
    theorem = None if caveats else HYBRID_THEOREM
    states = _cycle_factors(problem, start, step)
    return Iteration(states, theorem, descends=True, caveats=tuple(caveats))


def exact(problem: Factorisation, start: Blocks, *, pivoting: bool = False) -> Iteration:
    """Exact minimisation over each factor, by block principal pivoting or an active-set method."""

    def step(index: int, partial: QuadraticPartial, x: Array) -> Array:
        report_calls(solves=1)
        return nnls(partial.gram, partial.cross, x, pivoting=pivoting)

    caveats = (IMPUTATION_WARNING,) if problem.data.has_missing else ()
    return Iteration(_cycle_factors(problem, start, step), descends=True, caveats=caveats)


bpp = functools.partial(exact, pivoting=True)


def als(problem: Factorisation, start: Blocks) -> Iteration:
    """Solve without the constraint, then set negative entries to zero. It need not descend."""

    def step(index: int, partial: QuadraticPartial, x: Array) -> Array:
        inverse = np.linalg.pinv(partial.gram, rtol=x.shape[1] * epsilon(x), hermitian=True)
        return np.maximum(partial.cross @ inverse, 0)

    return Iteration(_cycle_factors(problem, start, step))


def mu(problem: Factorisation, start: Blocks) -> Iteration:
    """Lee and Seung's multiplicative update, x ← x·cross/(x·gram).

    It cannot change a zero, so entries are first raised to the rounding error of the largest.
    """

    def step(index: int, partial: QuadraticPartial, x: Array) -> Array:
        x = np.maximum(x, epsilon(x) * x.max())
        numerator = np.maximum(partial.cross, 0)
        denominator = x @ partial.gram
        return x * np.divide(numerator, denominator, np.ones_like(x), where=denominator > 0)

    return Iteration(_cycle_factors(problem, start, step), descends=True)


def adm(problem: Factorisation, start: Blocks, *, weight: float) -> Iteration:
    """Zhang's alternating direction method: unconstrained factors, coupled to nonnegative copies.

    It reports the copies as its iterates. It need not descend.
    """
    weight *= estimate_curvature(problem, start)

    def states() -> Iterator[State]:
        free = list(start)
        copies = start
        multipliers = [np.zeros_like(x) for x in start]  # scaled: divided by the weight
        yield make_state(problem, start, start)
        while True:
            for i, x in enumerate(free):
                partial = problem.partial(i, free)
                inverse = np.linalg.inv(partial.gram + weight * np.eye(x.shape[1], dtype=x.dtype))
                free[i] = (partial.cross + weight * (copies[i] - multipliers[i])) @ inverse
            previous = copies
            copies = tuple(np.maximum(x + u, 0) for x, u in zip(free, multipliers, strict=True))
            for x, copy, multiplier in zip(free, copies, multipliers, strict=True):
                multiplier += ADM_MULTIPLIER_STEP * (x - copy)
            yield make_state(problem, copies, start, block_distance(copies, previous))

    return Iteration(states())
