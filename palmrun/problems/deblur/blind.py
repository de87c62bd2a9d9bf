"""Blind deconvolution: estimates the PSF from the image alone, or refines an approximate one.

The sharp image's gradients x are sparse, and are observed as y = k∗x with noise of variance λ. The
two blocks are the PSF k, and a Gaussian posterior of x with a variance cᵢ for each entry. They
alternately decrease

    (‖k∗x − y‖² + w·‖k‖²·Σcᵢ)/λ + Σ log((xᵢ² + cᵢ)/cᵢ).

The term in Σcᵢ penalises a concentrated PSF. Without it, the no-blur solution fits best.

The constants of estimation were tuned on two of Levin et al.'s scenes and on three real photos.

References
----------
A. Levin, Y. Weiss, F. Durand and W. Freeman, "Efficient marginal likelihood optimization in blind
deconvolution", CVPR 2011. D. Wipf and H. Zhang, "Revisiting Bayesian blind deconvolution", Journal
of Machine Learning Research 15, 2014.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration, State
from palmrun.core.stop import Stop
from palmrun.jit.threads import map_in_threads
from palmrun.problems.deblur import psf_update
from palmrun.problems.deblur.gradient_posterior import GradientPosterior
from palmrun.problems.denoise.pipeline import denoise_image
from palmrun.tasks.building import build_task
from palmrun.tasks.stages import Stages


class AnnealingSchedule(NamedTuple):
    """The parameters of the alternation at one scale."""

    iterations: int

    noise_variances: tuple[float, float]
    """λ at the first and at the last iteration, for an image of `REGION_CONTRAST`."""

    variance_weight: float
    """w. In theory it is 1, but that leaves the PSF too smooth."""

    min_entry: float
    """Smaller entries, relative to the largest, are pruned."""

    min_component: float
    """Connected components with a smaller fraction of the sum are pruned."""


# At the coarse scales, too high a variance lets the scene's shapes into the PSF, and too low a one
# leaves it a spike. No single level suits every photo, so both are tried.
COARSE_SCHEDULES = (
    AnnealingSchedule(18, (8e-3, 1e-3), 0.5, min_entry=0.03, min_component=0.05),
    AnnealingSchedule(18, (2.4e-3, 3e-4), 0.5, min_entry=0.03, min_component=0.05),
)
FULL_SCALE_SCHEDULE = AnnealingSchedule(18, (2e-3, 1e-4), 0.5, min_entry=0.02, min_component=0.05)
FINAL_SCHEDULE = AnnealingSchedule(12, (4e-5, 1.5e-5), 0.3, min_entry=0.005, min_component=0.005)

# The region of the photo that is used.
REGION_SIDE = 640
MIN_REGION_IN_PSFS = 8  # for a large PSF, the region's side is this many times the PSF's
SEARCH_STEPS_PER_PSF = 4  # the search subsamples the photo to this many pixels per PSF side
SEARCH_SMOOTHING = 0.5  # the width of the Gaussian filter on that subsample
SEARCH_CLIPPED_DILATION = 5  # edges in a square of this side around a clipped pixel do not count
EDGE_DIRECTIONS = (1, 0), (0, 1), (1, 1), (1, -1)
REGION_CONTRAST = 0.2  # the standard deviation to which the region is normalised
MIN_NOISE_TO_REMOVE = 0.002  # a region with less is not denoised

# The pyramid.
SCALE_RATIO = math.sqrt(2)
COARSEST_PSF_SIDE = 5
INITIAL_PSF = np.outer([1, 2, 1], [1, 2, 1]) / 16
SUPPORT_FACTOR = 1.25  # enlarges the support, since the centre of mass need not be its middle
ANTIALIASING_WIDTH = 0.35  # of the Gaussian filter before downscaling, in units of √(scale⁻² − 1)
MIN_CLIPPED_WEIGHT = 0.1  # a downscaled pixel is clipped if clipped pixels have more weight in it

# The alternation.
INITIAL_POSTERIOR_UPDATES = 3  # before the first PSF update; there is one before each later one
PSF_SWEEPS = 30  # coordinate descent sweeps in each PSF update
PSF_INERTIA = 0.85  # the extrapolation weight

# The likelihood by which the results of the two coarse schedules are compared.
LIKELIHOOD_VARIANCE = 2e-5  # λ
LIKELIHOOD_UPDATES = 8  # posterior updates before the likelihood is evaluated

# Refinement. Tuned on the first of Levin et al.'s scenes and on simulated blurs.
ANCHOR_WEIGHT = 0.1  # of the penalty on the distance from the given PSF, relative to the data term
REFINEMENT_ROUNDS = 2  # the number of times that refinement runs `FINAL_SCHEDULE`


class GreyRegion(NamedTuple):
    """The normalised grey region of a photo on which a PSF is estimated or checked."""

    grey: Array
    clipped: Array
    noise: float

    @property
    def gradient_noise_variance(self) -> float:
        """The noise variance of a difference between two pixels."""
        return 2 * self.noise**2

    def denoise(self, stages: Stages) -> "GreyRegion":
        """Remove the noise, which is not blurred and so would appear as a spike in the PSF."""
        if self.noise < MIN_NOISE_TO_REMOVE:
            return self
        task = build_task("denoise", "dct", sigma=self.noise)
        image = denoise_image(self.grey, task, "dct", stages.auxiliary("denoising")).image
        assert image is not None
        return self._replace(grey=image.astype(np.float32))

    def downscale(self, scale: float) -> "GreyRegion":
        shape = [int((n - 1) * scale) + 1 for n in self.grey.shape]
        width = ANTIALIASING_WIDTH * (scale**-2 - 1) ** 0.5

        def resize(plane: Array) -> Array:
            smooth = ndimage.gaussian_filter(plane.astype(np.float32), width, mode="nearest")
            return ndimage.affine_transform(
                smooth, [1 / scale] * 2, 0, shape, order=1, mode="nearest"
            )

        clipped = resize(self.clipped) > MIN_CLIPPED_WEIGHT
        return GreyRegion(resize(self.grey), clipped, self.noise * scale)


def select_edge_region(planes: Array, clipped: Array, noise: float, psf_size: int) -> GreyRegion:
    """Return the region of a photo with the most unclipped edges in every direction."""
    side = max(REGION_SIDE, MIN_REGION_IN_PSFS * psf_size)
    stride = max(psf_size // SEARCH_STEPS_PER_PSF, 1)
    centre = _locate_edges(planes, clipped, side, stride)
    last_corner = np.maximum(np.array(planes.shape[1:]) - side, 0)
    top, left = np.clip(centre - side // 2, 0, last_corner)
    region = np.s_[:, top : top + side, left : left + side]
    grey = planes[region].mean(axis=0)
    gain = REGION_CONTRAST / (float(grey.std()) or 1)
    return GreyRegion(
        grey=(gain * (grey - grey.mean())).astype(np.float32),
        clipped=np.asarray(clipped[region].any(axis=0)),
        noise=gain * noise,
    )


def _locate_edges(planes: Array, clipped: Array, side: int, stride: int) -> Array:
    """Return the centre of the square with the largest product of its edge strengths."""
    sample = ndimage.gaussian_filter(planes[:, ::stride, ::stride].mean(axis=0), SEARCH_SMOOTHING)
    is_clipped = clipped[:, ::stride, ::stride].any(axis=0)
    is_usable = ~ndimage.maximum_filter(is_clipped, SEARCH_CLIPPED_DILATION)
    window = [max(min(side, n) // stride, 1) for n in planes.shape[1:]]
    strengths = []
    for direction in EDGE_DIRECTIONS:
        edges = np.abs(np.roll(sample, direction, (0, 1)) - sample) * is_usable
        strengths.append(ndimage.uniform_filter(edges, window, mode="constant"))
    best = np.argmax(np.prod(strengths, axis=0))
    return stride * np.array(np.unravel_index(best, sample.shape))


class PsfEstimate(NamedTuple):
    """The PSF that has been estimated so far."""

    psf: Array

    cropped_fraction: float
    """The fraction of the estimate that lay outside the PSF's square, and was cropped."""

    run: Result
    """The iterations at the last scale."""


def estimate_psf(region: GreyRegion, size: int, stages: Stages) -> Iterator[PsfEstimate]:
    """Estimate a PSF of this side from coarse to fine, and yield it after each scale."""
    region = region.denoise(stages)
    coarsest = max(math.ceil(math.log(size / COARSEST_PSF_SIDE, SCALE_RATIO)), 0)
    full_side = math.ceil(SUPPORT_FACTOR * size) | 1
    psfs = [INITIAL_PSF] * len(COARSE_SCHEDULES)
    for level in range(coarsest, -1, -1):
        stages.progress("finding the kernel", coarsest - level, coarsest + 2)
        scaled = region.downscale(SCALE_RATIO**-level)
        side = math.ceil(SUPPORT_FACTOR * size * SCALE_RATIO**-level) | 1
        zoom = SCALE_RATIO if level < coarsest else 1
        candidates = [
            (scaled, _upscale_psf(psf, side, zoom), schedule if level else FULL_SCALE_SCHEDULE)
            for psf, schedule in zip(psfs, COARSE_SCHEDULES, strict=True)
        ]
        runs = map_in_threads(lambda candidate: _fit_psf(stages, *candidate), candidates)
        psfs = [np.asarray(run.blocks[0]) for run in runs]
        full_scale_psf = _upscale_psf(psfs[0], full_side, SCALE_RATIO**level)
        yield PsfEstimate(*psf_update.crop_psf(full_scale_psf, size), runs[0])
    stages.progress("finding the kernel", coarsest + 1, coarsest + 2)
    runs = map_in_threads(lambda psf: _fit_psf(stages, region, psf, FINAL_SCHEDULE), psfs)
    psfs = [np.asarray(run.blocks[0]) for run in runs]
    deviances = stages.compute(
        lambda: map_in_threads(lambda psf: compute_deviance(region, psf), psfs)
    )
    best = np.argmin(deviances)
    yield PsfEstimate(*psf_update.crop_psf(psfs[best], size), runs[best])


def _upscale_psf(psf: Array, side: int, zoom: float) -> Array:
    """Magnify a PSF about its centre, onto a square of this side."""
    offset = len(psf) // 2 - side // 2 / zoom
    psf = ndimage.affine_transform(
        psf, [1 / zoom] * 2, offset, (side, side), order=1, mode="grid-constant"
    )
    return psf / psf.sum()


def compute_deviance(region: GreyRegion, psf: Array) -> float:
    """Approximate −2·log of the region's marginal likelihood under a PSF, up to a constant."""
    posterior = GradientPosterior(region.grey, region.clipped, max(psf.shape))
    noise_variance = LIKELIHOOD_VARIANCE + region.gradient_noise_variance
    for _ in range(LIKELIHOOD_UPDATES):
        posterior.update(psf, noise_variance)
    log_determinants = np.log1p(posterior.prior_variances * squared_norm(psf) / noise_variance)
    prior_terms = posterior.x**2 / posterior.prior_variances + log_determinants
    prior = float(np.sum(prior_terms * posterior.is_observed, dtype=float))
    return posterior.compute_statistics(psf).misfit / noise_variance + prior


def refine_psf(region: GreyRegion, given_psf: Array, stages: Stages) -> Array:
    """Return an improved PSF, with the same shape and centre."""
    region = region.denoise(stages)
    anchor = np.maximum(given_psf, 0) / np.maximum(given_psf, 0).sum()
    psf = anchor
    for _ in range(REFINEMENT_ROUNDS):
        psf = np.asarray(_fit_psf(stages, region, psf, FINAL_SCHEDULE, anchor).blocks[0])
    return psf


def _fit_psf(
    stages: Stages,
    region: GreyRegion,
    psf: Array,
    schedule: AnnealingSchedule,
    anchor: Array | None = None,
) -> Result:
    iteration = Iteration(_alternate_blocks(region, psf, schedule, anchor))
    return stages.iterate(None, iteration, Stop(schedule.iterations, tol=0))


def _alternate_blocks(
    region: GreyRegion, psf: Array, schedule: AnnealingSchedule, anchor: Array | None
) -> Iterator[State]:
    """Yield the PSF after each update of both blocks, with the misfit before the PSF's update.

    The PSF is pulled towards the `anchor` if there is one, and otherwise it is kept centred.
    """
    posterior = GradientPosterior(region.grey, region.clipped, max(psf.shape))
    previous = psf
    yield State((psf,), squared_norm(posterior.y))
    variances = np.geomspace(*schedule.noise_variances, schedule.iterations).tolist()
    for number, variance in enumerate(variances):
        for _ in range(1 if number else INITIAL_POSTERIOR_UPDATES):
            posterior.update(psf, variance + region.gradient_noise_variance)
        lags, rhs, total_variance, misfit = posterior.compute_statistics(psf)
        ridge = schedule.variance_weight * total_variance
        if anchor is not None:
            anchor_weight = ANCHOR_WEIGHT * lags.max()
            rhs = rhs + anchor_weight * anchor
            ridge += anchor_weight
        updated = psf_update.solve_nonnegative_psf(lags, rhs, ridge, psf, PSF_SWEEPS)
        if updated.any():
            updated = psf_update.prune_psf(updated, schedule.min_entry, schedule.min_component)
        else:
            updated = psf
        inertia = PSF_INERTIA if 1 < number < schedule.iterations - 1 else 0
        psf = np.maximum(updated + inertia * (updated - previous), 0)
        previous = updated
        if anchor is None:
            shift = psf_update.centroid_offset(psf).round().astype(int)
            if shift.any():
                centred = ndimage.shift(psf, -shift, order=0)
                if centred.any():
                    psf = centred
                previous = psf
                posterior.translate(shift)
        psf = psf / psf.sum()
        yield State((psf,), misfit)
