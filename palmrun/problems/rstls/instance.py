"""An RSTLS problem that is ready to solve: its weights, its form and its start."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.errors import InputError
from palmrun.problems.rstls.diagonal import DiagonalProblem
from palmrun.problems.rstls.operators import OperatorProblem, u_block

MIN_SIGMA = 1e-8  # as a fraction of full scale; an estimate of zero would leave λ undefined


@dataclass(frozen=True)
class RstlsInstance:
    """The blocks are in the form's coordinates. `to_z`, `to_u` and `to_psf` convert them."""

    form: str
    problem: OperatorProblem | DiagonalProblem
    start: Blocks
    lam: float
    sigma_w: float
    to_z: Callable[[Array], Array]

    basis: Array
    """Q in u = Qv, where v is the second block. It has no columns if u stays at zero."""

    psfs: Array | None = None
    """The observed PSF, and then its restriction to each group of values. None for a system."""

    warnings: tuple[str, ...] = ()

    def to_u(self, blocks: Blocks) -> Array:
        return self.basis @ u_block(blocks)

    def to_psf(self, blocks: Blocks) -> Array | None:
        if self.psfs is None:
            return None
        return np.tensordot([1, *self.to_u(blocks)], self.psfs, 1)

    def to_arrays(self, blocks: Blocks) -> dict[str, Array]:
        """Return an iterate as the arrays of solution.npz."""
        arrays = {"z": self.to_z(blocks[0]), "u": self.to_u(blocks)}
        psf = self.to_psf(blocks)
        if psf is not None:
            arrays["psf"] = psf
        return arrays


def penalty_weights(lam: float, sigma_w: float, sigma_e: float) -> tuple[float, float]:
    """Return ρ = λσ_w² and κ = σ_w²/σ_e²."""
    ridge = lam * sigma_w * sigma_w
    ratio = sigma_w / sigma_e
    kappa = ratio * ratio
    if not (1e-100 < ridge < 1e100 and kappa < 1e100):
        raise InputError(
            f"problem.lam, problem.sigma and problem.sigma_e give the weights {ridge:.3g} on z and "
            f"{kappa:.3g} on u, which are too far from 1 to compute with."
        )
    return ridge, kappa
