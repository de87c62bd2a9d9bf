"""Low-rank recovery under any linear operator: ‖𝒜(XY) − b‖² + λ‖X‖² + λ‖Y‖².

Measurement k of a matrix M is ⟨Aₖ, M⟩. The blocks are X and Yᵀ, as in `completion`, which is the
case where each Aₖ picks one entry.
"""

from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.penalties import Ridge
from palmrun.core.problem import Partial


class RecoveryModel:
    """With one factor fixed, the measurements are a matrix B times the other factor, flattened."""

    def __init__(self, A: Array, b: Array, lam: float, unit: float) -> None:
        self.operators = A, np.ascontiguousarray(A.swapaxes(1, 2))  # one for each block
        self.b = b
        self.lam = lam
        self.penalties = (Ridge(2 * lam),) * 2
        self.units = unit, unit

    def named_data(self) -> dict[str, object]:
        """Return the data by name, for `palmrun.data_of`."""
        return {"A": self.operators[0], "b": self.b, "lam": self.lam}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        B = (self.operators[index] @ blocks[1 - index]).reshape(len(self.b), -1)
        gram = 2 * B.T @ B
        cross = 2 * self.b @ B
        shape = blocks[index].shape

        def minimise(centre: Array, weight: float) -> Array:
            shifted = gram + (2 * self.lam + weight) * np.eye(len(gram))
            return np.linalg.solve(shifted, cross + weight * centre.ravel()).reshape(shape)

        return Partial(
            value=lambda x: squared_norm(B @ x.ravel() - self.b),
            gradient=lambda x: (gram @ x.ravel() - cross).reshape(shape),
            curvature=gram,
            minimise=minimise,
            quadratic=lambda: (gram, cross),
        )

    def n_samples(self, index: int) -> int:
        """The samples are the measurements."""
        return len(self.b)

    def batch_partial(self, index: int, blocks: Sequence[Array], batch: Array) -> Partial:
        B = (self.operators[index][batch] @ blocks[1 - index]).reshape(len(batch), -1)
        b = self.b[batch]
        return Partial(
            value=lambda x: squared_norm(B @ x.ravel() - b),
            gradient=lambda x: (2 * (B @ x.ravel() - b) @ B).reshape(x.shape),
            curvature=2 * (B @ B.T if len(B) < B.shape[1] else B.T @ B),  # their norms are equal
        )
