"""What IBPG, TITAN and BMME share: a block's history, and the assumptions of their weights."""

import math
from collections.abc import Iterator

from palmrun.core.accelerated import fista_weights
from palmrun.core.arrays import Array, Blocks
from palmrun.core.meter import off_clock
from palmrun.core.penalties import Penalty
from palmrun.core.problem import Partial, Problem, lipschitz_bound
from palmrun.core.updates import ProxLinear, ProxLinearStep
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning


class InertialBlock:
    """One block's previous value, its Lipschitz constant L, and its sequence of FISTA weights."""

    def __init__(self, penalty: Penalty, start: Array, gamma: float) -> None:
        self.previous = start
        self.weights = fista_weights()
        self._bound = 0.0
        self._step = ProxLinearStep(ProxLinear(gamma, "spectral"), penalty)

    def update_bound(self, partial: Partial) -> float:
        """Record L for this visit, and return √(L⁻/L). It is 1 if L is unknown or zero."""
        if partial.curvature is None:
            return 1.0
        previous_bound = self._bound
        self._bound = lipschitz_bound(partial.curvature)
        return math.sqrt(previous_bound / self._bound) if self._bound > 0 else 1.0

    def step(self, partial: Partial, x: Array, weight: float, boost: float = 1.0) -> Array:
        """Return the step from x + boost·βd along the gradient at x + βd, where β is `weight`.

        If L is unknown, it is found by backtracking, which needs both points to be x + βd.
        """
        inertia = weight * (x - self.previous)
        self.previous = x
        y = x + inertia
        if partial.curvature is None:
            return self._step.from_extrapolated(partial, x, y)
        centre = y if boost == 1 else x + boost * inertia
        return self._step.with_bound(centre, partial.gradient(y), self._bound)


def check_fraction(name: str, value: float) -> None:
    """Refuse a factor on the extrapolation weight that is outside [0, 1)."""
    if not 0 <= value < 1:
        raise InputError(f"{name} must be at least 0 and below 1, not {value}")


def warn_if_nonconvex(title: str, problem: Problem) -> Iterator[str]:
    """Yield a warning if the method's constants assume convex penalties, and one is not."""
    if not all(penalty.convex for penalty in problem.penalties):
        yield CodedWarning(
            Code.OUTSIDE_ASSUMPTIONS,
            f"{title} assumes convex penalties here, and this problem has a nonconvex one, so it "
            "may not converge",
        )


def warn_if_unbounded(
    title: str, problem: Problem, blocks: Blocks, *, accepts_kernel: bool = False
) -> Iterator[str]:
    """Yield a warning if some block has no Lipschitz constant, and no kernel that replaces it."""

    def is_covered(partial: Partial) -> bool:
        has_kernel = accepts_kernel and getattr(partial, "bregman", None) is not None
        return partial.curvature is not None or has_kernel

    with off_clock():
        covered = [is_covered(problem.partial(index, blocks)) for index in range(len(blocks))]
    if not all(covered):
        yield CodedWarning(
            Code.OUTSIDE_ASSUMPTIONS,
            f"{title} assumes a Lipschitz constant, which block {covered.index(False)} lacks, so "
            "palmrun finds that step by backtracking",
        )
