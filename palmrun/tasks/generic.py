"""The engine's methods whose keys need a problem's help: proximal weights are in its own units."""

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
"""Factors on PAM's weight: for all the blocks, or for each."""

Choice = TypeVar("Choice")


def pam(
    problem: Problem, start: Sequence[ArrayLike], *, weight: float, schedule: Schedules = (1.0,)
) -> Iteration:
    """PAM, with `weight` times each of `problem.units`, or times 1 if it has none."""
    units = getattr(problem, "units", [1.0] * len(start))
    pairs = zip(units, schedules(schedule, len(start)), strict=True)
    return methods.hybrid(problem, start, [Proximal(weight * unit, own) for unit, own in pairs])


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
    """Bao et al.'s Algorithm 1, or with `extrapolation` the slides', by each update's name."""
    linear = ProxLinear(gamma, lipschitz)
    kinds: dict[str, Update] = {
        "linear": linear,
        "exact": Exact(),
        "nested": Nested(Schedule(s, r, inner), rule=linear),
    }
    pairs = zip(
        each_block(updates, len(start)), getattr(problem, "units", [1.0] * len(start)), strict=True
    )
    chosen = [kinds.get(name) or Proximal(weight * unit) for name, unit in pairs]
    if extrapolation:
        return apg(problem, start, updates=chosen)
    return methods.hybrid(problem, start, chosen)


def each_block(choices: Sequence[Choice], count: int, key: str = "updates") -> list[Choice]:
    """Return the choice for each of `count` blocks, from one for each or one for all."""
    if len(choices) not in (1, count):
        raise InputError(f"algo.{key} has {len(choices)} entries, but there are {count} blocks.")
    return list(choices) * (count // len(choices))


def schedules(schedule: Schedules, count: int) -> list[Sequence[float]]:
    """Return the factors on the weight of each of `count` blocks."""
    lists: Any = schedule if isinstance(schedule[0], Sequence) else [schedule]
    return each_block(lists, count, "schedule")
