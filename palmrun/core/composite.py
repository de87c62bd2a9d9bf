"""A problem defined by plain functions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.penalties import Penalty
from palmrun.core.problem import Partial
from palmrun.errors import InputError


@dataclass(frozen=True)
class Composite:
    """A problem Ψ = H(x₁, …, xₚ) + Σ fᵢ(xᵢ) that is defined by plain functions.

    Each function takes all the blocks as positional arguments.

    Parameters
    ----------
    coupling : callable
        The smooth coupling H.
    gradients : sequence of callables
        The partial gradient ∇ᵢH of each block.
    penalties : sequence of Penalty
        The penalty fᵢ of each block.
    lipschitz : sequence, default=None
        For each block: a Lipschitz constant of its gradient, a function that returns one or a Gram
        matrix whose norm is one, or None to use backtracking. By default every block backtracks.

    See Also
    --------
    check_gradients : Verify the gradients and the Lipschitz constants.
    Problem : The protocol to implement for exact block solves or shared products.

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
    >>> result = palmrun.solve(palmrun.palm(problem, [[0.0], [3.0]]))
    >>> print(result.status, round(result.objective, 4))
    converged 0.5
    """

    coupling: Callable[..., float]
    gradients: Sequence[Callable[..., Array]]
    penalties: Sequence[Penalty]
    lipschitz: Sequence[Callable[..., float | Array] | float | None] | None = None

    def __post_init__(self) -> None:
        counts = {len(items) for items in (self.gradients, self.penalties, self.lipschitz) if items}
        if len(counts) != 1 or not self.gradients:
            raise InputError("give one gradient, one penalty and one bound, if any, for each block")

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """Return H as a function of one block.

        Parameters
        ----------
        index : int
            The block that varies.
        blocks : sequence of arrays
            The current value of every block.

        Returns
        -------
        Partial
            The coupling with the other blocks fixed.
        """
        before = tuple(blocks[:index])
        after = tuple(blocks[index + 1 :])
        bound = self.lipschitz[index] if self.lipschitz else None
        return Partial(
            value=lambda x: float(self.coupling(*before, x, *after)),
            gradient=lambda x: np.asarray(self.gradients[index](*before, x, *after)),
            curvature=bound(*blocks) if callable(bound) else bound,
        )
