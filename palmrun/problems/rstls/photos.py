"""A real photo from end to end: its kernel, the quadratic model, and then a better prior."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from palmrun.core import clock, interrupts
from palmrun.core.arrays import Array
from palmrun.core.stop import Status, Stop
from palmrun.errors import InputError
from palmrun.problems.compiled import serial_blas
from palmrun.problems.deblur import blind, doubts, flaws, measured, patches, total_variation
from palmrun.problems.deblur.frame import Frame
from palmrun.problems.deblur.kernel_step import radius_of
from palmrun.problems.denoise.noise import estimate_sigma
from palmrun.problems.method import Method
from palmrun.problems.rstls.case import FAINTEST_NOISE, as_picture
from palmrun.problems.rstls.pipeline import (
    ALGO,
    STOP,
    Photo,
    Restored,
    keys_and_method,
    start_of,
    unmasked,
)
from palmrun.problems.rstls.settings import ESTIMATE, Rstls
from palmrun.problems.task import Algo
from palmrun.progress import Progress, silent

MODEL_ERROR = 1.6 / 255  # no real blur is one convolution; of a photo's range
EXACT = 6  # but it is at most so many times the noise, since a photo with none is a simulation
ROUNDING = 3e-4  # with less noise than this, float32's own errors would be amplified
TV_WEIGHT, TV_STEPS, LIGHT_STEPS = 12.0, 60, 100  # the weight is a multiple of the noise's variance
SHARP, PEAKED = 1.1, 0.3  # a kernel's radius in pixels, and its largest entry
LEAST_EVIDENCE = 0.05
CUT_SHORT, SCATTERED = 0.02, 0.1  # shares of an estimate that lie outside its square


def deblur(
    image: ArrayLike,
    psf: ArrayLike | str | None = None,
    algo: Algo = ALGO,
    *,
    init: Sequence[ArrayLike] | None = None,
    stop: Stop = STOP,
    **settings: Any,
) -> Restored:
    """Deblur a photo, with or without its kernel.

    `algo` minimises ‖A(u)z − b‖² + λσ²‖∇z‖² + (σ/σₑ)²‖u‖², where A(u) is the blur. That is the
    answer under `prior="gradient"`, and the start under "patches", the default, or "tv".

    Parameters
    ----------
    image : array
        b, grey or RGB. Alpha is left as it is.
    psf : array or "estimate", optional
        The kernel. By default it is a Gaussian of `psf_width`. "estimate" finds one of at most
        `psf_size` from the picture.
    algo : str or callable
    init : pair of arrays, optional
        (z, u). By default z = b and u = 0.
    stop : Stop
        The budgets of `algo`. Inner steps count as iterations.
    **settings
        The other `problem.*` and `algo.*` keys, such as `strength` and `refine`, with a file's
        defaults.

    Returns
    -------
    Restored
        If it is not to be trusted, its run has the status "failed", and the last warning says why.

    References
    ----------
    E. Gur, S. Sabach and S. Shtern, "Convergent nested alternating minimization algorithms for
    non-convex optimization problems", 2021,
    section 5.
    """
    if isinstance(psf, str) and psf not in ("gaussian", ESTIMATE):
        raise InputError(f'The kernel must be an array, "gaussian" or "estimate", not "{psf}".')
    keys, method = keys_and_method(algo, settings | ({"psf": psf} if isinstance(psf, str) else {}))
    photo = Photo(unmasked("image", image))
    given = None if psf is None or isinstance(psf, str) else unmasked("kernel", psf)
    job = Deblurring(photo, photo.planes(), keys.for_photo(), method, start_of(init), stop)
    return job.real(given)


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

    @serial_blas
    def real(self, given: Array | None) -> Restored:
        """Find or mend the kernel, restore the photo, and judge the result."""
        began, is_blind = clock.now(), self.keys.psf == ESTIMATE
        psf, notes, doubt = self._estimated() if is_blind else self._mended(given)
        seconds = clock.now() - began
        result = self._unchanged(psf) if psf.size == 1 and is_blind else self.restore(psf)
        status: Status = result.run.status
        if status not in (Status.INTERRUPTED, Status.DIVERGED):
            z = np.moveaxis(np.atleast_3d(result.z), 2, 0)
            doubt = doubt or doubts.harm(self.planes, z, self.clipped, max(psf.shape))
            status = Status.FAILED if doubt else status
        warnings = (*notes, *result.run.warnings, *filter(None, [doubt]))
        run = dataclasses.replace(result.run, status=status, warnings=warnings)
        return dataclasses.replace(result, run=run, seconds=result.seconds + seconds)

    @functools.cached_property
    def clipped(self) -> Array:
        return flaws.clipped_in(self.planes)

    @functools.cached_property
    def jpeg(self) -> float:
        return flaws.jpeg_noise(self.planes)

    @functools.cached_property
    def sigma(self) -> float:
        given = self.keys.sigma
        return given / self.photo.scale if given else estimate_sigma(self.planes)

    @functools.cached_property
    def span(self) -> float:
        """The photo's range, so that a dim one is treated as a bright one is."""
        low, high = np.percentile(self.planes[:, ::3, ::3], [0.1, 99.9])
        return min(1.25 * float(high - low), 1.0) or 1.0

    def _view(self, size: int) -> blind.View:
        return blind.view_of(self.planes, self.clipped, math.hypot(self.sigma, self.jpeg / 2), size)

    def _mended(self, given: Array | None) -> tuple[Array, list[str], str | None]:
        psf, notes = self.photo.kernel(self.keys, given), list[str]()
        grey = self._view(max(psf.shape)).grey
        if given is not None:
            psf, notes = measured.without_background(psf)
            rolled = measured.from_corner(psf)
            if rolled is not None and doubts.evidence(grey, rolled) >= doubts.evidence(grey, psf):
                psf = rolled
                notes.append("the kernel was centred on its corner, and was rolled to the middle")
            moved, more = (psf, []) if self.keys.is_quadratic else measured.centred(psf)
            if np.less_equal(moved.shape, self.planes.shape[1:]).all():
                psf, notes = moved, notes + more
        if doubts.is_too_large(grey, psf):
            notes.append(
                "the photo has more detail than this blur would leave, so look for ringing; the "
                "kernel may be too large or turned, and problem.psf=estimate finds one"
            )
        return psf, notes, None

    def _estimated(self) -> tuple[Array, list[str], str | None]:
        """Return the kernel, notes and any reason for distrust. A single entry means no blur."""
        shorter, none = min(self.planes.shape[1:]), np.ones((1, 1))
        size = self.keys.psf_size or min(max(shorter // 14, 35), 101, shorter // 4 or 1) | 1
        if self.keys.psf_width:
            raise InputError("problem.psf_width applies only to a Gaussian.")
        if size < 3 or shorter < max(3 * size, 32):
            raise InputError(
                f"Estimating a kernel needs a problem.psf_size of 3 or more, and a picture of "
                f"three times that and at least 32 pixels each way. They are {size} and {shorter}."
            )
        view = self._view(size)
        psf, spilt = blind.estimate(view, size, self.progress)
        if radius_of(psf) < SHARP * (2 if psf.max() > PEAKED else 1) or psf.max() > 2 * PEAKED:
            return none, ["the photo is already sharp, and is returned as it is"], None
        if doubts.evidence(view.grey, psf) < LEAST_EVIDENCE or spilt > SCATTERED:
            doubt = (
                "No kernel that the photo bears out was found, so it is returned as it is. It may "
                "be sharp already, have too few edges, or be blurred unevenly or beyond "
                "problem.psf_size."
            )
            return none, [], doubt
        note = f"the blur seems longer than problem.psf_size={size}; raise that"
        return psf, [note] * bool(spilt > CUT_SHORT), None

    def _unchanged(self, psf: Array) -> Restored:
        result = self._quadratic(self.planes, psf, Stop(0))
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
                refined = self._with_prior(blind.refine(self._view(max(psf.shape)), psf))
                yield dataclasses.replace(refined, seconds=clock.now() - began, fixed=fixed)

        *_, last = interrupts.until_interrupted(results())
        is_cut = keys.refine and keys.psf != ESTIMATE and last.fixed is None
        return _interrupted(last) if is_cut else last

    def _with_prior(self, psf: Array) -> Restored:
        began, keys = clock.now(), self.keys
        frame = Frame(self.planes.shape[1:], (max(psf.shape) + 8) * (keys.boundary == "open"))
        planes, notes = self.planes, []
        if self.clipped.any():
            planes = interrupts.detached(lambda: self._unclipped(psf, frame))
            notes.append(
                f"{self.clipped.mean():.2%} of the values are clipped, and were allowed for"
            )
        if self.jpeg:
            notes.append(f"JPEG's rounding counts as noise of {self.jpeg * self.photo.scale:.2g}")
        first = self._quadratic(planes, psf, self.stop)
        if first.run.status in (Status.INTERRUPTED, Status.DIVERGED):
            return first
        # At its minimum, the quadratic objective is about the noise's variance for each value.
        is_fitted = keys.sigma is None and first.run.status == Status.CONVERGED
        sigma = math.sqrt(first.run.objective / planes.size) if is_fitted else self.sigma
        sigma = max(sigma, FAINTEST_NOISE)
        noise, lam = self._noise(sigma), first.lam
        start = np.moveaxis(np.atleast_3d(first.z), 2, 0)
        weight = TV_WEIGHT * noise**2
        if keys.prior == "tv":
            is_given = isinstance(keys.lam, float)
            weight = float(keys.lam or 0) * sigma**2 / 2 / self.span if is_given else weight
            lam = 2 * weight * self.span / sigma**2

        def pictures(start: Array) -> Iterator[Array | None]:
            yield start
            scaled = np.divide(planes, self.span, dtype=np.float32)
            z = np.array(
                [z for z, _ in self._smoothed(scaled, start / self.span, psf, frame, weight)]
            )
            yield self.span * z[frame.inside]
            if keys.prior == "patches":
                rounds = patches.rounds(scaled, z, psf, frame, noise, self.progress)
                yield from (self.span * each for each in rounds)
            yield None

        is_whole = False
        for each in interrupts.until_interrupted(pictures(start), detach=True):
            is_whole, start = each is None, start if each is None else each
        z = np.ascontiguousarray(as_picture(start), float)
        result = dataclasses.replace(
            first,
            z=z,
            image=self.photo.image(z),
            lam=lam,
            sigma=sigma * self.photo.scale if keys.prior == "tv" else first.sigma,
            seconds=clock.now() - began,
            run=dataclasses.replace(first.run, warnings=tuple(notes)),
        )
        return result if is_whole else _interrupted(result)

    def _noise(self, sigma: float) -> float:
        """Return the level of all that the blur misses, as a share of the photo's range."""
        own = math.hypot(sigma, self.jpeg) / self.span
        return self.keys.strength * math.hypot(own, min(MODEL_ERROR, EXACT * own), ROUNDING)

    def _smoothed(
        self, planes: Array, start: Array, psf: Array, frame: Frame, weight: float, steps: int = 0
    ) -> Iterator[tuple[Array, Array]]:
        """Yield z and k∗z under total variation for each plane, which is in units of `span`."""
        for index, parts in enumerate(zip(planes, start, self.clipped, strict=True)):
            self.progress("clipped highlights" if steps else "total variation", index, len(planes))
            yield total_variation.minimise(*parts, psf, frame, weight, steps or TV_STEPS)

    def _unclipped(self, psf: Array, frame: Frame) -> Array:
        """Return the planes with the light that total variation finds above the clipping."""
        scaled = np.divide(self.planes, self.span, dtype=np.float32)
        weight, planes = TV_WEIGHT * self._noise(self.sigma) ** 2, self.planes.copy()
        found = self._smoothed(scaled, scaled, psf, frame, weight, LIGHT_STEPS)
        for plane, clipped, (_, blurred) in zip(planes, self.clipped, found, strict=True):
            np.maximum(plane, self.span * blurred[frame.inside], out=plane, where=clipped)
        return planes


def _interrupted(result: Restored) -> Restored:
    run = dataclasses.replace(result.run, status=Status.INTERRUPTED)
    return dataclasses.replace(result, run=run)
