"""Penalties: the nonsmooth term fᵢ on one block, each with its exact proximal map."""

import math
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.errors import InputError


class Penalty(Protocol):
    """The protocol of a penalty: a proper, lower semicontinuous function f of one block.

    Any object with `convex`, `value` and `prox` is a penalty. It need not inherit from this class.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> class Nonpositive:
    ...     convex = True
    ...
    ...     def value(self, x):
    ...         return 0.0 if np.all(x <= 0) else np.inf
    ...
    ...     def prox(self, v, step):
    ...         return np.minimum(v, 0)
    >>> problem = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [Nonpositive()])
    >>> palmrun.solve(palmrun.palm(problem, [[-1.0]])).objective < 1e-12
    True
    """

    @property
    def convex(self) -> bool:
        """Whether f is convex. A nonconvex f needs γ > 1 in a prox-linear step."""

    def value(self, x: Array) -> float:
        """Return f(x), which is infinite outside the feasible set.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """

    def prox(self, v: Array, step: float) -> Array:
        """Return the proximal map of f, which must be a global minimiser even if f is nonconvex.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """


def _indicator(feasible: bool | np.bool_) -> float:
    return 0.0 if feasible else math.inf


def check_weight(weight: float) -> None:
    """Refuse a weight that is negative or not finite."""
    if not 0 <= weight < math.inf:
        raise InputError(f"a penalty's weight must be finite and at least 0, not {weight}")


def check_count(name: str, count: int) -> None:
    """Refuse a count that is not a whole number of at least 0."""
    if not isinstance(count, int | np.integer) or count < 0:
        raise InputError(f"{name} must be a whole number of at least 0, not {count!r}")


@dataclass(frozen=True)
class Zero:
    """The zero penalty f(x) = 0, for an unconstrained block.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.Zero().prox(np.array([-1.0, 2.0]), step=1.0).tolist()
    [-1.0, 2.0]
    """

    convex: ClassVar[bool] = True

    def value(self, x: Array) -> float:
        """Return 0.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        return 0.0

    def prox(self, v: Array, step: float) -> Array:
        """Return `v` itself.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
        return v


@dataclass(frozen=True)
class Box:
    """The indicator function of lower ≤ x ≤ upper. `Box(lower=0)` is a nonnegativity constraint.

    Parameters
    ----------
    lower : float, default=-inf
        The lower bound on every entry.
    upper : float, default=inf
        The upper bound on every entry.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.Box(0, 1).prox(np.array([-1.0, 0.5, 2.0]), step=1.0).tolist()
    [0.0, 0.5, 1.0]
    """

    lower: float = -math.inf
    upper: float = math.inf
    convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not self.lower <= self.upper:
            raise InputError(f"a box needs lower <= upper, not {self.lower} and {self.upper}")

    def value(self, x: Array) -> float:
        """Return 0 inside the box, and infinity outside it.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        return _indicator(np.all(x >= float(self.lower)) and np.all(x <= float(self.upper)))

    def prox(self, v: Array, step: float) -> Array:
        """Clip `v` to the box.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
        return np.clip(v, float(self.lower), float(self.upper))


@dataclass(frozen=True)
class L0:
    """The sparsity penalty f(x) = weight·‖x‖₀, restricted to the box ‖x‖∞ ≤ bound.

    Parameters
    ----------
    weight : float
        The cost of each nonzero entry, at least 0.
    bound : float, default=inf
        The bound on the magnitude of every entry, above 0.

    See Also
    --------
    L1 : The convex relaxation.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    eq. 8 and 14.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.L0(0.5).prox(np.array([-2.0, 0.5, 3.0]), step=1.0).tolist()
    [-2.0, 0.0, 3.0]
    """

    weight: float
    bound: float = math.inf
    convex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_weight(self.weight)
        if not self.bound > 0:
            raise InputError(f"the bound must be above 0, not {self.bound}")

    def value(self, x: Array) -> float:
        """Return the weighted number of nonzeros, or infinity outside the box.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        feasible = np.all(np.abs(x) <= float(self.bound))
        return self.weight * int(np.count_nonzero(x)) + _indicator(feasible)

    def prox(self, v: Array, step: float) -> Array:
        """Keep each clipped entry x whose gain over zero, v² − (v − x)², exceeds 2·weight·step.

        For bound > √(2·weight·step) this is the clipped hard threshold of Bao et al.'s eq. 17.
        Comparing the two costs is exact for smaller bounds too.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
        x = np.clip(v, -float(self.bound), float(self.bound))
        return np.where(x * (2 * v - x) > 2 * self.weight * step, x, 0)


@dataclass(frozen=True)
class L1:
    """The lasso penalty f(x) = weight·‖x‖₁.

    Parameters
    ----------
    weight : float
        The regularisation strength, at least 0.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.L1(1.0).prox(np.array([-2.0, 0.5, 3.0]), step=1.0).tolist()
    [-1.0, 0.0, 2.0]
    """

    weight: float
    convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_weight(self.weight)

    def value(self, x: Array) -> float:
        """Return weight·‖x‖₁.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        return self.weight * float(np.abs(x).sum(dtype=np.float64))

    def prox(self, v: Array, step: float) -> Array:
        """Soft-threshold `v` at weight·step.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
        threshold = float(self.weight * step)
        return v - np.clip(v, -threshold, threshold)


@dataclass(frozen=True)
class Ridge:
    """The ridge penalty f(x) = weight·‖x‖²/2.

    Parameters
    ----------
    weight : float
        The regularisation strength, at least 0.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.Ridge(1.0).prox(np.array([-2.0, 3.0]), step=1.0).tolist()
    [-1.0, 1.5]
    """

    weight: float
    convex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_weight(self.weight)

    def value(self, x: Array) -> float:
        """Return weight·‖x‖²/2.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        return self.weight * squared_norm(x) / 2

    def prox(self, v: Array, step: float) -> Array:
        """Divide `v` by 1 + weight·step.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
        return v / float(1 + self.weight * step)


@dataclass(frozen=True)
class UnitColumns:
    """The indicator function of matrices with unit-norm columns. A vector is one column.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    eq. 7.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.UnitColumns().prox(np.array([3.0, 4.0]), step=1.0).round(6).tolist()
    [0.6, 0.8]
    """

    convex: ClassVar[bool] = False

    def value(self, x: Array) -> float:
        """Return 0 if every column has unit norm up to rounding, and infinity otherwise.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        rounding = 8 * math.sqrt(len(x)) * epsilon(x)
        return _indicator(np.all(np.abs(np.linalg.norm(x, axis=0) - 1) <= rounding))

    def prox(self, v: Array, step: float) -> Array:
        """Normalise each column of `v`.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
        # All unit vectors are equally near to a zero column, so choose the constant one.
        v = np.where(np.any(v, axis=0), v, 1)
        v = v / np.abs(v).max(axis=0)  # avoids overflow and underflow in the squares
        return v / np.linalg.norm(v, axis=0)


@dataclass(frozen=True)
class SparseNonnegative:
    """Nonnegativity, with optional limits on the number of nonzeros and sparsity penalties.

    It is f(X) = l0·‖X‖₀ + l1·‖X‖₁ if X ≥ 0 and X is within its budgets, and infinity otherwise.

    Parameters
    ----------
    budget : int or None, default=None
        The maximum number of nonzeros in the whole block.
    line_budget : int or None, default=None
        The maximum number of nonzeros in each vector along `axis`.
    axis : int, default=0
        0 applies `line_budget` to each column of a matrix, and 1 to each row.
    l0 : float, default=0.0
        The cost of each nonzero entry, at least 0.
    l1 : float, default=0.0
        The weight of the sum of the entries, at least 0.

    References
    ----------
    J. Bolte, S. Sabach and M. Teboulle, "Proximal alternating linearized minimization for
    nonconvex and nonsmooth problems", Mathematical Programming 146, 2014, section 4.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> penalty = palmrun.SparseNonnegative(budget=2)
    >>> penalty.prox(np.array([-5.0, 1.0, 3.0, 2.0]), step=1.0).tolist()
    [0.0, 0.0, 3.0, 2.0]
    """

    budget: int | None = None
    line_budget: int | None = None
    axis: int = 0
    l0: float = 0.0
    l1: float = 0.0

    def __post_init__(self) -> None:
        check_weight(self.l0)
        check_weight(self.l1)
        for name, count in ("budget", self.budget), ("line_budget", self.line_budget):
            if count is not None:
                check_count(name, count)

    @property
    def convex(self) -> bool:
        """Whether there is neither a budget nor an L0 weight."""
        return self.budget is None and self.line_budget is None and self.l0 == 0

    def value(self, x: Array) -> float:
        """Return the penalty, or infinity if x is negative somewhere or exceeds a budget.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        count = int(np.count_nonzero(x)) if not self.convex else 0
        feasible = x.min() >= 0 and (self.budget is None or count <= self.budget)
        if self.line_budget is not None:
            feasible = feasible and np.count_nonzero(x, self.axis).max() <= self.line_budget
        weighted = self.l1 * float(x.sum(dtype=np.float64)) if self.l1 else 0.0
        return self.l0 * count + weighted + _indicator(feasible)

    def prox(self, v: Array, step: float) -> Array:
        """Clip at zero, threshold by `l1` and `l0`, and keep the largest entries.

        This is Tₛ(P₊(v)) in Bolte et al.'s Proposition 4.1.
        The gain from keeping an entry increases with v, and the budgets are nested, so keeping the
        largest entries is exact for all of them together.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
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
    """Keep the `count` largest entries along an axis. Ties go to the lowest index."""
    if count >= x.shape[axis]:
        return x
    # Sorting beats np.partition here, which is slow on the many equal zeros.
    threshold = np.take(np.sort(x, axis), [-count - 1], axis)
    keep = x > threshold
    remaining = count - keep.sum(axis, keepdims=True)
    if np.any((remaining > 0) & (threshold > 0)):
        tied = x == threshold
        keep |= tied & (tied.cumsum(axis) <= remaining)
    return x * keep
