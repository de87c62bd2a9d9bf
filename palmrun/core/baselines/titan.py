"""The inertial block majorisation-minimisation method TITAN."""

import math
from collections.abc import Sequence

from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.baselines.inertia import (
    InertialBlock,
    check_fraction,
    warn_if_unbounded,
)
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import Iteration
from palmrun.core.methods import copy_start, cycle_blocks
from palmrun.core.penalties import Penalty
from palmrun.core.problem import Partial, Problem
from palmrun.core.updates import Step
from palmrun.errors import InputError

DEFAULT_INNER_STEPS = 3  # palmrun's choice, for a problem that has no `max_inner_steps`
INNER_TOLERANCE = 0.01  # a visit ends once its steps have shrunk by this factor


@counts_calls
def titan(
    problem: Problem,
    start: Sequence[ArrayLike],
    *,
    kappa: float = 1.0001,
    damping: float = 0.9999,
    inner: int | None = None,
) -> Iteration:
    """Inertial block majorisation-minimisation (TITAN), with Lipschitz gradient surrogates.

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ). Each block x in turn repeats the step

        y = x + βd,    x⁺ = prox of f/c at y − ∇H(y)/c,    β = min(w, b·√(L⁻/L)).

    Here d is the block's last change, w is FISTA's weight, and L⁻ is the Lipschitz constant at the
    block's previous step. Under a convex penalty, c = L and b = `damping`. Under a nonconvex one,
    c = κL and b = (κ − 1)/(2κ). The repetition ends once ‖d‖ has fallen by a factor of 100, or
    after `inner` steps. Ψ can increase.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    kappa : float, default=1.0001
        The factor κ on the Lipschitz constant of a block with a nonconvex penalty, above 1.
    damping : float, default=0.9999
        The factor b for a block with a convex penalty, in [0, 1).
    inner : int or None, default=None
        The maximum number of steps on a block in one iteration. If None, a least-squares
        factorisation without missing entries uses the authors' limit, and any other problem uses 3.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    ibpg : Two extrapolated points, and one step on each block.

    References
    ----------
    L. T. K. Hien, D. N. Phan and N. Gillis, "An inertial block majorization minimization framework
    for nonsmooth nonconvex optimization", Journal of Machine Learning Research 24(18), 2023.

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
    >>> result = palmrun.solve(palmrun.titan(problem, [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    check_fraction("damping", damping)
    if not 1 < kappa < math.inf:
        raise InputError(f"kappa must be finite and above 1, not {kappa}")
    if inner is not None and inner < 1:
        raise InputError(f"inner must be at least 1, not {inner}")
    blocks = copy_start(problem, start)

    def bind(index: int, penalty: Penalty) -> Step:
        block = InertialBlock(penalty, blocks[index], 1.0 if penalty.convex else kappa)
        factor = damping if penalty.convex else (kappa - 1) / (2 * kappa)
        max_steps = inner or _default_inner_steps(problem, index, blocks)

        def visit(partial: Partial, x: Array) -> Array:
            ratio = block.update_bound(partial)
            min_change = INNER_TOLERANCE**2 * squared_norm(x - block.previous)
            for count in range(1, max_steps + 1):
                is_last = 1 < count < max_steps and squared_norm(x - block.previous) < min_change
                x = block.step(partial, x, min(next(block.weights), factor * ratio))
                ratio = 1.0
                if is_last:
                    break
            return x

        return visit

    steps = [bind(index, penalty) for index, penalty in enumerate(problem.penalties)]
    caveats = tuple(warn_if_unbounded("TITAN", problem, blocks))
    return Iteration(cycle_blocks(problem, blocks, steps), caveats=caveats)


def _default_inner_steps(problem: Problem, index: int, blocks: Sequence[Array]) -> int:
    limit = getattr(problem, "max_inner_steps", None)
    return (limit(index, blocks) if limit else None) or DEFAULT_INNER_STEPS
