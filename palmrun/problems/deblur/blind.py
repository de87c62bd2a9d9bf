"""The kernel from the picture alone, or from one that is roughly right.

The picture's slopes x are sparse, and are blurred to y = k∗x with noise of variance λ. The two
blocks are k, and a Gaussian posterior of x with a variance cᵢ for each entry. They lower in turn

    (‖k∗x − y‖² + w·‖k‖²·Σcᵢ)/λ + Σ log((xᵢ² + cᵢ)/cᵢ).

The variances' term charges for a sharp kernel. Without it, "no blur" fits best.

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
from palmrun.imaging import conjugate_gradients
from palmrun.imaging.fourier import FourierGrid
from palmrun.jit.threads import in_threads
from palmrun.problems.deblur import psf_update
from palmrun.problems.denoise.pipeline import restore
from palmrun.tasks.building import build_task
from palmrun.tasks.stages import Stages


class Schedule(NamedTuple):
    iterations: int

    variances: tuple[float, float]
    """λ at the first and at the last iteration, for a picture of `CONTRAST`."""

    charge: float
    """w. The theory has 1, which leaves the kernel too smooth."""

    faintest: float
    least_piece: float


# Too much noise at the coarse scales lets the scene's own shapes into the kernel, and too little
# leaves it a spike. No one level suits every photo, so both are tried.
COARSE = Schedule(18, (8e-3, 1e-3), 0.5, 0.03, 0.05), Schedule(18, (2.4e-3, 3e-4), 0.5, 0.03, 0.05)
FINE = Schedule(18, (2e-3, 1e-4), 0.5, 0.02, 0.05)
POLISH = Schedule(12, (4e-5, 1.5e-5), 0.3, 0.005, 0.005)
CONTRAST = 0.2  # the standard deviation to which the picture is brought
RATIO, SMALLEST = math.sqrt(2), 5  # between scales; the side of the kernel at the coarsest
ROOM = 1.25  # a kernel's centre of mass need not be the middle of its extent
INERTIA, IMAGE_STEPS, SWEEPS = 0.85, 4, 30
REGION = 640  # the side of the part of a large photo that is used
QUIET = 0.002  # less noise than this is left in the picture
PRIOR = 30  # times the slopes' mean square is their first variance, so that none starts out as zero
JUDGING_VARIANCE, JUDGING_STEPS = 2e-5, 8
TRUST = 0.1  # the pull of a given kernel, relative to the data's


class View(NamedTuple):
    """The grey picture from which a kernel is found."""

    grey: Array
    clipped: Array
    noise: float

    def denoised(self, stages: Stages) -> "View":
        """Noise is not blurred, so it would pass for a spike in the kernel."""
        if self.noise < QUIET:
            return self
        task = build_task("denoise", "dct", sigma=self.noise)
        image = restore(self.grey, task, "dct", stages.auxiliary("denoising")).image
        assert image is not None
        return self._replace(grey=image.astype(np.float32))

    def shrunk(self, scale: float) -> "View":
        shape, width = [int((n - 1) * scale) + 1 for n in self.grey.shape], (scale**-2 - 1) ** 0.5

        def resized(plane: Array) -> Array:
            smooth = ndimage.gaussian_filter(plane.astype(np.float32), 0.35 * width, mode="nearest")
            return ndimage.affine_transform(
                smooth, [1 / scale] * 2, 0, shape, order=1, mode="nearest"
            )

        return View(resized(self.grey), resized(self.clipped) > 0.1, self.noise * scale)


def view_of(planes: Array, clipped: Array, noise: float, size: int) -> View:
    """Return the part of a photo with the most unclipped edges in every direction."""
    side, stride = max(REGION, 8 * size), max(size // 4, 1)
    small = ndimage.gaussian_filter(planes[:, ::stride, ::stride].mean(axis=0), 0.5)
    is_clear = ~ndimage.maximum_filter(clipped[:, ::stride, ::stride].any(axis=0), 5)
    window = [min(side, n) // stride or 1 for n in planes.shape[1:]]
    steps = [np.roll(small, shift, (0, 1)) - small for shift in ((1, 0), (0, 1), (1, 1), (1, -1))]
    edges = [ndimage.uniform_filter(np.abs(s) * is_clear, window, mode="constant") for s in steps]
    middle = stride * np.array(np.unravel_index(np.argmax(np.prod(edges, axis=0)), small.shape))
    top, left = np.clip(middle - side // 2, 0, np.maximum(np.array(planes.shape[1:]) - side, 0))
    region = np.s_[:, top : top + side, left : left + side]
    grey = planes[region].mean(axis=0)
    gain = CONTRAST / (float(grey.std()) or 1)
    return View(
        (gain * (grey - grey.mean())).astype(np.float32),
        np.asarray(clipped[region].any(axis=0)),
        gain * noise,
    )


class Estimate(NamedTuple):
    """The PSF that has been found so far."""

    psf: Array

    outside: float
    """The share of the estimate that lay outside the PSF's square, and was cut off."""

    run: Result
    """The iterations at the last scale."""


def estimate(view: View, size: int, stages: Stages) -> Iterator[Estimate]:
    """Estimate a PSF of this side from coarse to fine, and yield it after each scale."""
    view = view.denoised(stages)
    coarsest = max(math.ceil(math.log(size / SMALLEST, RATIO)), 0)
    full_side = math.ceil(ROOM * size) | 1
    kernels = [np.outer([1, 2, 1], [1, 2, 1]) / 16] * len(COARSE)
    for level in range(coarsest, -1, -1):
        stages.progress("finding the kernel", coarsest - level, coarsest + 2)
        scaled = view.shrunk(RATIO**-level)
        side = math.ceil(ROOM * size * RATIO**-level) | 1
        zoom = RATIO if level < coarsest else 1
        candidates = [
            (scaled, _enlarged(psf, side, zoom), schedule if level else FINE)
            for psf, schedule in zip(kernels, COARSE, strict=True)
        ]
        runs = in_threads(lambda candidate: _fit(stages, *candidate), candidates)
        kernels = [np.asarray(run.blocks[0]) for run in runs]
        full_size = _enlarged(kernels[0], full_side, RATIO**level)
        yield Estimate(*psf_update.cut_to(full_size, size), runs[0])
    stages.progress("finding the kernel", coarsest + 1, coarsest + 2)
    runs = in_threads(lambda psf: _fit(stages, view, psf, POLISH), kernels)
    best = runs[np.argmin(in_threads(lambda run: objective(view, run.blocks[0]), runs))]
    yield Estimate(*psf_update.cut_to(np.asarray(best.blocks[0]), size), best)


def _enlarged(psf: Array, side: int, zoom: float) -> Array:
    first = len(psf) // 2 - side // 2 / zoom
    psf = ndimage.affine_transform(
        psf, [1 / zoom] * 2, first, (side, side), order=1, mode="grid-constant"
    )
    return psf / psf.sum()


def objective(view: View, psf: Array) -> float:
    """Return about −2·log of the picture's likelihood under a kernel, up to a constant."""
    slopes, variance = _Slopes(view, max(psf.shape)), JUDGING_VARIANCE + 2 * view.noise**2
    for _ in range(JUDGING_STEPS):
        slopes.improve(psf, variance)
    prior = slopes.x**2 / slopes.energies + np.log1p(slopes.energies * squared_norm(psf) / variance)
    return slopes.products(psf)[3] / variance + float(np.sum(prior * slopes.is_seen, dtype=float))


def refine(view: View, given: Array, stages: Stages) -> Array:
    """Return a better kernel, of the same shape and in the same place."""
    view = view.denoised(stages)
    psf = anchor = np.maximum(given, 0) / np.maximum(given, 0).sum()
    for _ in range(2):
        psf = np.asarray(_fit(stages, view, psf, POLISH, anchor).blocks[0])
    return psf


def _fit(
    stages: Stages, view: View, psf: Array, schedule: Schedule, anchor: Array | None = None
) -> Result:
    iteration = Iteration(_states(view, psf, schedule, anchor))
    return stages.iterate(None, iteration, Stop(schedule.iterations, tol=0))


def _states(view: View, psf: Array, schedule: Schedule, anchor: Array | None) -> Iterator[State]:
    """Yield the kernel after each visit of both blocks, with the misfit before its own step."""
    slopes, previous = _Slopes(view, max(psf.shape)), psf
    yield State((psf,), squared_norm(slopes.y))
    for number, variance in enumerate(
        np.geomspace(*schedule.variances, schedule.iterations).tolist()
    ):
        for _ in range(1 if number else 3):
            slopes.improve(psf, variance + 2 * view.noise**2)
        lags, cross, spread, misfit = slopes.products(psf)
        pull = 0.0 if anchor is None else TRUST * lags.max()
        cross = cross if anchor is None else cross + pull * anchor
        found = psf_update.fitted(lags, cross, schedule.charge * spread + pull, psf, SWEEPS)
        found = (
            psf_update.pruned(found, schedule.faintest, schedule.least_piece)
            if found.any()
            else psf
        )
        inertia = INERTIA if 1 < number < schedule.iterations - 1 else 0
        psf, previous = np.maximum(found + inertia * (found - previous), 0), found
        if anchor is None and (shift := psf_update.offset_of(psf).round().astype(int)).any():
            moved = ndimage.shift(psf, -shift, order=0)
            psf = previous = moved if moved.any() else psf
            slopes.move(shift)
        yield State((psf := psf / psf.sum(),), misfit)


class _Slopes:
    """The posterior of the sharp picture's slopes, down and across."""

    def __init__(self, view: View, margin: int) -> None:
        grey = view.grey
        observed = np.array([np.diff(grey, axis=0)[:, :-1], np.diff(grey, axis=1)[:-1]])
        self.frame = frame = FourierGrid(observed.shape[1:], margin)
        self.is_seen = (
            frame.padded(~ndimage.maximum_filter(view.clipped, 3)[:-1, :-1], mirror=False) > 0
        )
        self.y = frame.padded(observed, mirror=False)
        self.x, self.spectra = self.y.copy(), frame.forward(self.y)
        self.energies = self.x**2 + PRIOR * np.mean(observed**2) + np.float32(1e-12)

    def improve(self, psf: Array, variance: float) -> None:
        """Move the mean towards its minimiser, and then set the variances and the weights."""
        frame, h, weights = self.frame, self.frame.symbol(psf), variance / self.energies
        turned, scales = h.conj(), 1 / (weights + float(squared_norm(psf)))

        def product(p: Array) -> Array:
            return frame.filtered(self.is_seen * frame.filtered(p, h), turned) + weights * p

        misfit = self.is_seen * (self.y - frame.back(h * self.spectra))
        residual = frame.filtered(misfit, turned) - weights * self.x
        conjugate_gradients.improve(self.x, residual, product, scales, IMAGE_STEPS)
        self.variances, self.spectra = variance * scales, frame.forward(self.x)
        own = self.x**2 + self.variances
        self.energies = (own + own.mean(axis=0)) / 2  # an edge has a slope in both directions

    def products(self, psf: Array) -> tuple[Array, Array, float, float]:
        """Return the correlations of x with x and with y, Σcᵢ, and the misfit.

        What was not seen takes the model's values, which bounds the misfit and keeps it Toeplitz.
        """
        frame, turned = self.frame, self.spectra.conj()
        model = frame.back(frame.symbol(psf) * self.spectra)
        filled = np.where(self.is_seen, self.y, model)
        auto = frame.back(np.sum(turned * self.spectra, axis=0)).astype(float)
        cross = frame.back(np.sum(turned * frame.forward(filled), axis=0)).astype(float)
        return (
            auto[np.ix_(*(np.arange(1 - n, n) for n in psf.shape))],
            cross[np.ix_(*(np.arange(n) - n // 2 for n in psf.shape))],
            float(np.sum(self.variances * self.is_seen)),
            squared_norm(filled - model),
        )

    def move(self, shift: Array) -> None:
        self.x, self.energies = (np.roll(each, shift, (1, 2)) for each in (self.x, self.energies))
        self.spectra = self.frame.forward(self.x)
