"""Chooses the regularisation weight ρ from the data alone."""

import math

import numpy as np

from palmrun.core.arrays import Array

# The grid of weights, in decades relative to the largest eigenvalue of AᵀA.
MIN_DECADE = -14
MAX_DECADE = 2
DECADE_STEP = 0.02  # also the width of the bins of components
EXTRA_BIN_DECADES = 4  # the bins extend this far beyond each end of the grid

# The rule of `stable_ridge`, chosen on nine of scikit-image's images. The first two are multiples
# of the smallest sensitivity: ρ is raised if it exceeds the first, until it is within the second.
UNSTABLE_SENSITIVITY = 1.5
STABLE_SENSITIVITY = 1.2
MAX_STABLE_DECADE = -2  # beyond it, the sensitivity falls only because the detail is lost

MIN_NOISE_DEVIANCE = 6.0  # twice the log-likelihood ratio at which noise counts as detected


class RidgePath:
    """The fit at u = 0 for every ρ on a grid, in a basis in which every operator is diagonal.

    Parameters
    ----------
    gains : array
        The eigenvalues of AᵀA.
    roughness : array or float
        The eigenvalues of DᵀD.
    power : array
        The energy of b in each component.
    counts : array
        The number of dimensions that each component represents.

    Attributes
    ----------
    ridges : array
        The grid of ρ.
    misfit, freedom, sensitivity : array
        ‖(I − S)b‖², tr(I − S) and ‖ρ·∂z/∂ρ‖² at each ρ, where the matrix S maps b to its fit.
    """

    def __init__(self, gains: Array, roughness: Array | float, power: Array, counts: Array) -> None:
        scale = float(gains.max())
        bin_count = round((MAX_DECADE - MIN_DECADE + 2 * EXTRA_BIN_DECADES) / DECADE_STEP)
        # A component's fit depends only on gain / roughness, so millions pool into a few bins.
        roughness = np.maximum(roughness, 1e-100)
        decades = np.log10(np.maximum(gains / scale, 1e-200) / roughness)
        bins = np.clip((decades - MIN_DECADE + EXTRA_BIN_DECADES) / DECADE_STEP, 0, bin_count - 1)
        bins = bins.astype(np.intp).ravel()

        def sum_by_bin(values: Array) -> Array:
            return np.bincount(bins, np.broadcast_to(values, gains.shape).ravel(), bin_count)

        self._energy = sum_by_bin(power)
        self._dimensions = sum_by_bin(counts)
        smoothed_energy = sum_by_bin(power / roughness)
        ratios = 10 ** (MIN_DECADE - EXTRA_BIN_DECADES + DECADE_STEP * (np.arange(bin_count) + 0.5))
        grid = 10 ** np.arange(MIN_DECADE, MAX_DECADE, DECADE_STEP)[:, np.newaxis]
        unfitted = grid / (ratios + grid)  # the eigenvalues of I − S, for each ρ and each bin
        self._unfitted = unfitted
        self.ridges = scale * grid[:, 0]
        self.misfit = unfitted**2 @ self._energy
        self.freedom = unfitted @ self._dimensions
        derivatives = (unfitted * (1 - unfitted))[:, :-1]
        self.sensitivity = derivatives**2 @ (smoothed_energy / ratios)[:-1]
        self._best = int(np.argmin(self.misfit / self.freedom**2))

    @property
    def cross_validated_ridge(self) -> float:
        """The minimiser of generalised cross-validation, ‖(I − S)b‖² / tr(I − S)²."""
        return float(self.ridges[self._best])

    @property
    def sigma_w(self) -> float:
        """The noise level of the cross-validated fit: the root of ‖(I − S)b‖² / tr(I − S)."""
        return math.sqrt(self.misfit[self._best] / self.freedom[self._best])

    @property
    def detects_noise(self) -> bool:
        """Whether b is clearly more likely with noise than without, for a white Gaussian z.

        It is not if A is square and well conditioned. The cross-validated ρ is then arbitrary.
        """
        if not self._energy.any():
            return False
        deviances = self.deviances
        return bool(deviances[0] - deviances.min() > MIN_NOISE_DEVIANCE)

    @property
    def deviances(self) -> Array:
        """−2·log of b's likelihood at each ρ, up to a constant, for Gaussian Dz and noise."""
        variance_term = self._dimensions.sum() * np.log(self._unfitted @ self._energy)
        return variance_term - np.log(self._unfitted) @ self._dimensions

    def ridge_for_noise(self, sigma_w: float) -> float:
        """Return the minimiser of the unbiased risk estimate, ‖(I − S)b‖² − 2σ_w²·tr(I − S)."""
        return float(self.ridges[np.argmin(self.misfit - 2 * sigma_w * sigma_w * self.freedom)])

    @property
    def stable_ridge(self) -> float:
        """The cross-validated ρ, raised if the solution is unusually sensitive to it.

        Cross-validation mistakes coloured noise, as in a JPEG, or an error in the PSF for detail,
        and then amplifies it without bound. The sensitivity ‖ρ·∂z/∂ρ‖², which the quasi-optimality
        criterion minimises, reveals that.
        """
        last = max(round((MAX_STABLE_DECADE - MIN_DECADE) / DECADE_STEP), self._best)
        sensitivity = self.sensitivity[self._best : last + 1]
        if sensitivity[0] <= UNSTABLE_SENSITIVITY * sensitivity.min():
            return self.cross_validated_ridge
        is_stable = sensitivity <= STABLE_SENSITIVITY * sensitivity.min()
        return float(self.ridges[self._best + np.argmax(is_stable)])
