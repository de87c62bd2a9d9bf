"""PAM and the hybrid method, built from config keys, with weights in the problem's own units."""

from collections.abc import Sequence
from typing import Any, TypeAlias, TypeVar

from numpy.typing import ArrayLike

from palmrun.core import methods
from palmrun.core.accelerated import apg
from palmrun.core.iteration import Iteration
from palmrun.core.nested import Nested, Schedule
from palmrun.core.problem import Problem
from palmrun.core.updates import Exact, LipschitzRule, Proximal, ProxLinear, Update
from palmrun.errors import InputError

Schedules: TypeAlias = Sequence[float] | Sequence[Sequence[float]]
"""Factors on PAM's weight: one sequence for all blocks, or one for each block."""

Choice = TypeVar("Choice")


def pam(
    problem: Problem, start: Sequence[ArrayLike], *, weight: float, schedule: Schedules = (1.0,)
) -> Iteration:
    """PAM, where each block's proximal weight is `weight` times its unit."""
    units = _weight_units(problem, len(start))
    block_schedules = broadcast_schedule(schedule, len(start))
    updates = [
        Proximal(weight * unit, factors)
        for unit, factors in zip(units, block_schedules, strict=True)
    ]
    return methods.hybrid(problem, start, updates)


def hybrid(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    updates: Sequence[str],
    gamma: float,
    lipschitz: LipschitzRule,
    weight: float,
    s: int,
    r: int,
    inner: int | None,
    extrapolation: bool = False,
) -> Iteration:
    """Bao et al.'s Algorithm 1, or with `extrapolation` Xu and Yin's, with named updates."""
    linear = ProxLinear(gamma, lipschitz)
    unweighted: dict[str, Update] = {
        "linear": linear,
        "exact": Exact(),
        "nested": Nested(Schedule(s, r, inner), rule=linear),
    }
    names = broadcast_to_blocks(updates, len(start))
    units = _weight_units(problem, len(start))
    block_updates = [
        unweighted[name] if name in unweighted else Proximal(weight * unit)
        for name, unit in zip(names, units, strict=True)
    ]
    if extrapolation:
        return apg(problem, start, updates=block_updates)
    return methods.hybrid(problem, start, block_updates)


def _weight_units(problem: Problem, count: int) -> Sequence[float]:
    """Return the scale of each block's proximal weight: `problem.units`, or else 1."""
    return getattr(problem, "units", [1.0] * count)


def broadcast_to_blocks(
    choices: Sequence[Choice], count: int, key: str = "updates"
) -> list[Choice]:
    """Return a choice for each of `count` blocks, repeating a single choice for all of them."""
    if len(choices) not in (1, count):
        raise InputError(f"algo.{key} has {len(choices)} entries, but there are {count} blocks.")
    return list(choices) * (count // len(choices))


def broadcast_schedule(schedule: Schedules, count: int) -> list[Sequence[float]]:
    """Return the factors on the weight of each of `count` blocks."""
    lists: Any = schedule if isinstance(schedule[0], Sequence) else [schedule]
    return broadcast_to_blocks(lists, count, "schedule")
