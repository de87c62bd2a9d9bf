"""The regularisation weight ρ, from the data alone."""

import math

import numpy as np

from palmrun.core.arrays import Array

STEP = 0.02  # decades, of both the grid of weights and the bins of components
LOWEST, HIGHEST = -14, 2  # decades, around the largest eigenvalue of AᵀA
SPARE = 4  # decades of bins on either side of that grid
UNSTABLE, SETTLED = 1.5, 1.2  # multiples of the least sensitivity
SMOOTHEST = -2  # decades; beyond, the sensitivity falls only because the detail is gone
EVIDENCE = 6.0  # twice the log of the likelihood ratio that shows noise


class RidgePath:
    """The fit at u = 0 for every ρ on a grid, in a basis in which everything is diagonal.

    `gains` and `roughness` are the eigenvalues of AᵀA and DᵀD. `power` is the energy of b in each
    component, which stands for `counts` dimensions. S maps b to its fit.
    """

    def __init__(self, gains: Array, roughness: Array | float, power: Array, counts: Array) -> None:
        scale = float(gains.max())
        size = round((HIGHEST - LOWEST + 2 * SPARE) / STEP)
        # A component's fit depends only on gain / roughness, so millions pool into a few bins.
        roughness = np.maximum(roughness, 1e-100)
        decades = np.log10(np.maximum(gains / scale, 1e-200) / roughness)
        bins = np.clip((decades - LOWEST + SPARE) / STEP, 0, size - 1).astype(np.intp).ravel()
        energy, dimensions, smoothed = (
            np.bincount(bins, np.broadcast_to(each, gains.shape).ravel(), size)
            for each in (power, counts, power / roughness)
        )
        ratios = 10 ** (LOWEST - SPARE + STEP * (np.arange(size) + 0.5))
        grid = 10 ** np.arange(LOWEST, HIGHEST, STEP)[:, np.newaxis]
        unfitted = grid / (ratios + grid)
        self.ridges = scale * grid[:, 0]
        self.misfit, self.freedom = unfitted**2 @ energy, unfitted @ dimensions
        self.sensitivity = (unfitted * (1 - unfitted))[:, :-1] ** 2 @ (smoothed / ratios)[:-1]
        self.unfitted, self.energy, self.dimensions = unfitted, energy, dimensions
        self.best = int(np.argmin(self.misfit / self.freedom**2))

    @property
    def cross_validated(self) -> float:
        """The minimiser of generalised cross-validation, ‖(I − S)b‖² / tr(I − S)²."""
        return float(self.ridges[self.best])

    @property
    def sigma_w(self) -> float:
        """The noise level that this fit leaves: ‖(I − S)b‖² / tr(I − S) is its square."""
        return math.sqrt(self.misfit[self.best] / self.freedom[self.best])

    @property
    def shows_noise(self) -> bool:
        """Whether b is clearly likelier with noise than without, were z white and Gaussian.

        If A is square and well conditioned it is not, and cross-validation's minimum is chance.
        """
        if not self.energy.any():
            return False
        return bool(self.deviances[0] - self.deviances.min() > EVIDENCE)

    @property
    def deviances(self) -> Array:
        """−2·log of b's likelihood at each ρ, up to a constant, were Dz and the noise Gaussian."""
        spread = self.dimensions.sum() * np.log(self.unfitted @ self.energy)
        return spread - np.log(self.unfitted) @ self.dimensions

    def for_noise(self, sigma_w: float) -> float:
        """Return the ρ of least unbiased risk, ‖(I − S)b‖² − 2σ_w²·tr(I − S)."""
        return float(self.ridges[np.argmin(self.misfit - 2 * sigma_w * sigma_w * self.freedom)])

    @property
    def stable(self) -> float:
        """The cross-validated ρ, raised if the answer is far more sensitive to it than need be.

        Cross-validation takes coloured noise, as in a JPEG, or a kernel's error for detail, and
        then amplifies it without bound. The sensitivity ‖ρ·∂z/∂ρ‖², which the quasi-optimality
        rule minimises, shows that.
        """
        above = self.sensitivity[self.best : max(round((SMOOTHEST - LOWEST) / STEP), self.best) + 1]
        if above[0] <= UNSTABLE * above.min():
            return self.cross_validated
        return float(self.ridges[self.best + np.argmax(above <= SETTLED * above.min())])
