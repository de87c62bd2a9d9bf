"""The inertial block proximal gradient method (IBPG)."""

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
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import Iteration
from palmrun.core.methods import copy_start, cycle_blocks
from palmrun.core.penalties import Penalty
from palmrun.core.problem import Partial, Problem
from palmrun.core.updates import Step
from palmrun.errors import InputError


@counts_calls
def ibpg(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    gamma: float = 1.0,
    damping: float = 0.99,
    boost: float = 1.01,
) -> Iteration:
    """Inertial block proximal gradient method (IBPG).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block x in turn takes a step with two
    extrapolated points along its last change d:

        β = min(w, damping·√(L⁻/L)),    x⁺ = prox of f/c at x + boost·βd − ∇H(x + βd)/c.

    Here w is FISTA's weight, c = γL, and L⁻ is the block's previous Lipschitz constant. Ψ can
    increase. The defaults are those of the authors' code, and are for convex penalties.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    gamma : float, default=1.0
        The factor γ on the Lipschitz constant, at least 1.
    damping : float, default=0.99
        The factor in the limit on β, in [0, 1).
    boost : float, default=1.01
        The ratio of the two extrapolation weights, at least 0.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    titan : One extrapolated point, and several steps on each block.

    References
    ----------
    L. T. K. Hien, N. Gillis and P. Patrinos, "Inertial block proximal methods for non-convex
    non-smooth optimization", International Conference on Machine Learning, 2020.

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
    >>> result = palmrun.solve(palmrun.ibpg(problem, [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    check_fraction("damping", damping)
    if not 0 <= boost < math.inf:
        raise InputError(f"boost must be finite and at least 0, not {boost}")
    blocks = copy_start(problem, start)

    def bind(penalty: Penalty, first: Array) -> Step:
        block = InertialBlock(penalty, first, gamma)

        def step(partial: Partial, x: Array) -> Array:
            weight = min(next(block.weights), damping * block.update_bound(partial))
            return block.step(partial, x, weight, boost)

        return step

    steps = list(map(bind, problem.penalties, blocks))
    caveats = (*warn_if_nonconvex("IBPG", problem), *warn_if_unbounded("IBPG", problem, blocks))
    return Iteration(cycle_blocks(problem, blocks, steps), caveats=caveats)
