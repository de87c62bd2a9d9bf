"""A real photo from end to end: its kernel, the quadratic model, and then a better prior."""

import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from palmrun.core import clock, interrupts
from palmrun.core.arrays import Array
from palmrun.core.stop import Status, Stop
from palmrun.errors import InputError
from palmrun.jit.blas import serial_blas
from palmrun.problems.deblur import blind, psf_selection, total_variation, validation
from palmrun.problems.deblur.observation import Observation
from palmrun.problems.deblur.priors import Priors
from palmrun.problems.rstls.case import FAINTEST_NOISE, as_picture
from palmrun.problems.rstls.pipeline import Photo, Restored
from palmrun.problems.rstls.settings import ESTIMATE, Rstls
from palmrun.progress import Progress, silent
from palmrun.tasks.method import Method

# The fit finds no noise at all where the blur can be inverted exactly, as a streak often can. The
# patches' estimate is up to about three times too high on fine texture, so this share bounds it.
LEAST_SHARE = 0.3


@dataclass
class Deblurring:
    """The work on `planes`, which are the photo's own or a simulated blur of them."""

    photo: Photo
    planes: Array
    keys: Rstls
    method: Method
    init: list[Array] | None
    stop: Stop
    progress: Progress = silent

    @functools.cached_property
    def shot(self) -> Observation:
        return Observation(self.planes, self.keys.sigma and self.keys.sigma / self.photo.scale)

    @serial_blas
    def real(self, given: Array | None) -> Restored:
        """Find or mend the kernel, restore the photo, and judge the result."""
        began = clock.now()
        psf, notes, doubt = self._kernel(given)
        seconds = clock.now() - began
        result = self._unchanged() if psf is None else self.restore(psf)
        status: Status = result.run.status
        if psf is not None and status not in (Status.INTERRUPTED, Status.DIVERGED):
            doubt = validation.harm(
                self.planes, _planes(result.z), self.shot.clipped, max(psf.shape)
            )
        warnings = (*notes, *result.run.warnings, *filter(None, [doubt]))
        status = Status.FAILED if doubt else status
        run = dataclasses.replace(result.run, status=status, warnings=warnings)
        return dataclasses.replace(result, run=run, seconds=result.seconds + seconds)

    def _kernel(self, given: Array | None) -> psf_selection.Choice:
        keys = self.keys
        if keys.psf != ESTIMATE:
            psf, is_measured = self.photo.kernel(keys, given), given is not None
            may_move = not keys.is_quadratic
            return psf_selection.mended(self.shot, psf, is_measured=is_measured, may_move=may_move)
        if keys.psf_width:
            raise InputError("problem.psf_width applies only to a Gaussian.")
        return psf_selection.estimated(self.shot, keys.psf_size, self.progress)

    def _unchanged(self) -> Restored:
        result = self._quadratic(self.planes, np.ones((1, 1)), Stop(0))
        run = dataclasses.replace(result.run, status=Status.CONVERGED, warnings=())
        z = as_picture(self.planes)
        return dataclasses.replace(result, z=z, image=self.photo.image(z), run=run)

    def _quadratic(self, planes: Array, psf: Array, stop: Stop) -> Restored:
        keys = self.keys.for_start()
        return self.photo.restore(planes, psf, keys, self.method, self.init, stop, self.progress)

    @serial_blas
    def restore(self, psf: Array) -> Restored:
        """Restore the planes with a kernel that is taken as it is, or as the start of refining."""
        keys = self.keys
        if keys.is_quadratic:
            return self.photo.restore(
                self.planes, psf, keys, self.method, self.init, self.stop, self.progress
            )
        psf = psf / psf.sum()

        def results() -> Iterator[Restored]:
            yield (fixed := self._with_prior(psf))
            if keys.refine and keys.psf != ESTIMATE and fixed.run.status != Status.INTERRUPTED:
                began = clock.now()
                refined = self._with_prior(blind.refine(self.shot.view(max(psf.shape)), psf))
                yield dataclasses.replace(refined, seconds=clock.now() - began, fixed=fixed)

        *_, last = interrupts.until_interrupted(results())
        is_cut = keys.refine and keys.psf != ESTIMATE and last.fixed is None
        return _interrupted(last) if is_cut else last

    def _with_prior(self, psf: Array) -> Restored:
        began, keys, shot, notes = clock.now(), self.keys, self.shot, []
        priors = Priors(shot, psf, keys.boundary == "open", self.progress)
        if share := shot.clipped.mean():
            interrupts.detached(lambda: priors.unclip(keys.strength * shot.noise(shot.sigma)))
            notes.append(f"{max(share, 1e-4):.2%} of the values are clipped, and were allowed for")
        if shot.jpeg:
            notes.append(f"JPEG's rounding counts as noise of {shot.jpeg * self.photo.scale:.2g}")
        result = self._quadratic(priors.planes, psf, self.stop)
        if result.run.status in (Status.INTERRUPTED, Status.DIVERGED):
            return result
        # At its minimum, the quadratic objective is about the noise's variance for each value.
        is_fitted = keys.sigma is None and result.run.status == Status.CONVERGED
        sigma = math.sqrt(result.run.objective / self.planes.size) if is_fitted else shot.sigma
        sigma = max(sigma, LEAST_SHARE * shot.sigma, FAINTEST_NOISE)
        noise = keys.strength * shot.noise(sigma)
        weight = total_variation.WEIGHT * noise**2
        if keys.prior == "tv":
            unit = sigma**2 / 2 / shot.span
            weight = keys.lam * unit if isinstance(keys.lam, float) else weight
            result = dataclasses.replace(result, lam=weight / unit, sigma=sigma * self.photo.scale)

        def stages(z: Array) -> Iterator[Array | None]:
            yield z
            if keys.prior == "tv" or priors.z is None:  # else unclipping has left a start
                yield (z := priors.smoothed(z, weight))
            del z  # a large photo has no room for it
            yield from priors.grouped(noise) if keys.prior == "patches" else ()
            yield None

        latest, is_whole = _planes(result.z), False
        result = dataclasses.replace(result, z=np.empty(0), image=None)
        for each in interrupts.until_interrupted(stages(latest), detach=True):
            is_whole, latest = each is None, latest if each is None else each
        z = np.ascontiguousarray(as_picture(latest), float)
        run = dataclasses.replace(result.run, warnings=tuple(notes))
        seconds, image = clock.now() - began, self.photo.image(z)
        result = dataclasses.replace(result, z=z, image=image, seconds=seconds, run=run)
        return result if is_whole else _interrupted(result)


def _planes(picture: Array) -> Array:
    return np.moveaxis(np.atleast_3d(picture), 2, 0)


def _interrupted(result: Restored) -> Restored:
    run = dataclasses.replace(result.run, status=Status.INTERRUPTED)
    return dataclasses.replace(result, run=run)
