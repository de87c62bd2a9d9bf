"""The Gaussian posterior of the sharp image's gradients, which is one block of `refinement`."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array, squared_norm
from palmrun.imaging.conjugate_gradients import run_conjugate_gradients
from palmrun.imaging.fourier import FourierGrid

# Tuned with the constants of `refinement`.
CG_STEPS = 4  # conjugate gradient steps on the mean in each update
INITIAL_VARIANCE_FACTOR = 30  # times the mean squared gradient, so that none starts out as zero
CLIPPED_DILATION = 3  # the side of the square around a clipped pixel that counts as unobserved


class PsfStatistics(NamedTuple):
    """The terms of the least-squares problem for the PSF."""

    autocorrelation: Array
    """Of x, with lag zero in the middle."""

    cross_correlation: Array
    """Of x with y."""

    total_variance: float
    """Σcᵢ."""

    misfit: float


class GradientPosterior:
    """The posterior of the vertical and horizontal gradients, which are stacked on the first axis.

    Attributes
    ----------
    y : array
        The gradients of the blurred image, with a margin of zeros.
    is_observed : array
        False in the margin and near clipped pixels.
    x : array
        The posterior mean.
    variances : array
        The posterior variances cᵢ, which `update` sets.
    prior_variances : array
    """

    def __init__(self, grey: Array, clipped: Array, margin: int) -> None:
        observed = np.array([np.diff(grey, axis=0)[:, :-1], np.diff(grey, axis=1)[:-1]])
        self.grid = FourierGrid(observed.shape[1:], margin)
        is_unclipped = ~ndimage.maximum_filter(clipped, CLIPPED_DILATION)[:-1, :-1]
        self.is_observed = self.grid.pad(is_unclipped, mirror=False) > 0
        self.y = self.grid.pad(observed, mirror=False)
        self.x = self.y.copy()
        self._x_spectra = self.grid.fft(self.y)
        initial_variance = INITIAL_VARIANCE_FACTOR * np.mean(observed**2)
        self.prior_variances = self.x**2 + initial_variance + np.float32(1e-12)

    def update(self, psf: Array, noise_variance: float) -> None:
        """Move the mean towards its minimiser, and then set the posterior and prior variances."""
        grid = self.grid
        h = grid.blur_symbol(psf)
        h_adjoint = h.conj()
        weights = noise_variance / self.prior_variances
        inverse_diagonal = 1 / (weights + float(squared_norm(psf)))

        def apply_matrix(direction: Array) -> Array:
            blurred = self.is_observed * grid.apply_symbol(direction, h)
            return grid.apply_symbol(blurred, h_adjoint) + weights * direction

        misfit = self.is_observed * (self.y - grid.inverse_fft(h * self._x_spectra))
        residual = grid.apply_symbol(misfit, h_adjoint) - weights * self.x
        run_conjugate_gradients(
            self.x, residual, apply_matrix, CG_STEPS, precondition=lambda r: inverse_diagonal * r
        )
        self.variances = noise_variance * inverse_diagonal
        self._x_spectra = grid.fft(self.x)
        second_moments = self.x**2 + self.variances
        # An edge has a gradient in both directions, so the two partly share their variance.
        self.prior_variances = (second_moments + second_moments.mean(axis=0)) / 2

    def compute_statistics(self, psf: Array) -> PsfStatistics:
        """Return the terms for the next PSF update.

        Unobserved entries of y take the model's values, which bounds the misfit from above and
        keeps the system Toeplitz.
        """
        grid = self.grid
        conjugate = self._x_spectra.conj()
        model = grid.inverse_fft(grid.blur_symbol(psf) * self._x_spectra)
        filled = np.where(self.is_observed, self.y, model)
        auto = grid.inverse_fft(np.sum(conjugate * self._x_spectra, axis=0)).astype(float)
        cross = grid.inverse_fft(np.sum(conjugate * grid.fft(filled), axis=0)).astype(float)
        return PsfStatistics(
            autocorrelation=auto[np.ix_(*(np.arange(1 - n, n) for n in psf.shape))],
            cross_correlation=cross[np.ix_(*(np.arange(n) - n // 2 for n in psf.shape))],
            total_variance=float(np.sum(self.variances * self.is_observed)),
            misfit=squared_norm(filled - model),
        )
