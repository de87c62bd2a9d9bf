"""Refines an approximate PSF that the user has given.

The sharp image's gradients x are sparse, and are observed as y = k∗x with noise of variance λ. The
two blocks are the PSF k, and a Gaussian posterior of x with a variance cᵢ for each entry. They
alternately decrease

    (‖k∗x − y‖² + w·‖k‖²·Σcᵢ)/λ + Σ log((xᵢ² + cᵢ)/cᵢ).

The term in Σcᵢ penalises a concentrated PSF. Without it, the no-blur solution fits best. The
gradients are modelled as independent, so from a poor start the scene's lines leak into the PSF.

References
----------
A. Levin, Y. Weiss, F. Durand and W. Freeman, "Efficient marginal likelihood optimization in blind
deconvolution", CVPR 2011. D. Wipf and H. Zhang, "Revisiting Bayesian blind deconvolution", Journal
of Machine Learning Research 15, 2014.
"""

from collections.abc import Iterator

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import Iteration, State
from palmrun.core.stop import Stop
from palmrun.problems.deblur import psf_update
from palmrun.problems.deblur.gradient_posterior import GradientPosterior
from palmrun.problems.deblur.region import GreyRegion
from palmrun.tasks.stages import Stages

# Tuned on Levin et al.'s scenes and on simulated blurs.
NOISE_VARIANCES = np.geomspace(4e-5, 1.5e-5, 12).tolist()  # λ in each iteration
VARIANCE_WEIGHT = 0.3  # w. In theory it is 1, but that leaves the PSF too smooth.
MIN_ENTRY = 0.005  # smaller entries, relative to the largest, are pruned
MIN_COMPONENT = 0.005  # so are connected components with a smaller fraction of the sum
INITIAL_POSTERIOR_UPDATES = 3  # before the first PSF update; there is one before each later one
PSF_SWEEPS = 30  # coordinate descent sweeps in each PSF update
PSF_INERTIA = 0.85  # the extrapolation weight
ANCHOR_WEIGHT = 0.1  # of the penalty on the distance from the given PSF, relative to the data term
REFINEMENT_ROUNDS = 2


def refine_psf(region: GreyRegion, given_psf: Array, stages: Stages) -> Array:
    """Return an improved PSF, with the same shape and centre."""
    region = region.denoise(stages)
    anchor = np.maximum(given_psf, 0) / np.maximum(given_psf, 0).sum()
    psf = anchor
    for _ in range(REFINEMENT_ROUNDS):
        iteration = Iteration(_alternate_blocks(region, psf, anchor))
        psf = np.asarray(
            stages.iterate(None, iteration, Stop(len(NOISE_VARIANCES), tol=0)).blocks[0]
        )
    return psf


def _alternate_blocks(region: GreyRegion, psf: Array, anchor: Array) -> Iterator[State]:
    """Yield the PSF after each update of both blocks, with the misfit before the PSF's update."""
    posterior = GradientPosterior(region.grey, region.clipped, max(psf.shape))
    previous = psf
    yield State((psf,), squared_norm(posterior.y))
    for number, variance in enumerate(NOISE_VARIANCES):
        for _ in range(1 if number else INITIAL_POSTERIOR_UPDATES):
            posterior.update(psf, variance + region.gradient_noise_variance)
        lags, rhs, total_variance, misfit = posterior.compute_statistics(psf)
        anchor_weight = ANCHOR_WEIGHT * lags.max()
        rhs = rhs + anchor_weight * anchor
        ridge = VARIANCE_WEIGHT * total_variance + anchor_weight
        updated = psf_update.solve_nonnegative_psf(lags, rhs, ridge, psf, PSF_SWEEPS)
        updated = psf_update.prune_psf(updated, MIN_ENTRY, MIN_COMPONENT) if updated.any() else psf
        inertia = PSF_INERTIA if 1 < number < len(NOISE_VARIANCES) - 1 else 0
        psf = np.maximum(updated + inertia * (updated - previous), 0)
        previous = updated
        psf = psf / psf.sum()
        yield State((psf,), misfit)
