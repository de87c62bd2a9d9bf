"""Deblurring from end to end: choose the PSF, solve the quadratic model, apply a better prior."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.stop import Status, Stop
from palmrun.errors import InputError
from palmrun.problems.deblur import blind, psf_selection, refinement, total_variation, validation
from palmrun.problems.deblur.lights import remove_lights
from palmrun.problems.deblur.observation import Observation
from palmrun.problems.deblur.priors import PriorStages
from palmrun.problems.deblur.verdict import judge_estimate
from palmrun.problems.rstls.image_task import BlurredImage
from palmrun.problems.rstls.instance import MIN_SIGMA
from palmrun.problems.rstls.photo import Photo, image_to_planes, planes_to_image
from palmrun.problems.rstls.pipeline import Restored, deblur_quadratic, result_arrays
from palmrun.problems.rstls.settings import ESTIMATE, RstlsKeys
from palmrun.tasks.method import Method
from palmrun.tasks.results import add_warnings, mark_failed
from palmrun.tasks.stages import Stages
from palmrun.warning_codes import Code, CodedWarning

# The fit finds no noise at all if the blur can be inverted exactly, as a streak often can. So the
# noise level is at least this fraction of the patch-based estimate, which on fine texture is up to
# about three times too high.
MIN_SIGMA_FRACTION = 0.3

MIN_REPORTED_FRACTION = 1e-4  # of clipped values, so that the warning never says 0.00%

ESTIMATE_UNFINISHED = CodedWarning(
    Code.UNFINISHED,
    "the photo has not been deblurred; psf.csv holds the PSF estimate so far, which "
    "problem.psf=psf.csv would use",
)


def check_psf_fits(image: BlurredImage) -> None:
    """Raise InputError unless the PSF is valid for this image, or can be estimated on it."""
    keys = image.keys
    if keys.psf != ESTIMATE:
        image.resolve_psf()
    elif keys.psf_width:
        raise InputError("problem.psf_width applies only to a Gaussian.")
    else:
        psf_selection.choose_max_size(image.photo.pixels.shape, keys.psf_size)


@dataclass
class Deblurring:
    """Deblurs `planes`, which are those of the photo or a simulated blur of them."""

    photo: Photo
    planes: Array
    keys: RstlsKeys
    method: Method
    init: list[Array] | None
    stop: Stop

    @functools.cached_property
    def observation(self) -> Observation:
        return Observation(self.planes, self.photo.scale_sigma(self.keys.sigma))

    def restore_photo(self, data: BlurredImage, stages: Stages) -> Restored:
        """Estimate or clean up the PSF, restore the photo, and check the result."""
        return stages.last(self._run_photo_stages(data, stages))

    def _run_photo_stages(self, data: BlurredImage, stages: Stages) -> Iterator[Restored]:
        stopwatch = stages.stopwatch()
        keys = self.keys
        if keys.psf != ESTIMATE:
            clean_up = functools.partial(
                psf_selection.clean_up_psf,
                self.observation,
                data.resolve_psf(),
                is_measured=data.given_psf is not None,
                may_move=not keys.is_quadratic,
            )
            choice = stages.compute(clean_up)
        else:
            size = psf_selection.choose_max_size(self.planes.shape[1:], keys.psf_size)
            region, has_lights = stages.compute(
                lambda: remove_lights(self.observation.select_region(size, blind.REGION_SIDE))
            )
            denoised = region.denoise(stages)
            for estimate in blind.estimate_psf(region, denoised, size, stages.auxiliary()):
                unfinished = self._build_unfinished_result(estimate, stopwatch.seconds)
                yield self._keep_result(unfinished, stages)
            judge = functools.partial(
                judge_estimate, region, denoised.grey, is_suspect=has_lights or estimate.had_haze
            )
            choice = stages.compute(
                lambda: psf_selection.assess_estimate(estimate.psf, keys.psf_size, judge)
            )

        psf_seconds = stopwatch.seconds
        error = choice.error
        if choice.psf is None:
            result = self._build_unchanged_result(stages)
        else:
            result = self.restore_with_psf(choice.psf, stages)
            if not (error or stages.is_interrupted or result.run.status == Status.DIVERGED):
                error = validation.detect_ringing(
                    self.planes,
                    image_to_planes(result.z),
                    self.observation.clipped,
                    max(choice.psf.shape),
                )
        run = add_warnings(result.run, before=choice.warnings)
        if error:
            run = mark_failed(run, error)
        yield dataclasses.replace(result, run=run, seconds=psf_seconds + result.seconds)

    def _keep_result(self, result: Restored, stages: Stages) -> Restored:
        """Offer the result for checkpoints, and return it."""
        stages.keep(lambda: result_arrays(result))
        return result

    def _build_unfinished_result(self, estimate: blind.PsfEstimate, seconds: float) -> Restored:
        """Return the result of a run that ends while the PSF is being estimated."""
        psf, _ = psf_selection.crop_to_size(estimate.psf, self.keys.psf_size)
        return Restored(
            z=planes_to_image(self.planes),
            u=np.zeros(0),
            lam=math.nan,
            sigma=self.observation.sigma * self.photo.scale,
            run=add_warnings(estimate.run, after=[ESTIMATE_UNFINISHED]),
            seconds=seconds,
            form=self.keys.form,
            psf=psf,
        )

    def _build_unchanged_result(self, stages: Stages) -> Restored:
        """Return the photo itself as the result, with the identity as its PSF."""
        result = self._solve_quadratic(self.planes, np.ones((1, 1)), Stop(0), stages)
        run = dataclasses.replace(result.run, status=Status.CONVERGED, warnings=())
        z = planes_to_image(self.planes)
        return dataclasses.replace(result, z=z, image=self.photo.to_image(z), run=run)

    def _solve_quadratic(self, planes: Array, psf: Array, stop: Stop, stages: Stages) -> Restored:
        keys = self.keys.for_quadratic_start()
        return deblur_quadratic(self.photo, planes, psf, keys, self.method, self.init, stop, stages)

    def restore_with_psf(self, psf: Array, stages: Stages) -> Restored:
        """Restore the planes with this PSF, and refine the PSF if `problem.refine` is set."""
        keys = self.keys
        if keys.is_quadratic:
            return deblur_quadratic(
                self.photo, self.planes, psf, keys, self.method, self.init, self.stop, stages
            )
        return stages.last(self._run_fixed_then_refined(psf / psf.sum(), stages))

    def _run_fixed_then_refined(self, psf: Array, stages: Stages) -> Iterator[Restored]:
        fixed = self._restore_with_prior(psf, stages)
        yield fixed
        if self.keys.refine and self.keys.psf != ESTIMATE:
            # A finished result with the given PSF is better than an unfinished refined one.
            refining = stages.auxiliary("refining")
            stopwatch = stages.stopwatch()
            region = refining.compute(lambda: self.observation.select_region(max(psf.shape)))
            refined_psf = refinement.refine_psf(region, psf, refining)
            refined = self._restore_with_prior(refined_psf, refining)
            yield dataclasses.replace(refined, seconds=stopwatch.seconds, fixed=fixed)

    def _restore_with_prior(self, psf: Array, stages: Stages) -> Restored:
        """Solve the quadratic model, and continue under total variation and then patches."""
        stopwatch = stages.stopwatch()
        keys = self.keys
        observation = self.observation
        priors = PriorStages(observation, psf, keys.boundary == "open", stages.progress)
        if observation.clipped.any():
            stages.compute(lambda: priors.unclip(self._prior_noise(observation.sigma)))
        result = self._solve_quadratic(priors.planes, psf, self.stop, stages)
        if stages.is_interrupted or result.run.status == Status.DIVERGED:
            return result

        sigma = self._estimate_sigma(result)
        noise = self._prior_noise(sigma)
        weight = total_variation.WEIGHT_PER_VARIANCE * noise**2
        if keys.prior == "tv":
            weight_per_lam = sigma**2 / 2 / observation.value_range
            if isinstance(keys.lam, float):
                weight = keys.lam * weight_per_lam
            result = dataclasses.replace(
                result, lam=weight / weight_per_lam, sigma=sigma * self.photo.scale
            )

        def estimates(z: Array) -> Iterator[Array]:
            yield z
            if keys.prior == "tv" or priors.z is None:  # otherwise unclipping has left a start
                z = priors.run_total_variation(z, weight)
                yield z
            del z  # a large photo leaves no memory to keep it
            if keys.prior == "patches":
                yield from priors.run_patches(noise)

        for planes in stages.each(estimates(image_to_planes(result.z)), detach=True):
            result = dataclasses.replace(result, z=planes_to_image(planes), image=None)
            self._keep_result(result, stages)
        z = np.ascontiguousarray(result.z, float)
        run = dataclasses.replace(result.run, warnings=tuple(self._warn_of_artefacts()))
        image = self.photo.to_image(z)
        return dataclasses.replace(result, z=z, image=image, seconds=stopwatch.seconds, run=run)

    def _prior_noise(self, sigma: float) -> float:
        """Return the noise level that weights the priors, as a fraction of the photo's range."""
        return self.keys.strength * self.observation.total_noise(sigma)

    def _estimate_sigma(self, quadratic: Restored) -> float:
        """Return σ. At its minimum, the quadratic objective is about σ² for each value."""
        sigma = self.observation.sigma
        if self.keys.sigma is None and quadratic.run.status == Status.CONVERGED:
            sigma = math.sqrt(quadratic.run.objective / self.planes.size)
        return max(sigma, MIN_SIGMA_FRACTION * self.observation.sigma, MIN_SIGMA)

    def _warn_of_artefacts(self) -> Iterator[str]:
        fraction = self.observation.clipped.mean()
        if fraction:
            fraction = max(fraction, MIN_REPORTED_FRACTION)
            message = f"{fraction:.2%} of the values are clipped, and were treated as lower bounds"
            yield CodedWarning(Code.CLIPPED_VALUES, message)
        if self.observation.jpeg_noise:
            level = self.observation.jpeg_noise * self.photo.scale
            message = f"JPEG quantisation was treated as noise of level {level:.2g}"
            yield CodedWarning(Code.JPEG_NOISE, message)
