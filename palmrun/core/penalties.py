"""Penalties: the nonsmooth term fᵢ on one block, each with its exact proximal map."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.errors import InputError


class Penalty(Protocol):
    """A proper, lower semicontinuous function f of one block."""

    @property
    def convex(self) -> bool:
        """Whether f is convex. A nonconvex f needs γ > 1 in a prox-linear step."""

    def value(self, x: Array) -> float:
        """Return f(x), which is infinite outside the feasible set."""

    def prox(self, v: Array, step: float) -> Array:
        """Return a global minimiser of f(x) + ‖x − v‖² / (2·step), leaving `v` as it is."""


def _indicator(feasible: bool | np.bool_) -> float:
    return 0.0 if feasible else math.inf


def _require_weight(weight: float) -> None:
    if not 0 <= weight < math.inf:
        raise InputError(f"a penalty's weight must be finite and at least 0, not {weight}")


@dataclass(frozen=True)
class Zero:
    """f(x) = 0: the block is free."""

    convex: ClassVar[bool] = True

    def value(self, x: Array) -> float:
        return 0.0

    def prox(self, v: Array, step: float) -> Array:
        return v


@dataclass(frozen=True)
class Box:
    """The indicator of lower ≤ x ≤ upper, whose prox clips. `Box(lower=0)` is nonnegativity.

    Parameters
    ----------
    lower, upper : float
        The bounds on every entry.
    """

    lower: float = -math.inf
    upper: float = math.inf
    convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise InputError(f"a box needs lower <= upper, not {self.lower} and {self.upper}")

    def value(self, x: Array) -> float:
        return _indicator(np.all(x >= float(self.lower)) and np.all(x <= float(self.upper)))

    def prox(self, v: Array, step: float) -> Array:
        return np.clip(v, float(self.lower), float(self.upper))


@dataclass(frozen=True)
class L0:
    """f(x) = weight·‖x‖₀ on the box ‖x‖∞ ≤ bound (Bao et al., eq. 8 and 14).

    Parameters
    ----------
    weight : float
        The cost of a nonzero, at least 0.
    bound : float
        Above 0.
    """

    weight: float
    bound: float = math.inf
    convex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        _require_weight(self.weight)
        if not self.bound > 0:
            raise InputError(f"the bound must be above 0, not {self.bound}")

    def value(self, x: Array) -> float:
        feasible = np.all(np.abs(x) <= float(self.bound))
        return self.weight * int(np.count_nonzero(x)) + _indicator(feasible)

    def prox(self, v: Array, step: float) -> Array:
        """Keep each clipped entry x whose gain over zero, v² − (v − x)², exceeds 2·weight·step.

        For bound > √(2·weight·step) this is the clipped hard threshold of Bao et al.'s eq. 17.
        Comparing the two costs is exact for smaller bounds too.
        """
        x = np.clip(v, -float(self.bound), float(self.bound))
        return np.where(x * (2 * v - x) > 2 * self.weight * step, x, 0)


@dataclass(frozen=True)
class L1:
    """f(x) = weight·‖x‖₁, whose prox is the soft threshold.

    Parameters
    ----------
    weight : float
        At least 0.
    """

    weight: float
    convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _require_weight(self.weight)

    def value(self, x: Array) -> float:
        return self.weight * float(np.abs(x).sum(dtype=np.float64))

    def prox(self, v: Array, step: float) -> Array:
        threshold = float(self.weight * step)
        return v - np.clip(v, -threshold, threshold)


@dataclass(frozen=True)
class Ridge:
    """f(x) = weight·‖x‖²/2, whose prox shrinks x by a factor.

    Parameters
    ----------
    weight : float
        At least 0.
    """

    weight: float
    convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        _require_weight(self.weight)

    def value(self, x: Array) -> float:
        return self.weight * squared_norm(x) / 2

    def prox(self, v: Array, step: float) -> Array:
        return v / float(1 + self.weight * step)


@dataclass(frozen=True)
class UnitColumns:
    """The indicator of unit-norm columns (Bao et al., eq. 7). A vector is one column."""

    convex: ClassVar[bool] = False

    def value(self, x: Array) -> float:
        rounding = 8 * math.sqrt(len(x)) * epsilon(x)
        return _indicator(np.all(np.abs(np.linalg.norm(x, axis=0) - 1) <= rounding))

    def prox(self, v: Array, step: float) -> Array:
        # Every unit vector is nearest to a zero column; take the constant one.
        v = np.where(np.any(v, axis=0), v, 1)
        v = v / np.abs(v).max(axis=0)  # keeps the squares within the float's range
        return v / np.linalg.norm(v, axis=0)


@dataclass(frozen=True)
class SparseNonnegative:
    """f(X) = l0·‖X‖₀ + l1·‖X‖₁ on X ≥ 0, within budgets on the nonzeros (Bolte et al., section 4).

    `budget` holds for the whole matrix, and `line_budget` for each line along `axis`.
    """

    budget: int | None = None
    line_budget: int | None = None
    axis: int = 0
    l0: float = 0.0
    l1: float = 0.0

    @property
    def convex(self) -> bool:
        return self.budget is None and self.line_budget is None and self.l0 == 0

    def value(self, x: Array) -> float:
        count = int(np.count_nonzero(x)) if not self.convex else 0
        feasible = x.min() >= 0 and (self.budget is None or count <= self.budget)
        if self.line_budget is not None:
            feasible = feasible and np.count_nonzero(x, self.axis).max() <= self.line_budget
        weighted = self.l1 * float(x.sum(dtype=np.float64)) if self.l1 else 0.0
        return self.l0 * count + weighted + _indicator(feasible)

    def prox(self, v: Array, step: float) -> Array:
        """Return Tₛ(P₊(v)) of Proposition 4.1, after the shrinkage that the weights ask for.

        What an entry gains by being kept grows with v, and the budgets are nested, so keeping the
        largest is exact for them all together.
        """
        x = np.maximum(v - float(self.l1 * step) if self.l1 else v, 0)
        if self.l0:
            x[x <= math.sqrt(2 * self.l0 * step)] = 0
        if self.line_budget is not None:
            x = keep_largest(x, self.line_budget, self.axis)
        if self.budget is not None:
            x = keep_largest(x.ravel(), self.budget, 0).reshape(x.shape)
        return x


def keep_largest(x: Array, count: int, axis: int) -> Array:
    """Keep the `count` largest entries along an axis. Among equals, the first are kept."""
    if count >= x.shape[axis]:
        return x
    # Sorting beats np.partition here, which is slow on the many equal zeros.
    level = np.take(np.sort(x, axis), [-count - 1], axis)
    keep = x > level
    spare = count - keep.sum(axis, keepdims=True)
    if np.any((spare > 0) & (level > 0)):
        tied = x == level
        keep |= tied & (tied.cumsum(axis) <= spare)
    return x * keep
