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
from palmrun.tasks.registry import Need

Problem: TypeAlias = Factorisation | Divergence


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
    if method.options.get("gamma") == 1 and not (is_convex or method.is_users_own):
        raise InputError("algo.gamma must be above 1 under a budget or an L0 penalty.")
    if isinstance(problem, Divergence):
        iteration = _for_divergence(method)(problem, start)
    else:
        iteration = _for_least_squares(method, problem, start)(problem, start)
    iteration = _with_caveats(iteration, problem.penalties)
    is_plain_pam = method.name == "pam" and not (method.may_fuse or method.is_users_own)
    if problem.data.missing and (is_plain_pam or "proximal" in method.options.get("updates", ())):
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
    elif problem.is_plain and method.options.get("lipschitz") != "backtracking":
        kernels["palm"] = fused.palm
    method = method.fused(kernels)
    if method.name in ("hybrid", "pam") and not (method.is_fused or method.is_users_own):
        # The kernel of PAM scales its proximal weight in the same way.
        weight = method.options["weight"] * alternating.curvature_scale(problem, start)
        method = dataclasses.replace(method, options={**method.options, "weight": weight})
    return method


def _for_divergence(method: Method) -> Method:
    method = method.fused({"hals": divergence.coordinate_descent, "mu": divergence.mu})
    if method.name == "mu" and not (method.may_fuse or method.is_users_own):
        raise MismatchError("Under this problem.loss, algo=mu is a kernel, and needs fused=true.")
    is_exact = {"proximal", "exact"} & {*method.options.get("updates", ())}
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
        "with L1 on one factor only, it can shrink as the other grows without bound; give both a "
        "weight",
        "the theorem needs bounded iterates",
    )


def warnings_on(run: Result, problem: Problem) -> tuple[str, ...]:
    """Say what a given start can leave wrong with a sparse factorisation."""
    if run.objective == np.inf:
        return ("the start is over its budget, and no iteration has run",)
    if problem.is_plain or problem.fixed or run.status != "converged":
        return ()
    x, y = (np.linalg.norm(np.asarray(block, float), axis=0) for block in run.blocks)
    if x.max() * y.max() > 100 * (x * y).max():
        return ("components are scaled very unequally in X and Y, so the stop may be early",)
    return ()
