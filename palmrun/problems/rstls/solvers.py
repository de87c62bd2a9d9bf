"""Runs any method on any form. SPA, NAM-AG, PALM and PAM are compiled if the form is diagonal."""

import dataclasses
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

from palmrun.core.arrays import Array, Blocks
from palmrun.core.iteration import (
    HYBRID_THEOREM,
    NAM_THEOREM,
    PALM_THEOREM,
    Iteration,
    map_states,
)
from palmrun.core.nested import Nested, Schedule, Solver, nam
from palmrun.core.updates import Exact, Proximal, ProxLinear, Update
from palmrun.problems.rstls.compiled_run import CompiledRun, add_distance
from palmrun.problems.rstls.diagonal import DiagonalProblem
from palmrun.problems.rstls.operators import OperatorProblem
from palmrun.tasks.generic import Schedules, broadcast_schedule
from palmrun.tasks.method import Method


class RstlsScheme(NamedTuple):
    """The block updates of a method that has a compiled loop."""

    z_update: Nested | ProxLinear | Proximal
    u_update: Update
    theorem: str | None


def spa(problem: OperatorProblem | DiagonalProblem, start: Blocks) -> Iteration:
    """SPA (eq. 28): a gradient step of length 1/(Lₖ + 2λσ_w²) on z, then an exact step on u."""
    scheme = _spa()
    updates = [scheme.z_update, scheme.u_update][: len(start)]
    return dataclasses.replace(nam(problem, start, updates), theorem=scheme.theorem)


def _spa() -> RstlsScheme:
    return RstlsScheme(ProxLinear(1.0), Exact(), NAM_THEOREM)


def _nam_ag(s: int, r: int, inner: int | None, solver: Solver, **rule: Any) -> RstlsScheme:
    z_update = Nested(Schedule(s, r, inner), solver, ProxLinear(**rule))
    return RstlsScheme(z_update, Exact(), None if inner else NAM_THEOREM)


def _palm(**rule: Any) -> RstlsScheme:
    return RstlsScheme(ProxLinear(**rule), ProxLinear(**rule), PALM_THEOREM)


def _pam(weight: float, schedule: Schedules = (1.0,)) -> RstlsScheme:
    z_schedule, u_schedule = broadcast_schedule(schedule, 2)
    return RstlsScheme(Proximal(weight, z_schedule), Proximal(weight, u_schedule), HYBRID_THEOREM)


SCHEMES: dict[str, Callable[..., RstlsScheme]] = {
    "spa": _spa,
    "nam_ag": _nam_ag,
    "palm": _palm,
    "pam": _pam,
}


def build_iteration(
    method: Method,
    problem: OperatorProblem | DiagonalProblem,
    start: Blocks,
    budget: int,
    *,
    anchor: Array | None = None,
    pauses: Collection[int] = (),
    threaded: bool = True,
    stepwise: bool = False,
) -> Iteration:
    """Build the iteration for `method`.

    Parameters
    ----------
    method : Method
    problem : OperatorProblem or DiagonalProblem
    start : tuple of arrays
    budget : int
        The iteration at which the last inner loop is cut short.
    anchor : array, optional
        If given, the trace gets the `distance` of the first block from it.
    pauses : collection of int, default=()
        A compiled run works in batches, but yields a state at these iterations and at `budget`.
    threaded : bool, default=True
        Whether the run may use every thread.
    stepwise : bool, default=False
        Whether a compiled run yields a state at every iteration.
    """
    method = dataclasses.replace(method, uses_all_cores=threaded)
    build_scheme = method.select(SCHEMES)
    if build_scheme:
        options = method.options.keywords()
        scheme = build_scheme(**options)

        def compiled(problem: DiagonalProblem, start: Blocks) -> Iteration:
            run = CompiledRun(
                scheme.z_update, scheme.u_update, problem, start, anchor, threaded=threaded
            )
            states = run.generate_states(budget, sorted({*pauses, budget}), stepwise)
            return Iteration(states, scheme.theorem)

        if method.may_fuse and isinstance(problem, DiagonalProblem) and _has_compiled_loop(options):
            return method.implemented_by(compiled, is_fused=True)(problem, start)
        theorem = None if method.options.backtracks else scheme.theorem

        def plain(problem: OperatorProblem | DiagonalProblem, start: Blocks) -> Iteration:
            updates = (scheme.z_update, scheme.u_update)[: len(start)]
            iteration = nam(problem, start, updates, budget=budget)
            return dataclasses.replace(iteration, theorem=theorem)

        method = method.implemented_by(plain, is_fused=False)
    iteration = method(problem, start)
    if anchor is None:
        return iteration
    return map_states(iteration, lambda state: add_distance(state, anchor))


def _has_compiled_loop(options: Mapping[str, Any]) -> bool:
    """Whether the compiled loop supports these options."""
    is_spectral = options.get("lipschitz", "spectral") == "spectral"
    return is_spectral and options.get("schedule", [1]) == [1] and not options.get("inner")
