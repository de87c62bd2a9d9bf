"""Alternating optimisation with ADMM on each block (AO-ADMM)."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array
from palmrun.core.baselines.inertia import (
    warn_if_nonconvex,
)
from palmrun.core.capabilities import require_quadratic
from palmrun.core.counting import counts_calls
from palmrun.core.iteration import Iteration
from palmrun.core.methods import copy_start, cycle_blocks
from palmrun.core.penalties import Penalty
from palmrun.core.problem import Partial, Problem
from palmrun.core.updates import Step
from palmrun.errors import InputError
from palmrun.warning_codes import Code, CodedWarning

MANY_BLOCKS_WARNING = CodedWarning(
    Code.OUTSIDE_ASSUMPTIONS,
    "AO-ADMM has no proximal term here, and without one, alternating minimisation over more than "
    "two blocks may not converge",
)


@counts_calls
def ao_admm(problem: Problem, start: Sequence[ArrayLike], *, inner: int = 5) -> Iteration:
    """Alternating optimisation with the alternating direction method of multipliers (AO-ADMM).

    It minimises Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ), where H is quadratic in each block. A block X with
    the Gram matrix G and the cross term B repeats the steps

        Z = (B + ρ(X + U))(G + ρI)⁻¹,    X = prox of f/ρ at Z − U,    U = U + X − Z,

    where ρ is the mean of G's diagonal. The scaled dual variable U starts at zero, and is kept
    between visits. The method evaluates no gradient, and Ψ can increase.

    Parameters
    ----------
    problem : Problem
        The smooth coupling H and the penalties fᵢ. Every block needs `Partial.quadratic`.
    start : sequence of arrays
        The initial value of each block. The arrays are copied.
    inner : int, default=5
        The number of ADMM steps on a block in one iteration. The default is palmrun's choice.

    Returns
    -------
    Iteration
        The method applied to the problem. Pass it to `solve`.

    See Also
    --------
    bcd : The limit of many inner steps, under convex penalties.

    References
    ----------
    K. Huang, N. D. Sidiropoulos and A. P. Liavas, "A flexible and efficient algorithmic framework
    for constrained matrix and tensor factorization", IEEE Transactions on Signal Processing 64(19),
    2016.

    Examples
    --------
    Minimise ½‖x − y‖² for x in [0, 1] and y in [2, 3].

    >>> import numpy as np
    >>> import palmrun
    >>> class Gap:
    ...     penalties = [palmrun.Box(0, 1), palmrun.Box(2, 3)]
    ...
    ...     def partial(self, index, blocks):
    ...         other = blocks[1 - index]
    ...         return palmrun.Partial(
    ...             value=lambda x: (x - other) @ (x - other) / 2,
    ...             gradient=lambda x: x - other,
    ...             quadratic=lambda: (np.eye(1), other),
    ...         )
    >>> result = palmrun.solve(palmrun.ao_admm(Gap(), [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """
    if inner < 1:
        raise InputError(f"inner must be at least 1, not {inner}")
    blocks = copy_start(problem, start)
    require_quadratic("AO-ADMM", problem, blocks)

    def bind(penalty: Penalty, first: Array) -> Step:
        dual = np.zeros_like(first)

        def visit(partial: Partial, x: Array) -> Array:
            nonlocal dual
            assert partial.quadratic is not None
            gram, cross = partial.quadratic()
            size = len(gram)
            rho = float(np.trace(gram)) / size or 1.0
            # The condition number is at most size + 1, so the explicit inverse is accurate.
            inverse = np.linalg.inv(gram / rho + np.eye(size, dtype=gram.dtype))
            scaled_cross = cross.reshape(x.shape) / rho
            for _ in range(inner):
                z = ((scaled_cross + x + dual).reshape(-1, size) @ inverse).reshape(x.shape)
                x = penalty.prox(z - dual, 1 / rho)
                dual = dual + x - z
            return x

        return visit

    caveats = list(warn_if_nonconvex("AO-ADMM", problem))
    if len(blocks) > 2:
        caveats.append(MANY_BLOCKS_WARNING)
    steps = list(map(bind, problem.penalties, blocks))
    return Iteration(cycle_blocks(problem, blocks, steps), caveats=tuple(caveats))
