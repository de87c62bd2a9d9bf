"""Runs any method on a factorisation, with a fused kernel if there is one and a common residual."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, State, map_states, without_theorem
from palmrun.core.penalties import Penalty
from palmrun.core.stationarity import stationarity
from palmrun.errors import InputError, MismatchError
from palmrun.problems.factorisation import alternating, divergence_solvers, fused
from palmrun.problems.factorisation.data import StoredData
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import Factorisation
from palmrun.tasks.method import Method
from palmrun.tasks.options import StepOptions
from palmrun.tasks.registry import OPTIONAL_NEEDS, Need
from palmrun.warning_codes import Code, CodedWarning

FactorisationProblem: TypeAlias = Factorisation | Divergence

DIVERGENCE_KERNELS: dict[str, Callable[..., Iteration]] = {
    "hals": divergence_solvers.hals,
    "mu": divergence_solvers.mu,
}
NEEDS_MET_BY_ANY_LOSS = Need.GRADIENT, Need.MATRIX, Need.MULTIPLICATIVE


def build_problem(
    data: StoredData,
    loss: Loss,
    penalties: Sequence[Penalty],
    fixed: Mapping[int, Array] | None = None,
) -> FactorisationProblem:
    """Return the factorisation problem for a loss."""
    if loss.beta == 2:
        return Factorisation(data, penalties, fixed or {})
    return Divergence(data, penalties, fixed or {}, loss=loss)


def build_iteration(method: Method, problem: FactorisationProblem, start: Blocks) -> Iteration:
    """Build the iteration for `method`. Every method gets the same stationarity residual."""
    is_convex = all(penalty.convex for penalty in problem.penalties)
    if isinstance(method.options, StepOptions) and method.options.gamma == 1 and not is_convex:
        raise InputError("algo.gamma must be above 1 under a budget or an L0 penalty.")
    if isinstance(problem, Divergence):
        method = _adapt_to_divergence(method)
    else:
        method = _adapt_to_least_squares(method, problem, start)
    iteration = _warn_if_unbounded(method(problem, start), problem.penalties)
    has_proximal_steps = method.options.uses("proximal") and not method.is_fused
    if problem.data.has_missing and (has_proximal_steps or method.need == Need.QUADRATIC):
        iteration = without_theorem(iteration, alternating.IMPUTATION_WARNING)
    scale = problem.objective_scale if isinstance(problem, Divergence) else problem.data.energy

    def residual(blocks: Blocks) -> float:
        if problem.is_only_nonnegative:
            if isinstance(problem, Divergence):
                return problem.stationarity(blocks)
            if not problem.fixed:
                return fused.stationarity(problem, blocks)
        return stationarity(problem, blocks, start)

    def add_residual(state: State) -> State:
        return dataclasses.replace(
            state,
            stationarity=lambda: residual(problem.cast(state.blocks)),
            magnitude=lambda: scale,
        )

    return map_states(iteration, add_residual)


def _adapt_to_least_squares(method: Method, problem: Factorisation, start: Blocks) -> Method:
    kernels: dict[str, Callable[..., Iteration]] = {"pam": alternating.pam}
    if problem.fixed:  # only one block remains, so one exact step solves the problem
        kernels["hals"] = lambda problem, start, **keys: alternating.bpp(problem, start)
    elif problem.is_only_nonnegative and not method.options.backtracks:
        kernels["palm"] = fused.palm
    method = method.with_kernel(kernels)
    if method.options.uses("proximal") and not method.is_fused:
        # The kernel of PAM scales its proximal weight in the same way.
        scale = alternating.estimate_curvature(problem, start)
        method = method.with_options(method.options.with_scaled_weight(scale))
    return method


def _adapt_to_divergence(method: Method) -> Method:
    if method.select(DIVERGENCE_KERNELS) and not method.may_fuse:
        raise MismatchError(
            f"With this problem.loss, algo={method.label} exists only as a fused kernel, so it "
            "needs fused=true."
        )
    method = method.with_kernel(DIVERGENCE_KERNELS)
    accepts_any_loss = method.need in NEEDS_MET_BY_ANY_LOSS and not method.needs_exact_steps
    if not (method.is_fused or accepts_any_loss):
        reason = "solves least-squares problems"
        if method.need in OPTIONAL_NEEDS:
            reason = f"uses {method.need}"
        raise MismatchError(
            f"algo={method.label} {reason}, so it needs problem.loss=frobenius. For this loss, "
            "choose hals, mu, mue, or a gradient method such as palm."
        )
    return method


def _warn_if_unbounded(iteration: Iteration, penalties: Sequence[Penalty]) -> Iteration:
    has_l1 = [getattr(penalty, "l1", 0) > 0 for penalty in penalties]
    if all(has_l1) or not any(has_l1):
        return iteration
    return without_theorem(
        iteration,
        CodedWarning(
            Code.UNBOUNDED,
            "with L1 on one factor only, that factor can shrink while the other grows without "
            "bound; give both a weight",
        ),
        CodedWarning(Code.NO_THEOREM, "the theorem needs bounded iterates"),
    )


def diagnose_sparse_run(run: Result, problem: FactorisationProblem) -> tuple[str, ...]:
    """Return warnings about the problems that a user's start can cause in sparse NMF."""
    if run.objective == np.inf:
        message = "the start exceeds its sparsity budget, and no iteration has run"
        return (CodedWarning(Code.INFEASIBLE_START, message),)
    if problem.is_only_nonnegative or problem.fixed or run.status != "converged":
        return ()
    x_norms, y_norms = (np.linalg.norm(np.asarray(block, float), axis=0) for block in run.blocks)
    if x_norms.max() * y_norms.max() > 100 * (x_norms * y_norms).max():
        message = (
            "the components are scaled very unequally in X and Y, so the run may have stopped early"
        )
        return (CodedWarning(Code.UNBALANCED_FACTORS, message),)
    return ()
