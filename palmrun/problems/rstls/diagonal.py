"""The problem in the Fourier and reduced forms, in which every operator is diagonal."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.penalties import Zero
from palmrun.core.problem import Partial
from palmrun.problems.rstls.operators import build_u_partial, u_block


def split_complex(numbers: Array, parts: int) -> Array:
    """Stack the real part and, if `parts` is 2, the imaginary part along the last axis but one."""
    return np.stack([numbers.real, numbers.imag][:parts], axis=-2)


def join_complex(split: Array) -> Array:
    """Invert `split_complex`."""
    if split.shape[-2] == 1:
        return split[..., 0, :]
    return split[..., 0, :] + 1j * split[..., 1, :]


@dataclass(frozen=True)
class DiagonalProblem:
    """F = Σ |h(u)x − y|² + ridge·|x|², summed over components and channels, plus κ‖u‖².

    The arrays are real, with an axis of one or two parts (see `split_complex`), so that loops
    vectorise. The blocks are x, which has the shape of y, and u if there is any structure.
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
        u = u_block(blocks)
        h = join_complex(np.tensordot([1, *u], self.symbols, 1))
        y = join_complex(self.y)
        parts = self.y.shape[1]

        def value(x: Array) -> float:
            misfit = squared_norm(split_complex(h * join_complex(x) - y, parts))
            return misfit + inner(x, self.ridge * x) + self.kappa * squared_norm(u)

        if index == 1:
            x = join_complex(blocks[0])
            structure = self.symbols[1:].reshape(len(u), -1)
            energy = np.tile(np.square(blocks[0]).sum(axis=(0, 1)), parts)
            cross = split_complex((x.conj() * (y - h * x)).sum(axis=0), parts).ravel()
            gram = (structure * energy) @ structure.T
            return build_u_partial(u, value(blocks[0]), gram, structure @ cross, self.kappa)
        hessian = 2 * (np.abs(h) ** 2 + self.ridge)
        rhs = split_complex(2 * h.conj() * y, parts)
        return Partial(
            value,
            gradient=lambda x: hessian * x - rhs,
            curvature=float(hessian.max()),
            minimise=lambda centre, weight: (rhs + weight * centre) / (hessian + weight),
            convexity=float(hessian.min()),
        )
