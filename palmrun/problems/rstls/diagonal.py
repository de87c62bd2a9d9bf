"""The Fourier and reduced forms, in which every operator is diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.penalties import Zero
from palmrun.core.problem import Partial
from palmrun.problems.rstls.operators import kernel_partial


def as_parts(numbers: Array, count: int) -> Array:
    """Split numbers into `count` parts, the real and the imaginary, along a last-but-one axis."""
    return np.stack([numbers.real, numbers.imag][:count], axis=-2)


def as_numbers(parts: Array) -> Array:
    """Undo `as_parts`."""
    return parts[..., 0, :] if parts.shape[-2] == 1 else parts[..., 0, :] + 1j * parts[..., 1, :]


@dataclass(frozen=True)
class Diagonal:
    """F = Σ |h(u)x − y|² + ridge·|x|², over components and channels, plus κ‖u‖².

    Arrays are real, with an axis of one part or two (see `as_parts`), so that loops vectorise.
    The blocks are x, shaped like y, and u if there is any structure.
    """

    symbols: Array
    """(1 + m, parts, components): the eigenvalues of A_obs, then those of each Aᵢ."""

    y: Array
    """(channels, parts, components)."""

    ridge: Array
    kappa: float

    @property
    def penalties(self) -> list[Zero]:
        return [Zero()] * min(len(self.symbols), 2)

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        u = blocks[1] if len(blocks) > 1 else np.zeros(0)
        h = as_numbers(np.tensordot([1, *u], self.symbols, 1))
        y, parts = as_numbers(self.y), self.y.shape[1]

        def value(x: Array) -> float:
            misfit = squared_norm(as_parts(h * as_numbers(x) - y, parts))
            return misfit + inner(x, self.ridge * x) + self.kappa * squared_norm(u)

        if index == 1:
            x = as_numbers(blocks[0])
            structure = self.symbols[1:].reshape(len(u), -1)
            energy = np.tile(np.square(blocks[0]).sum(axis=(0, 1)), parts)
            cross = as_parts((x.conj() * (y - h * x)).sum(axis=0), parts).ravel()
            gram = (structure * energy) @ structure.T
            return kernel_partial(u, value(blocks[0]), gram, structure @ cross, self.kappa)
        bend = 2 * (np.abs(h) ** 2 + self.ridge)
        pull = as_parts(2 * h.conj() * y, parts)
        return Partial(
            value,
            gradient=lambda x: bend * x - pull,
            curvature=float(bend.max()),
            minimise=lambda centre, weight: (pull + weight * centre) / (bend + weight),
            convexity=float(bend.min()),
        )
