"""Updates: the ways to improve one block."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal, Protocol, TypeAlias

from palmrun import defaults
from palmrun.core.arrays import Array, epsilon, inner, squared_norm
from palmrun.core.penalties import Penalty
from palmrun.core.problem import Partial, flat_constant, lipschitz_bound, secant_curvature
from palmrun.errors import InputError

Step: TypeAlias = Callable[[Partial, Array], Array]
LipschitzRule: TypeAlias = Literal["spectral", "frobenius", "backtracking"]

RELATIVE_FLOOR = 1e-10


class Update(Protocol):
    """A rule for one block. It is frozen, so one instance can serve many blocks and runs."""

    sufficient_decrease: ClassVar[bool]
    """Whether a step lowers Ψ by a fixed multiple of its squared length."""

    def bind(self, penalty: Penalty) -> Step:
        """Return the step for one block of one run; it holds whatever memory the rule needs."""


def doublings(first: float) -> Iterator[float]:
    """Yield the constants that backtracking tries. It starts from half the last accepted one."""
    while 0 < first < math.inf:
        yield first
        first *= 2


@dataclass(frozen=True)
class ProxLinear:
    """PALM's step (Bolte et al., eq. 3.3): x⁺ = prox of f/c at x − ∇H(x)/c.

    With c = γ·max(L, floor), it lowers Ψ by at least (c − L)/2·‖x⁺ − x‖² (their Lemma 3.2).

    Parameters
    ----------
    gamma : float
        γ, above 1. Exactly 1 is allowed on a convex penalty (Remark 3.2).
    lipschitz : {"spectral", "frobenius", "backtracking"}
        How L is found. A block with no known curvature always backtracks.
    floor : float, optional
        Keeps L away from zero (Remark 3.1). By default 1e-10 of the block's first positive bound.
    """

    gamma: float = defaults.read("algo/palm")["gamma"]
    lipschitz: LipschitzRule = defaults.read("algo/palm")["lipschitz"]
    floor: float | None = None
    sufficient_decrease: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not 1 <= self.gamma < math.inf:
            raise InputError(f"gamma must be finite and at least 1, not {self.gamma}")
        if self.lipschitz not in ("spectral", "frobenius", "backtracking"):
            raise InputError(
                f"lipschitz must be spectral, frobenius or backtracking, not {self.lipschitz!r}"
            )
        if self.floor is not None and not 0 < self.floor < math.inf:
            raise InputError(f"the Lipschitz floor must be finite and above 0, not {self.floor}")

    def bind(self, penalty: Penalty) -> Step:
        if self.gamma == 1 and not penalty.convex:
            raise InputError(f"gamma must be above 1 for the nonconvex penalty {penalty}")
        return _ProxLinearStep(self, penalty)


class _ProxLinearStep:
    def __init__(self, rule: ProxLinear, penalty: Penalty) -> None:
        self.rule, self.penalty = rule, penalty
        self.floor = rule.floor or 0.0
        self.accepted = 0.0

    def __call__(self, partial: Partial, x: Array) -> Array:
        gradient = partial.gradient(x)
        if partial.curvature is None or self.rule.lipschitz == "backtracking":
            return self._backtrack(partial, x, gradient)
        bound = lipschitz_bound(partial.curvature, self.rule.lipschitz)
        self.floor = self.floor or RELATIVE_FLOOR * bound
        return self._step(x, gradient, max(bound, self.floor) or flat_constant(x, gradient))

    def _step(self, x: Array, gradient: Array, constant: float) -> Array:
        step = float(1 / (self.rule.gamma * constant))
        return self.penalty.prox(x - step * gradient, step)

    def _backtrack(self, partial: Partial, x: Array, gradient: Array) -> Array:
        """Take the first trial L for which the descent lemma (Lemma 3.1) holds along the step."""
        value = partial.value(x)
        if value == math.inf:  # an extrapolated point where H is undefined; a restart follows
            return self.penalty.prox(x, 0.0)
        first = self.accepted / 2 or secant_curvature(partial, x, gradient)
        moved = x
        for trial in doublings(max(first, self.floor) or flat_constant(x, gradient)):
            moved = self._step(x, gradient, trial)
            step = moved - x
            allowed = trial / 2 * squared_norm(step)
            if allowed == 0:
                break
            if allowed > 100 * epsilon(x) * max(abs(value), trial * squared_norm(x)):
                bend = partial.value(moved) - value - inner(gradient, step)
            else:  # rounding hides a bend this small in the values, but not in the gradients
                bend = inner(partial.gradient(moved) - gradient, step) / 2
            if bend <= allowed:
                self.accepted = trial
                break
        return moved


@dataclass(frozen=True)
class Proximal:
    """PAM's step (Bao et al., eq. 13a): x⁺ = argmin H + f + (w/2)‖· − x‖².

    It lowers Ψ by at least (w/2)‖x⁺ − x‖².

    Parameters
    ----------
    weight : float
        w, above 0.
    schedule : sequence of floats
        Factors on w, above 0, which the block's visits take in turn and then again. Attouch et
        al.'s steps λₖ and μₖ are the reciprocals of the weights, and so stay within bounds.
    """

    weight: float
    schedule: Sequence[float] = (1.0,)
    sufficient_decrease: ClassVar[bool] = True

    def __post_init__(self) -> None:
        for weight in [self.weight * factor for factor in self.schedule] or [0]:
            if not 0 < weight < math.inf:
                raise InputError(f"the proximal weight must be finite and above 0, not {weight}")

    def bind(self, penalty: Penalty) -> Step:
        factors = itertools.cycle(self.schedule)
        return lambda partial, x: _minimise(partial, x, self.weight * next(factors))


@dataclass(frozen=True)
class Exact:
    """Block coordinate descent's step: x⁺ = argmin H + f. Ψ cannot rise, but iterates can cycle."""

    sufficient_decrease: ClassVar[bool] = False

    def bind(self, penalty: Penalty) -> Step:
        return lambda partial, x: _minimise(partial, x, 0.0)


def _minimise(partial: Partial, x: Array, weight: float) -> Array:
    if partial.minimise is None:
        raise InputError("it has no exact solve; give Partial.minimise, or use ProxLinear on it")
    return partial.minimise(x, weight)
