"""Estimates a PSF at one scale, by alternating between it and the sharp image's strong edges.

With g the strong gradients of an `EdgeImage`, the PSF k ≥ 0 minimises ‖k∗g − ∇b‖² + ρ‖g‖²‖k‖², and
is then rescaled to sum one. The ridge ρ spreads the PSF, and so keeps it from the no-blur solution.

References
----------
S. Cho and S. Lee, "Fast motion deblurring", SIGGRAPH Asia 2009. L. Xu and J. Jia, "Two-phase kernel
estimation for robust motion deblurring", ECCV 2010.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.fft

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import State
from palmrun.problems.deblur import psf_update
from palmrun.problems.deblur.edge_image import Background, EdgeImage

WEIGHT_DECAY = 1.5  # λ decreases by this factor within a scale
PSF_STEPS = 20  # accelerated gradient steps in each PSF update
PSF_INERTIA = 0.7  # the extrapolation weight between updates
MIN_ROUGHNESS = 0.05  # bounds the weight of the lowest frequencies


class Schedule(NamedTuple):
    """The parameters of the alternation."""

    coarse_weight: float
    """λ at the coarsest scale. It changes geometrically to `fine_weight` at full scale."""

    fine_weight: float

    background_weight: float
    """w in `edge_image`."""

    ridge: float
    """ρ."""

    low_frequency_bias: float = 0.0
    """The misfit at each frequency is divided by this power of the Laplacian's symbol."""

    limits_edges: bool = True
    """Whether only the strongest edges are used: the PSF's side times the image's mean side."""

    min_entry: float = 0.03
    """Smaller entries, relative to the largest, are pruned."""

    min_component: float = 0.1
    """Connected components with a smaller fraction of the sum are pruned."""

    max_gap: int = 0
    """Entries count as connected across a gap of this many pixels."""

    def weight_at(self, coarseness: float) -> float:
        """Return λ at a scale between full (0) and the coarsest (1)."""
        return self.fine_weight * (self.coarse_weight / self.fine_weight) ** coarseness


def alternate_blocks(
    grey: Array,
    background: Background,
    psf: Array,
    schedule: Schedule,
    weights: Array,
) -> Iterator[State]:
    """Yield the PSF, centred on its support, after each update with one of the `weights` as λ.

    λ changes, so there is no fixed objective. A state reports the squared change in the PSF.
    """
    image = EdgeImage(grey, len(psf), background)
    grid = image.grid
    is_usable = grid.pad(np.ones_like(grey), mirror=False)
    edge_count = len(psf) * math.isqrt(grey.size) if schedule.limits_edges else None
    frequency_weights = (image.roughness + MIN_ROUGHNESS) ** -np.float32(
        schedule.low_frequency_bias
    )
    previous = psf
    yield State((psf,), 0.0)
    for number, weight in enumerate(weights.tolist()):
        x, threshold = image.solve(psf, weight, schedule.background_weight)
        edges = _select_edges(x, is_usable, threshold, edge_count)
        auto, cross = _correlate(image, edges, frequency_weights)
        updated = solve_psf(auto, cross, schedule.ridge, psf) if edges.any() else psf
        if not updated.any():
            updated = psf
        updated = psf_update.prune_psf(
            updated, schedule.min_entry, schedule.min_component, schedule.max_gap
        )
        change = squared_norm(updated - previous)
        inertia = PSF_INERTIA if 0 < number < len(weights) - 1 else 0
        psf = np.maximum(updated + inertia * (updated - previous), 0)
        shift = -psf_update.support_offset(psf)
        psf = np.roll(psf / psf.sum(), shift, (0, 1))
        previous = np.roll(updated, shift, (0, 1))
        yield State((psf,), change)


def _select_edges(x: Array, is_usable: Array, threshold: float, max_count: int | None) -> Array:
    """Return the vertical and horizontal gradients whose squared norm exceeds the threshold."""
    edges = np.array([np.roll(x, -1, axis) for axis in (0, 1)])
    edges -= x
    strengths = (edges[0] ** 2 + edges[1] ** 2) * is_usable
    strong = strengths[strengths > threshold]
    if max_count is not None and len(strong) > max_count:
        threshold = np.partition(strong, -max_count)[-max_count]
    edges *= strengths > threshold
    return edges


def _correlate(image: EdgeImage, edges: Array, frequency_weights: Array) -> tuple[Array, Array]:
    """Return the edges' periodic autocorrelation, and their cross-correlation with ∇b."""
    grid = image.grid
    spectra = grid.fft(edges)
    power = np.sum(spectra.real**2 + spectra.imag**2, axis=0)
    frequencies = scipy.fft.fftfreq(grid.shape[0])[:, np.newaxis], scipy.fft.rfftfreq(grid.shape[1])
    differences = [(np.exp(2j * np.pi * f) - 1).astype(np.complex64) for f in frequencies]
    np.conjugate(spectra, out=spectra)
    product = (spectra[0] * differences[0] + spectra[1] * differences[1]) * image.spectrum
    return grid.inverse_fft(power * frequency_weights), grid.inverse_fft(
        product * frequency_weights
    )


def solve_psf(auto: Array, cross: Array, ridge: float, start: Array) -> Array:
    """Take FISTA steps on ½kᵀ(T + ridge·t₀·I)k − ⟨cross, k⟩ over square PSFs k ≥ 0.

    T is Toeplitz along both axes, with the entries `auto` and the diagonal t₀. Both correlations
    are periodic, with lag zero first. Products with T are FFTs of twice the PSF's side.
    """
    side = len(start)
    shape = (scipy.fft.next_fast_len(2 * side - 1, real=True),) * 2
    lags = np.ix_(*[np.arange(1 - side, side)] * 2)
    circulant = np.zeros(shape, np.float32)
    circulant[lags] = auto[lags]
    symbol = scipy.fft.rfft2(circulant).real + np.float32(ridge) * auto[0, 0]
    lipschitz = symbol.max()
    contraction = 1 - symbol / lipschitz
    offset = cross[np.ix_(*[np.arange(side) - side // 2] * 2)] / lipschitz
    psf = start.astype(np.float32)
    extrapolated = np.zeros(shape, np.float32)
    extrapolated[:side, :side] = psf
    for step in range(PSF_STEPS):
        moved = scipy.fft.irfft2(contraction * scipy.fft.rfft2(extrapolated), shape)
        updated = np.maximum(moved[:side, :side] + offset, 0)
        extrapolated[:side, :side] = updated + step / (step + 3) * (updated - psf)
        psf = updated
    return psf.astype(float)
