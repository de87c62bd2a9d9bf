"""From an algorithm's name and keys to the engine's iteration."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from numpy.typing import ArrayLike

from palmrun.core import accelerated, methods, nested
from palmrun.core.iteration import Iteration
from palmrun.core.problem import Problem
from palmrun.core.updates import Exact, Proximal, ProxLinear, Update
from palmrun.errors import InputError

ON_EVERY_BLOCK = {"palm": "linear", "pam": "proximal", "bcd": "exact"}


def _nam_ag(problem: Problem, start: Sequence[ArrayLike], **options: Any) -> Iteration:
    return nested.nam_ag(problem, start, _linear(options), _schedule(options))


GRADIENT_METHODS: dict[str, Callable[..., Iteration]] = {
    "ipalm": accelerated.ipalm,
    "apg": accelerated.apg,
    "nam_ag": _nam_ag,
}
"""Those that are more than an update for each block. Each takes (problem, start, **its keys)."""


def update_names(algo: str, options: Mapping[str, Any], count: int) -> list[str]:
    """Return the kind of update on each of `count` blocks."""
    if algo in GRADIENT_METHODS:
        return ["linear"] * count
    names = list(options["updates"]) if algo == "hybrid" else [ON_EVERY_BLOCK[algo]]
    if len(names) not in (1, count):
        raise InputError(f"algo.updates lists {len(names)} updates, but there are {count} blocks.")
    return names * (count // len(names))


def iterate(
    algo: str,
    options: Mapping[str, Any],
    problem: Problem,
    start: Sequence[ArrayLike],
    units: Sequence[float] | None = None,
) -> Iteration:
    """Apply a generic algorithm. `units` holds each block's unit of proximal weight."""
    if algo in GRADIENT_METHODS:
        return GRADIENT_METHODS[algo](problem, start, **options)

    def update(name: str, unit: float) -> Update:
        if name == "proximal":
            return Proximal(options["weight"] * unit)
        if name == "nested":
            return nested.Nested(_schedule(options), rule=_linear(options))
        return Exact() if name == "exact" else _linear(options)

    names = update_names(algo, options, len(start))
    return methods.hybrid(problem, start, list(map(update, names, units or [1.0] * len(start))))


def _linear(options: Mapping[str, Any]) -> ProxLinear:
    return ProxLinear(options["gamma"], options["lipschitz"])


def _schedule(options: Mapping[str, Any]) -> nested.Schedule:
    return nested.Schedule(options["s"], options["r"], options["inner"])
