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
from palmrun.problems.deblur import blind, psf_selection, total_variation, validation
from palmrun.problems.deblur.observation import Observation
from palmrun.problems.deblur.priors import Priors
from palmrun.problems.rstls.case import FAINTEST_NOISE, as_picture
from palmrun.problems.rstls.pipeline import Photo, Restored, result_arrays
from palmrun.problems.rstls.settings import ESTIMATE, Rstls
from palmrun.tasks.method import Method
from palmrun.tasks.results import add_warnings, mark_failed
from palmrun.tasks.stages import Stages
from palmrun.warning_codes import Code, CodedWarning

# The fit finds no noise at all where the blur can be inverted exactly, as a streak often can. The
# patches' estimate is up to about three times too high on fine texture, so this share bounds it.
LEAST_SHARE = 0.3

ESTIMATE_UNFINISHED = CodedWarning(
    Code.UNFINISHED,
    "the photo has not been deblurred; psf.csv holds the PSF estimate so far, which "
    "problem.psf=psf.csv would use",
)


@dataclass
class Deblurring:
    """The work on `planes`, which are the photo's own or a simulated blur of them."""

    photo: Photo
    planes: Array
    keys: Rstls
    method: Method
    init: list[Array] | None
    stop: Stop

    @functools.cached_property
    def observation(self) -> Observation:
        return Observation(self.planes, self.keys.sigma and self.keys.sigma / self.photo.scale)

    def restore_real(self, given_psf: Array | None, stages: Stages) -> Restored:
        """Estimate or clean up the PSF, restore the photo, and check the result."""
        stopwatch = stages.stopwatch()
        result = stages.last(self._real_stages(given_psf, stages))
        return dataclasses.replace(result, seconds=stopwatch.seconds)

    def _real_stages(self, given_psf: Array | None, stages: Stages) -> Iterator[Restored]:
        keys = self.keys
        if keys.psf != ESTIMATE:
            choice = psf_selection.mended(
                self.observation,
                self.photo.kernel(keys, given_psf),
                is_measured=given_psf is not None,
                may_move=not keys.is_quadratic,
            )
        elif keys.psf_width:
            raise InputError("problem.psf_width applies only to a Gaussian.")
        else:
            size = psf_selection.estimation_size(self.observation, keys.psf_size)
            view = self.observation.view(size)
            for estimate in blind.estimate(view, size, stages.auxiliary()):
                yield self._keep(self._unrestored(estimate), stages)
            choice = psf_selection.assess_estimate(view, estimate)

        failure = choice.doubt
        if choice.psf is None:
            result = self._unchanged(stages)
        else:
            result = self.restore(choice.psf, stages)
            if not stages.is_interrupted and result.run.status != Status.DIVERGED:
                clipped = self.observation.clipped
                reach = max(choice.psf.shape)
                failure = validation.harm(self.planes, _as_planes(result.z), clipped, reach)
        run = add_warnings(result.run, before=choice.notes)
        yield dataclasses.replace(result, run=mark_failed(run, failure) if failure else run)

    def _keep(self, result: Restored, stages: Stages) -> Restored:
        stages.keep(lambda: result_arrays(result))
        return result

    def _unrestored(self, estimate: blind.Estimate) -> Restored:
        """Return the result of a run that ends while the PSF is being estimated."""
        return Restored(
            z=as_picture(self.planes),
            u=np.zeros(0),
            lam=math.nan,
            sigma=self.observation.sigma * self.photo.scale,
            run=add_warnings(estimate.run, after=[ESTIMATE_UNFINISHED]),
            seconds=0.0,
            form=self.keys.form,
            psf=estimate.psf,
        )

    def _unchanged(self, stages: Stages) -> Restored:
        result = self._quadratic(self.planes, np.ones((1, 1)), Stop(0), stages)
        run = dataclasses.replace(result.run, status=Status.CONVERGED, warnings=())
        z = as_picture(self.planes)
        return dataclasses.replace(result, z=z, image=self.photo.image(z), run=run)

    def _quadratic(self, planes: Array, psf: Array, stop: Stop, stages: Stages) -> Restored:
        keys = self.keys.for_start()
        return self.photo.restore(planes, psf, keys, self.method, self.init, stop, stages)

    def restore(self, psf: Array, stages: Stages) -> Restored:
        """Restore the planes with this PSF, and refine the PSF if `problem.refine` is set."""
        keys = self.keys
        if keys.is_quadratic:
            return self.photo.restore(
                self.planes, psf, keys, self.method, self.init, self.stop, stages
            )
        return stages.last(self._fixed_then_refined(psf / psf.sum(), stages))

    def _fixed_then_refined(self, psf: Array, stages: Stages) -> Iterator[Restored]:
        fixed = self._with_prior(psf, stages)
        yield fixed
        if self.keys.refine and self.keys.psf != ESTIMATE:
            # A finished result with the given PSF is better than an unfinished refined one.
            refining = stages.auxiliary("refining")
            stopwatch = stages.stopwatch()
            refined_psf = blind.refine(self.observation.view(max(psf.shape)), psf, refining)
            refined = self._with_prior(refined_psf, refining)
            yield dataclasses.replace(refined, seconds=stopwatch.seconds, fixed=fixed)

    def _with_prior(self, psf: Array, stages: Stages) -> Restored:
        """Solve the quadratic model, and continue under total variation and then patches."""
        stopwatch = stages.stopwatch()
        keys = self.keys
        observation = self.observation
        priors = Priors(observation, psf, keys.boundary == "open", stages.progress)
        if observation.clipped.any():
            unclipping_noise = keys.strength * observation.noise(observation.sigma)
            stages.compute(lambda: priors.unclip(unclipping_noise))
        result = self._quadratic(priors.planes, psf, self.stop, stages)
        if stages.is_interrupted or result.run.status == Status.DIVERGED:
            return result

        sigma = self._noise_level(result)
        noise = keys.strength * observation.noise(sigma)
        weight = total_variation.WEIGHT * noise**2
        if keys.prior == "tv":
            unit = sigma**2 / 2 / observation.span
            if isinstance(keys.lam, float):
                weight = keys.lam * unit
            result = dataclasses.replace(result, lam=weight / unit, sigma=sigma * self.photo.scale)

        def estimates(z: Array) -> Iterator[Array]:
            yield z
            if keys.prior == "tv" or priors.z is None:  # otherwise unclipping has left a start
                z = priors.smoothed(z, weight)
                yield z
            del z  # a large photo has no room for it
            if keys.prior == "patches":
                yield from priors.grouped(noise)

        later_stages = stages.each(estimates(_as_planes(result.z)), detach=True)
        for planes in later_stages:
            result = self._keep(
                dataclasses.replace(result, z=as_picture(planes), image=None), stages
            )
        z = np.ascontiguousarray(result.z, float)
        run = dataclasses.replace(result.run, warnings=tuple(self._warn_of_artefacts()))
        image = self.photo.image(z)
        return dataclasses.replace(result, z=z, image=image, seconds=stopwatch.seconds, run=run)

    def _noise_level(self, quadratic: Restored) -> float:
        """Return σ. At its minimum, the quadratic objective is about σ² for each value."""
        sigma = self.observation.sigma
        if self.keys.sigma is None and quadratic.run.status == Status.CONVERGED:
            sigma = math.sqrt(quadratic.run.objective / self.planes.size)
        return max(sigma, LEAST_SHARE * self.observation.sigma, FAINTEST_NOISE)

    def _warn_of_artefacts(self) -> Iterator[str]:
        share = self.observation.clipped.mean()
        if share:
            message = f"{max(share, 1e-4):.2%} of the values are clipped, and were allowed for"
            yield CodedWarning(Code.CLIPPED_VALUES, message)
        if self.observation.jpeg:
            level = self.observation.jpeg * self.photo.scale
            yield CodedWarning(Code.JPEG_NOISE, f"JPEG's rounding counts as noise of {level:.2g}")


def _as_planes(picture: Array) -> Array:
    return np.moveaxis(np.atleast_3d(picture), 2, 0)
