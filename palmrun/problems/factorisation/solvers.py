"""Any method on a factorisation: with a kernel in its place if there is one, and one residual."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, State, map_states, without_theorem
from palmrun.core.penalties import Penalty
from palmrun.core.stationarity import stationarity
from palmrun.errors import InputError, MismatchError
from palmrun.problems.factorisation import alternating, divergence, fused
from palmrun.problems.factorisation.data import Data
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import Factorisation
from palmrun.tasks.method import Method
from palmrun.tasks.options import StepOptions
from palmrun.tasks.registry import Need
from palmrun.warning_codes import Code, CodedWarning

Problem: TypeAlias = Factorisation | Divergence

DIVERGENCE_KERNELS: dict[str, Callable[..., Iteration]] = {
    "hals": divergence.coordinate_descent,
    "mu": divergence.mu,
}


def problem_of(
    data: Data, loss: Loss, penalties: Sequence[Penalty], basis: Array | None = None
) -> Problem:
    """Return the factorisation under a loss."""
    if loss.beta == 2:
        return Factorisation(data, penalties, basis)
    return Divergence(data, penalties, basis, loss=loss)


def iterate(method: Method, problem: Problem, start: Blocks) -> Iteration:
    """Set a method going."""
    is_convex = all(penalty.convex for penalty in problem.penalties)
    if isinstance(method.options, StepOptions) and method.options.gamma == 1 and not is_convex:
        raise InputError("algo.gamma must be above 1 under a budget or an L0 penalty.")
    if isinstance(problem, Divergence):
        method = _for_divergence(method)
    else:
        method = _for_least_squares(method, problem, start)
    iteration = _with_caveats(method(problem, start), problem.penalties)
    if problem.data.missing and method.options.uses("proximal") and not method.is_fused:
        iteration = without_theorem(iteration, alternating.IMPUTED)
    size = problem.mass if isinstance(problem, Divergence) else problem.data.energy

    def residual(blocks: Blocks) -> float:
        if isinstance(problem, Divergence) and problem.is_plain:
            return problem.stationarity(blocks)
        if isinstance(problem, Factorisation) and problem.is_plain and not problem.fixed:
            return fused.stationarity(problem, blocks)
        return stationarity(problem, blocks, start)

    def measured(state: State) -> State:
        return dataclasses.replace(
            state,
            stationarity=lambda: residual(problem.cast(state.blocks)),
            magnitude=lambda: size,
        )

    return map_states(iteration, measured)


def _for_least_squares(method: Method, problem: Factorisation, start: Blocks) -> Method:
    kernels: dict[str, Callable[..., Iteration]] = {"pam": alternating.pam}
    if problem.fixed:  # with one block left, its exact step is the answer
        kernels["hals"] = lambda problem, start, **keys: alternating.bpp(problem, start)
    elif problem.is_plain and not method.options.backtracks:
        kernels["palm"] = fused.palm
    method = method.fused(kernels)
    if method.options.uses("proximal") and not method.is_fused:
        # The kernel of PAM scales its proximal weight in the same way.
        scale = alternating.curvature_scale(problem, start)
        method = method.with_options(method.options.with_scaled_weight(scale))
    return method


def _for_divergence(method: Method) -> Method:
    if method.select(DIVERGENCE_KERNELS) and not method.may_fuse:
        raise MismatchError(
            f"Under this problem.loss, algo={method.label} is a kernel, and needs fused=true."
        )
    method = method.fused(DIVERGENCE_KERNELS)
    is_exact = method.needs_exact_steps
    if not method.is_fused and (method.need not in (Need.GRADIENT, Need.MATRIX) or is_exact):
        raise MismatchError(
            f"algo={method.label} solves least-squares problems, so it needs "
            "problem.loss=frobenius. For this loss, choose hals, mu, or a gradient method such as "
            "palm."
        )
    return method


def _with_caveats(iteration: Iteration, penalties: Sequence[Penalty]) -> Iteration:
    if len({getattr(penalty, "l1", 0) > 0 for penalty in penalties}) == 1:
        return iteration
    return without_theorem(
        iteration,
        CodedWarning(
            Code.UNBOUNDED,
            "with L1 on one factor only, it can shrink as the other grows without bound; "
            "give both a weight",
        ),
        CodedWarning(Code.NO_THEOREM, "the theorem needs bounded iterates"),
    )


def warnings_on(run: Result, problem: Problem) -> tuple[str, ...]:
    """Say what a given start can leave wrong with a sparse factorisation."""
    if run.objective == np.inf:
        return (
            CodedWarning(
                Code.INFEASIBLE_START, "the start is over its budget, and no iteration has run"
            ),
        )
    if problem.is_plain or problem.fixed or run.status != "converged":
        return ()
    x, y = (np.linalg.norm(np.asarray(block, float), axis=0) for block in run.blocks)
    if x.max() * y.max() > 100 * (x * y).max():
        return (
            CodedWarning(
                Code.UNBALANCED_FACTORS,
                "components are scaled very unequally in X and Y, so the stop may be early",
            ),
        )
    return ()
