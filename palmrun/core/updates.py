"""The update rules for one block."""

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

RELATIVE_FLOOR = 1e-10  # the default floor on L, as a fraction of a block's first positive bound
MAX_EXTRAPOLATED_TRIALS = 20  # of a line search, before it abandons an extrapolated point


class Update(Protocol):
    """A rule for one block. It is frozen, so one instance can serve many blocks and runs."""

    sufficient_decrease: ClassVar[bool]
    """Whether a step lowers Ψ by a fixed multiple of its squared length."""

    def bind(self, penalty: Penalty) -> Step:
        """Return the step function for one block of one run. It holds the rule's state."""


def backtracking_constants(first: float) -> Iterator[float]:
    """Yield the Lipschitz constants that backtracking tries: `first`, doubled repeatedly."""
    while 0 < first < math.inf:
        yield first
        first *= 2


@dataclass(frozen=True)
class ProxLinear:
    """The prox-linear update of PALM: x⁺ = prox of f/c at x − ∇H(x)/c.

    With c = γ·max(L, floor), it decreases Ψ by at least (c − L)/2·‖x⁺ − x‖².

    Parameters
    ----------
    gamma : float, default=1.1
        The safety factor γ. It must be above 1, or exactly 1 if the penalty is convex.
    lipschitz : {"spectral", "frobenius", "backtracking"}, default="spectral"
        How L is found: as a norm of `Partial.curvature`, or by a line search. A block whose
        curvature is unknown always uses backtracking.
    floor : float or None, default=None
        A lower bound that keeps L away from zero. If None, it is 1e-10 times the block's first
        positive bound.

    See Also
    --------
    palm : This update on every block.

    References
    ----------
    J. Bolte, S. Sabach and M. Teboulle, "Proximal alternating linearized minimization for
    nonconvex and nonsmooth problems", Mathematical Programming 146, 2014, eq. 3.3, Lemma 3.2 and
    Remarks 3.1 and 3.2.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> problem = palmrun.Composite(
    ...     coupling=lambda x, y: (x - y) @ (x - y) / 2,
    ...     gradients=[lambda x, y: x - y, lambda x, y: y - x],
    ...     penalties=[palmrun.Box(0, 1), palmrun.Box(2, 3)],
    ...     lipschitz=[1.0, 1.0],
    ... )
    >>> update = palmrun.ProxLinear(gamma=1.5)
    >>> result = palmrun.solve(palmrun.hybrid(problem, [[0.0], [3.0]], [update, update]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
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
        """Return the step function for one block of one run.

        Parameters
        ----------
        penalty : Penalty
            The block's penalty.

        Returns
        -------
        callable
            `step(partial, x)` returns the updated block.
        """
        if self.gamma == 1 and not penalty.convex:
            raise InputError(f"gamma must be above 1 for the nonconvex penalty {penalty}")
        return ProxLinearStep(self, penalty)


class ProxLinearStep:
    """A `ProxLinear` rule bound to one block of one run."""

    def __init__(self, rule: ProxLinear, penalty: Penalty) -> None:
        self.rule = rule
        self.penalty = penalty
        self.floor = rule.floor or 0.0
        self.accepted = 0.0

    def __call__(self, partial: Partial, x: Array) -> Array:
        gradient = partial.gradient(x)
        if partial.curvature is not None and self.rule.lipschitz != "backtracking":
            return self.with_bound(
                x, gradient, lipschitz_bound(partial.curvature, self.rule.lipschitz)
            )
        value = partial.value(x)
        if value == math.inf:  # an extrapolated point where H is undefined; a restart follows
            return self.penalty.prox(x, 0.0)
        return self._backtrack(partial, x, value, gradient)[0]

    def with_bound(self, x: Array, gradient: Array, bound: float) -> Array:
        """Return the step from x along any gradient, given its Lipschitz constant."""
        if not self.floor:
            self.floor = RELATIVE_FLOOR * bound
        constant = max(bound, self.floor) or flat_constant(x, gradient)
        return self._step(x, gradient, constant)

    def from_extrapolated(self, partial: Partial, x: Array, y: Array) -> Array:
        """Return the step from y, or from x if the line search finds that H is undefined near y.

        A method without restarts needs this on a loss such as KL, which is not finite everywhere.
        """
        if partial.curvature is not None and self.rule.lipschitz != "backtracking":
            return self(partial, y)
        value = partial.value(y)
        if math.isfinite(value):
            gradient = partial.gradient(y)
            result, is_accepted = self._backtrack(
                partial, y, value, gradient, MAX_EXTRAPOLATED_TRIALS
            )
            if is_accepted:
                return result
        return self(partial, x)

    def _step(self, x: Array, gradient: Array, constant: float) -> Array:
        step = float(1 / (self.rule.gamma * constant))
        return self.penalty.prox(x - step * gradient, step)

    def _backtrack(
        self,
        partial: Partial,
        x: Array,
        value: float,
        gradient: Array,
        max_trials: int | None = None,
    ) -> tuple[Array, bool]:
        """Take the first trial L for which the descent lemma (Lemma 3.1) holds along the step.

        Return the last trial's point, and whether the lemma holds for it.
        """
        # Start below the last accepted constant, so that the estimate can also decrease.
        first = self.accepted / 2 or secant_curvature(partial, x, gradient)
        trials = backtracking_constants(max(first, self.floor) or flat_constant(x, gradient))
        candidate = x
        for trial in itertools.islice(trials, max_trials):
            candidate = self._step(x, gradient, trial)
            step = candidate - x
            max_remainder = trial / 2 * squared_norm(step)
            if max_remainder == 0:
                return candidate, True
            if max_remainder > 100 * epsilon(x) * max(abs(value), trial * squared_norm(x)):
                remainder = partial.value(candidate) - value - inner(gradient, step)
            else:  # a difference of values would be lost in rounding, so use the gradients
                remainder = inner(partial.gradient(candidate) - gradient, step) / 2
            if remainder <= max_remainder:
                self.accepted = trial
                return candidate, True
        return candidate, False


@dataclass(frozen=True)
class Proximal:
    """The proximal update of PAM: x⁺ = argmin H + f + (w/2)‖· − x‖².

    It needs `Partial.minimise`, and decreases Ψ by at least (w/2)‖x⁺ − x‖².

    Parameters
    ----------
    weight : float
        The proximal weight w, above 0.
    schedule : sequence of float, default=(1.0,)
        Positive factors on w, which successive visits of the block use cyclically. Attouch et
        al.'s step sizes λₖ and μₖ are the reciprocals of the weights, and so remain bounded.

    See Also
    --------
    pam : This update on every block.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    eq. 13a.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> class Gap:
    ...     penalties = [palmrun.Box(0, 1), palmrun.Box(2, 3)]
    ...
    ...     def partial(self, index, blocks):
    ...         other = blocks[1 - index]
    ...         box = self.penalties[index]
    ...         return palmrun.Partial(
    ...             value=lambda x: (x - other) @ (x - other) / 2,
    ...             gradient=lambda x: x - other,
    ...             minimise=lambda v, w: box.prox((other + w * v) / (1 + w), 1.0),
    ...         )
    >>> update = palmrun.Proximal(0.5, schedule=[1, 2])
    >>> result = palmrun.solve(palmrun.hybrid(Gap(), [[0.0], [3.0]], [update, update]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """

    weight: float
    schedule: Sequence[float] = (1.0,)
    sufficient_decrease: ClassVar[bool] = True

    def __post_init__(self) -> None:
        weights = [self.weight * factor for factor in self.schedule]
        for weight in weights or [0]:  # an empty schedule is invalid too
            if not 0 < weight < math.inf:
                raise InputError(f"the proximal weight must be finite and above 0, not {weight}")

    def bind(self, penalty: Penalty) -> Step:
        """Return the step function for one block of one run.

        Parameters
        ----------
        penalty : Penalty
            The block's penalty.

        Returns
        -------
        callable
            `step(partial, x)` returns the updated block.
        """
        factors = itertools.cycle(self.schedule)
        return lambda partial, x: _minimise(partial, x, self.weight * next(factors))


@dataclass(frozen=True)
class Exact:
    """The exact update of block coordinate descent: x⁺ = argmin H + f.

    It needs `Partial.minimise`. Ψ cannot increase, but the iterates can cycle.

    See Also
    --------
    bcd : This update on every block.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import palmrun
    >>> class Gap:
    ...     penalties = [palmrun.Box(0, 1), palmrun.Box(2, 3)]
    ...
    ...     def partial(self, index, blocks):
    ...         other = blocks[1 - index]
    ...         box = self.penalties[index]
    ...         return palmrun.Partial(
    ...             value=lambda x: (x - other) @ (x - other) / 2,
    ...             gradient=lambda x: x - other,
    ...             minimise=lambda v, w: box.prox((other + w * v) / (1 + w), 1.0),
    ...         )
    >>> updates = [palmrun.ProxLinear(), palmrun.Exact()]
    >>> result = palmrun.solve(palmrun.hybrid(Gap(), [[0.0], [3.0]], updates))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """

    sufficient_decrease: ClassVar[bool] = False

    def bind(self, penalty: Penalty) -> Step:
        """Return the step function for one block of one run.

        Parameters
        ----------
        penalty : Penalty
            The block's penalty.

        Returns
        -------
        callable
            `step(partial, x)` returns the updated block.
        """
        return lambda partial, x: _minimise(partial, x, 0.0)


def _minimise(partial: Partial, x: Array, weight: float) -> Array:
    if partial.minimise is None:
        raise InputError("it has no exact solve; give Partial.minimise, or use ProxLinear on it")
    return partial.minimise(x, weight)
