"""Block Bregman majorisation-minimisation with extrapolation (BMME)."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from palmrun.core.arrays import Array
from palmrun.core.baselines.inertia import (
    InertialBlock,
    check_fraction,
    warn_if_nonconvex,
    warn_if_unbounded,
)
from palmrun.core.bregman import BregmanKernel
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import Iteration
from palmrun.core.methods import copy_start, cycle_blocks
from palmrun.core.penalties import Penalty
from palmrun.core.problem import Partial, Problem

MIN_WEIGHT = 1e-4  # the line search replaces a weight of at most this by 0
DISTANCE_SLACK = 1e-10  # absolute, as in the authors' code


@counts_calls
def bmme(
    problem: Problem, start: Sequence[ArrayLike], *, delta: float = 0.9999, shrink: float = 0.9
) -> Iteration:
    """Block Bregman majorisation-minimisation with extrapolation (BMME).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ), with convex fᵢ. Each block x in turn takes the step

        y = x + βd,    x⁺ = argmin over z of ⟨∇H(y), z⟩ + f(z) + D(z, y),

    where d is the block's last change and D is the distance of its Bregman kernel. β starts at
    FISTA's weight w, and is reduced until D(x, y) ≤ (δ/2)·D⁻(x⁻, x), where D⁻ is the distance at
    the previous visit. A block with a Lipschitz constant L has the kernel (L/2)‖x‖², and
    β = min(w, √(δL⁻/L)). Ψ can increase.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    delta : float, default=0.9999
        The factor δ in the limit on the extrapolation, in [0, 1). 0 gives a Bregman PALM.
    shrink : float, default=0.9
        The factor by which the line search reduces β, in [0, 1).

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    BregmanKernel : What a block without a Lipschitz constant provides.

    References
    ----------
    L. T. K. Hien, D. N. Phan, N. Gillis, M. Ahookhosh and P. Patrinos, "Block Bregman majorization
    minimization with extrapolation", SIAM Journal on Mathematics of Data Science 4(1), 2022.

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
    >>> result = palmrun.solve(palmrun.bmme(problem, [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    check_fraction("delta", delta)
    check_fraction("shrink", shrink)
    blocks = copy_start(problem, start)
    steps = [
        _BregmanStep(penalty, x, delta, shrink)
        for penalty, x in zip(problem.penalties, blocks, strict=True)
    ]
    caveats = (
        *warn_if_nonconvex("BMME", problem),
        *warn_if_unbounded("BMME", problem, blocks, accepts_kernel=True),
    )
    return Iteration(cycle_blocks(problem, blocks, steps), caveats=caveats)


class _BregmanStep:
    def __init__(self, penalty: Penalty, start: Array, delta: float, shrink: float) -> None:
        self.block = InertialBlock(penalty, start, gamma=1.0)
        self.delta = delta
        self.shrink = shrink
        self.last_distance = 0.0

    def __call__(self, partial: Partial, x: Array) -> Array:
        block = self.block
        weight = next(block.weights)
        kernel = getattr(partial, "bregman", None)
        if kernel is None or partial.curvature is not None:
            limit = math.sqrt(self.delta) * block.update_bound(partial)
            return block.step(partial, x, min(weight, limit))
        y = self._extrapolate(kernel, x, weight)
        result = kernel.step(y, partial.gradient(y))
        block.previous = x
        self.last_distance = kernel.distance(x, result)
        return result

    def _extrapolate(self, kernel: BregmanKernel, x: Array, weight: float) -> Array:
        """Return the first point of the line search that is near enough to x."""
        change = x - self.block.previous
        max_distance = self.delta / 2 * self.last_distance + DISTANCE_SLACK
        while self.delta and weight > MIN_WEIGHT:
            y = x + weight * change
            if kernel.distance(x, y) <= max_distance:
                return y
            weight *= self.shrink
        return x
