"""The methods that work on a whole factor's least-squares problem: PAM and its rivals."""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from palmrun.core.arrays import Array, Blocks, epsilon, squared_norm
from palmrun.core.iteration import HYBRID_THEOREM, Iteration, State
from palmrun.core.meter import report_calls
from palmrun.core.methods import cycle, describe, distance
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.problem import lipschitz_bound
from palmrun.problems.factorisation.model import Factorisation, Quadratic
from palmrun.problems.factorisation.nnls import nnls
from palmrun.tasks.generic import Schedules, schedules
from palmrun.warning_codes import Code, CodedWarning

ADM_STEP = 1.618  # on the multipliers
IMPUTED = CodedWarning(
    Code.INEXACT_STEP,
    "with missing entries, each step minimises an upper bound on the misfit, not the misfit",
)


def _each(problem: Factorisation, start: Blocks, step: Callable[..., Array]) -> Iterator[State]:
    """Visit the factors with `step(index, quadratic, factor)`."""
    return cycle(problem, start, [functools.partial(step, index) for index in range(len(start))])


def curvature_scale(problem: Factorisation, start: Sequence[Array]) -> float:
    """Return a Gram matrix's diagonal entry, were the data shared evenly among the components."""
    if problem.basis is not None:
        return squared_norm(problem.basis) / problem.basis.shape[1]
    order, rank = len(start), start[0].shape[1]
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

    The step is exact under a convex penalty. Under a budget or L0 it is NP-hard, and `inner`
    prox-gradient steps on the same subproblem stand in; they keep its sufficient decrease.
    """
    unit = weight * curvature_scale(problem, start)
    factors = [itertools.cycle(each) for each in schedules(schedule, len(start))]

    def step(index: int, partial: Quadratic, centre: Array) -> Array:
        penalty, x, weight = problem.penalties[index], centre, unit * next(factors[index])
        if isinstance(penalty, SparseNonnegative) and penalty.convex:
            return nnls(partial.gram, partial.cross - penalty.l1, centre, weight)
        length = 1 / (lipschitz_bound(partial.gram) + weight)
        for _ in range(inner):
            slope = x @ partial.gram - partial.cross + weight * (x - centre)
            x = penalty.prox(x - length * slope, length)
        return x

    caveats = [IMPUTED] if problem.data.missing else []
    if not all(penalty.convex for penalty in problem.penalties):
        caveats.append(
            CodedWarning(
                Code.INEXACT_STEP, f"a sparse factor's step is inexact: {inner} prox-gradient steps"
            )
        )
    theorem = None if caveats else HYBRID_THEOREM
    return Iteration(_each(problem, start, step), theorem, descends=True, caveats=tuple(caveats))


def exact(problem: Factorisation, start: Blocks, *, pivoting: bool = False) -> Iteration:
    """Exact minimisation over each factor, by block pivoting or by an active set."""

    def step(index: int, partial: Quadratic, x: Array) -> Array:
        report_calls(solves=1)
        return nnls(partial.gram, partial.cross, x, pivoting=pivoting)

    states = _each(problem, start, step)
    return Iteration(states, descends=True, caveats=(IMPUTED,) if problem.data.missing else ())


bpp = functools.partial(exact, pivoting=True)


def als(problem: Factorisation, start: Blocks) -> Iteration:
    """Solve without the constraint, then set negative entries to zero. It need not descend."""

    def step(index: int, partial: Quadratic, x: Array) -> Array:
        inverse = np.linalg.pinv(partial.gram, rtol=x.shape[1] * epsilon(x), hermitian=True)
        return np.maximum(partial.cross @ inverse, 0)

    return Iteration(_each(problem, start, step))


def mu(problem: Factorisation, start: Blocks) -> Iteration:
    """Lee and Seung's multiplicative update, x ← x·cross/(x·gram).

    It could never move a zero, so entries are first lifted to the rounding error of the largest.
    """

    def step(index: int, partial: Quadratic, x: Array) -> Array:
        x = np.maximum(x, epsilon(x) * x.max())
        fitted = x @ partial.gram
        return x * np.divide(
            np.maximum(partial.cross, 0), fitted, np.ones_like(x), where=fitted > 0
        )

    return Iteration(_each(problem, start, step), descends=True)


def adm(problem: Factorisation, start: Blocks, *, weight: float) -> Iteration:
    """Zhang's alternating direction method: free factors, tied to nonnegative copies.

    The copies are what it reports. It need not descend.
    """
    weight *= curvature_scale(problem, start)

    def states() -> Iterator[State]:
        free = list(start)
        copies = start
        multipliers = [np.zeros_like(x) for x in start]
        yield describe(problem, start, start)
        while True:
            for i, x in enumerate(free):
                partial = problem.partial(i, free)
                inverse = np.linalg.inv(partial.gram + weight * np.eye(x.shape[1], dtype=x.dtype))
                free[i] = (partial.cross + weight * (copies[i] - multipliers[i])) @ inverse
            before = copies
            copies = tuple(np.maximum(x + u, 0) for x, u in zip(free, multipliers, strict=True))
            for x, copy, multiplier in zip(free, copies, multipliers, strict=True):
                multiplier += ADM_STEP * (x - copy)  # held divided by the weight
            yield describe(problem, copies, start, distance(copies, before))

    return Iteration(states())
