"""The engine's methods whose keys need a problem's help: proximal weights are in its own units."""

from collections.abc import Sequence

from numpy.typing import ArrayLike

from palmrun.core import methods
from palmrun.core.iteration import Iteration
from palmrun.core.nested import Nested, Schedule
from palmrun.core.problem import Problem
from palmrun.core.updates import Exact, LipschitzRule, Proximal, ProxLinear, Update
from palmrun.errors import InputError


def pam(problem: Problem, start: Sequence[ArrayLike], *, weight: float) -> Iteration:
    """PAM, with `weight` times each of `problem.units`, or times 1 if it has none."""
    units = getattr(problem, "units", [1.0] * len(start))
    return methods.hybrid(problem, start, [Proximal(weight * unit) for unit in units])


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
) -> Iteration:
    """Bao et al.'s Algorithm 1, with each block's update given by name."""
    linear = ProxLinear(gamma, lipschitz)
    kinds: dict[str, Update] = {
        "linear": linear,
        "exact": Exact(),
        "nested": Nested(Schedule(s, r, inner), rule=linear),
    }
    pairs = zip(
        each_block(updates, len(start)), getattr(problem, "units", [1.0] * len(start)), strict=True
    )
    return methods.hybrid(problem, start, [kinds.get(k) or Proximal(weight * u) for k, u in pairs])


def each_block(updates: Sequence[str], count: int) -> list[str]:
    """Return the name of the update on each of `count` blocks."""
    if len(updates) not in (1, count):
        raise InputError(
            f"algo.updates lists {len(updates)} updates, but there are {count} blocks."
        )
    return list(updates) * (count // len(updates))
