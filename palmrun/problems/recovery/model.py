"""Low-rank recovery under any linear operator: ‖𝒜(XY) − b‖² + λ‖X‖² + λ‖Y‖².

Measurement k of a matrix M is ⟨Aₖ, M⟩. The blocks are X and Yᵀ, as in `completion`, which is the
case where each Aₖ picks one entry.
"""

from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.penalties import Ridge
from palmrun.core.problem import Partial


class Measured:
    """With one factor fixed, the measurements are a matrix times the other, flattened."""

    def __init__(self, A: Array, b: Array, lam: float, unit: float) -> None:
        self.sides, self.b, self.lam = (A, np.ascontiguousarray(A.swapaxes(1, 2))), b, lam
        self.penalties, self.units = (Ridge(2 * lam),) * 2, (unit, unit)

    def named_data(self) -> dict[str, object]:
        """Return what `palmrun.data_of` gives."""
        return {"A": self.sides[0], "b": self.b, "lam": self.lam}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        B = (self.sides[index] @ blocks[1 - index]).reshape(len(self.b), -1)
        gram, cross, shape = 2 * B.T @ B, 2 * self.b @ B, blocks[index].shape

        def minimise(centre: Array, weight: float) -> Array:
            shifted = gram + (2 * self.lam + weight) * np.eye(len(gram))
            return np.linalg.solve(shifted, cross + weight * centre.ravel()).reshape(shape)

        return Partial(
            value=lambda x: squared_norm(B @ x.ravel() - self.b),
            gradient=lambda x: (gram @ x.ravel() - cross).reshape(shape),
            curvature=gram,
            minimise=minimise,
        )
