"""Penalised orthogonal NMF: ½‖A − XY‖² + (λ/2)‖YYᵀ − I‖², over nonnegative X and Y.

The blocks are X and Yᵀ. The penalty is quartic in Y, so its gradient has no Lipschitz constant.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.bregman import BregmanKernel
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.problem import Partial, lipschitz_bound
from palmrun.problems.factorisation.data import StoredData
from palmrun.problems.factorisation.model import Factorisation


class OrthogonalNmf:
    """The least-squares factorisation, with the orthogonality penalty added to its coupling."""

    def __init__(self, data: StoredData, lam: float) -> None:
        self.penalties = (SparseNonnegative(),) * 2
        self.misfit = Factorisation(data, self.penalties)
        self.lam = lam

    def named_data(self) -> dict[str, object]:
        """Return the data by name, for `palmrun.data_of`."""
        return {"A": self.misfit.named_data()["A"], "lam": self.lam}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        misfit = self.misfit.partial(index, blocks)
        lam = self.lam
        if index == 0:
            Yt = blocks[1]
            # The kernel's constant need only be an upper bound, and this one is cheap.
            bound = lipschitz_bound(misfit.gram, "frobenius") or 1.0
            return Partial(
                value=lambda X: misfit.value(X) + lam / 2 * squared_norm(gram_error(Yt)),
                gradient=misfit.gradient,
                curvature=misfit.gram,
                minimise=misfit.minimise,
                quadratic=misfit.quadratic,
                bregman=BregmanKernel.euclidean(bound, self.penalties[0]),
            )
        return Partial(
            value=lambda Yt: misfit.value(Yt) + lam / 2 * squared_norm(gram_error(Yt)),
            gradient=lambda Yt: misfit.gradient(Yt) + Yt @ (2 * lam * gram_error(Yt)),
            bregman=quartic_kernel(misfit.gram, lam),
        )


def gram_error(Yt: Array) -> Array:
    """Return YYᵀ − I."""
    return Yt.T @ Yt - np.eye(Yt.shape[1])


def quartic_kernel(gram: Array, lam: float) -> BregmanKernel:
    """Return Hien et al.'s kernel (3λ/2)‖Y‖⁴ + (c/2)‖Y‖², where c = max(‖XᵀX‖, 2λ)."""

    @functools.cache  # a method that does not use the kernel must not pay for the eigenvalues
    def c() -> float:
        return max(lipschitz_bound(gram), 2 * lam)

    def value(Yt: Array) -> float:
        energy = squared_norm(Yt)
        return (3 * lam * energy + c()) * energy / 2

    def gradient(Yt: Array) -> Array:
        return (6 * lam * squared_norm(Yt) + c()) * Yt

    def step(Yt: Array, slope: Array) -> Array:
        # The step is g/ρ, where ρ³ − cρ² = 6λ‖g‖². Dividing by c first avoids overflow.
        g = np.maximum(gradient(Yt) - slope, 0) / c()
        return g / _solve_cubic(6 * lam / c() * squared_norm(g))

    return BregmanKernel(value, gradient, step)


def _solve_cubic(a: float) -> float:
    """Return the largest real root of t³ − t² = a, for a ≥ 0, by Cardano's formula."""
    u = math.cbrt(1 / 27 + a / 2 + math.sqrt(a / 27 + a * a / 4))
    return 1 / 3 + u + 1 / (9 * u)
