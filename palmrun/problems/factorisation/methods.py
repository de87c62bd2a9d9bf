"""Any method on a factorisation: with a kernel in its place if there is one, and one residual."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from palmrun.core.arrays import Blocks
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, State, without_theorem
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stationarity import stationarity
from palmrun.errors import InputError
from palmrun.problems.factorisation import alternating, fused
from palmrun.problems.factorisation.model import Factorisation
from palmrun.problems.method import Method


def iterate(method: Method, problem: Factorisation, start: Blocks) -> Iteration:
    """Set a method going."""
    is_convex = all(penalty.convex for penalty in problem.penalties)
    if method.options.get("gamma") == 1 and not (is_convex or method.is_users_own):
        raise InputError("algo.gamma must be above 1 under a budget or an L0 penalty.")
    kernels: dict[str, Callable[..., Iteration]] = {"pam": alternating.pam}
    if problem.is_plain and method.options.get("lipschitz") != "backtracking":
        kernels["palm"] = fused.palm
    if method.name == "hybrid":  # its proximal weight is in the same unit as PAM's
        weight = method.options["weight"] * alternating.curvature_scale(problem, start)
        method = dataclasses.replace(method, options={**method.options, "weight": weight})
    iteration = _with_caveats(method.fused(kernels)(problem, start), problem.penalties)
    if problem.data.missing and "proximal" in method.options.get("updates", ()):
        iteration = without_theorem(iteration, alternating.IMPUTED)

    def residual(blocks: Blocks) -> float:
        if problem.is_plain:
            return fused.stationarity(problem, blocks)
        return stationarity(problem, blocks, start)

    def measured(state: State) -> State:
        return dataclasses.replace(
            state,
            stationarity=lambda: residual(problem.cast(state.blocks)),
            magnitude=lambda: problem.data.energy,
        )

    return dataclasses.replace(iteration, states=map(measured, iteration.states))


def _with_caveats(iteration: Iteration, penalties: Sequence[SparseNonnegative]) -> Iteration:
    if len({penalty.l1 > 0 for penalty in penalties}) == 1:
        return iteration
    caveat = (
        "with L1 on one factor only, it can shrink as the other grows without bound, "
        "which the theorem excludes; give both a weight"
    )
    return without_theorem(iteration, caveat)


def warnings_on(run: Result, problem: Factorisation) -> tuple[str, ...]:
    """Say what a given start can leave wrong with a sparse factorisation."""
    if run.objective == np.inf:
        return ("the start is over its budget, and no iteration has run",)
    if problem.is_plain or run.status != "converged":
        return ()
    x, y = (np.linalg.norm(np.asarray(block, float), axis=0) for block in run.blocks)
    if x.max() * y.max() > 100 * (x * y).max():
        return ("components are scaled very unequally in X and Y, so the stop may be early",)
    return ()
