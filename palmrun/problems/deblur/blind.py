"""Blind deconvolution: estimates the PSF from the image alone.

The estimate goes from coarse to fine, on a support that is large enough for any allowed blur. The
alternation of `edge_fit` has many local minima, and no one schedule avoids them on every scene. So
several candidates run side by side. After each scale they are ranked by `spectral_evidence`, and
the worst restart from the best. The winner is cropped to its own size, and refined with a weak
ridge. If most of it may be haze, its core is refined too.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.core.iteration import Iteration
from palmrun.core.stop import Stop
from palmrun.jit.threads import map_in_threads
from palmrun.problems.deblur import edge_fit, haze, psf_update
from palmrun.problems.deblur.edge_fit import Schedule
from palmrun.problems.deblur.edge_image import Background
from palmrun.problems.deblur.psf_update import magnify_psf
from palmrun.problems.deblur.region import GreyRegion
from palmrun.problems.deblur.spectral_evidence import GradientSpectrum
from palmrun.tasks.stages import Stages

REGION_SIDE = 1024

# Each schedule, after the side of the PSF's support at which it starts from no blur.
SCHEDULES = (
    (5, Schedule(8e-3, 6e-4, background_weight=0.5, ridge=1)),
    (7, Schedule(8e-3, 6e-4, background_weight=0.5, ridge=0.4, low_frequency_bias=0.3)),
    (7, Schedule(8e-3, 6e-4, background_weight=0, ridge=0.4, low_frequency_bias=0.3)),
    (
        7,
        Schedule(
            4e-3,
            3e-4,
            background_weight=0,
            ridge=0.05,
            limits_edges=False,
            min_entry=0.06,
            min_component=0.03,
            max_gap=2,
        ),
    ),
    (10, Schedule(2e-3, 2e-3, background_weight=1.2, ridge=0.4, low_frequency_bias=0.3)),
    (14, Schedule(2e-3, 3e-4, background_weight=0.3, ridge=0.1, min_component=0.03, max_gap=2)),
)

# The pyramid.
SCALE_RATIO = math.sqrt(2)
COARSEST_SIDE = 5
SUPPORT_FACTOR = 1.1  # the support exceeds the allowed size, so that a longer blur shows
INITIAL_PSF = np.outer([1, 7, 1], [1, 7, 1]) / 81
MIN_RANKED_SIDE = 19  # on a smaller support, the spectrum cannot rank the candidates
MIN_CANDIDATES_TO_RESTART = 4
PEAK_QUANTILE = 0.8  # of the nonzero entries; a restart caps the best PSF at this value

# The effort at a scale of at most so many pixels: the candidates, and the iterations of each.
EFFORTS = ((50_000, 6, 26), (140_000, 6, 14), (280_000, 4, 8), (550_000, 2, 6), (math.inf, 1, 5))

# The last stage.
FINAL_MARGIN = 4  # pixels around the winner's support
FINAL_SCHEDULE = Schedule(
    2.5e-4,
    2.5e-4,
    background_weight=0,
    ridge=0.005,
    limits_edges=False,
    min_entry=0.02,
    min_component=0.02,
    max_gap=2,
)
FINAL_ITERATIONS = 14

# The same for the winner's core, which must be able to grow, but not to gather the haze again.
CORE_MARGIN = 6
CORE_SCHEDULE = FINAL_SCHEDULE._replace(ridge=0.03, min_entry=0.06, min_component=0.05)
CORE_ITERATIONS = 20


class PsfEstimate(NamedTuple):
    """The PSF that has been estimated so far."""

    psf: Array
    """At full scale, and centred on its support."""

    run: Result
    """The iterations at the last scale."""

    had_haze: bool = False
    """Whether it is only the core of the first estimate."""


class Candidate(NamedTuple):
    """One line of the search."""

    schedule: Schedule
    psf: Array


def support_side(max_size: int) -> int:
    """Return the side of the square on which a PSF of up to this side is estimated."""
    return math.ceil(SUPPORT_FACTOR * max_size + 1) | 1


def estimate_psf(
    region: GreyRegion, denoised: GreyRegion, max_size: int, stages: Stages
) -> Iterator[PsfEstimate]:
    """Estimate a PSF of up to about this side, and yield it after each stage.

    The edges are fitted on the denoised region, since noise is not blurred and would appear as a
    spike in the PSF.
    """
    background = Background.estimate(denoised.grey)
    full_side = support_side(max_size)
    coarsest = max(math.ceil(math.log(full_side / COARSEST_SIDE, SCALE_RATIO)), 1)
    candidates: list[Candidate] = []
    started = 0
    for level in range(coarsest, -1, -1):
        stages.progress("finding the kernel", coarsest - level, coarsest + 2)
        zoom = SCALE_RATIO**level
        side = math.ceil(full_side / zoom) | 1
        candidates = [
            each._replace(psf=magnify_psf(each.psf, side, SCALE_RATIO)) for each in candidates
        ]
        for first_side, schedule in SCHEDULES[started:]:
            if first_side < SCALE_RATIO * full_side / zoom:
                candidates.append(Candidate(schedule, magnify_psf(INITIAL_PSF, side, 1)))
                started += 1

        grey = denoised.downscale(1 / zoom).grey
        count, iterations = next(effort[1:] for effort in EFFORTS if grey.size <= effort[0])
        candidates = candidates[:count]
        fit = functools.partial(_fit_edges, grey, background, level / coarsest, iterations, stages)
        runs = map_in_threads(fit, candidates)
        psfs = [np.asarray(run.blocks[0]) for run in runs]

        order = list(range(len(psfs)))
        is_ranked = len(psfs) > 1 and (side >= MIN_RANKED_SIDE or level == 0)
        if is_ranked:
            order = _rank(region.downscale(1 / zoom), psfs)  # denoising would distort the spectrum
        candidates = [candidates[index]._replace(psf=psfs[index]) for index in order]
        yield PsfEstimate(magnify_psf(candidates[0].psf, full_side, zoom), runs[order[0]])
        if is_ranked and len(candidates) >= MIN_CANDIDATES_TO_RESTART:
            candidates = _restart_worst(candidates)

    stages.progress("finding the kernel", coarsest + 1, coarsest + 2)
    winner = candidates[0].psf

    def refine(psf: Array, margin: int, schedule: Schedule, iterations: int) -> PsfEstimate:
        side = min(full_side, (psf_update.support_size(psf) + 2 * margin) | 1)
        candidate = Candidate(schedule, magnify_psf(psf, side, 1))
        run = _fit_edges(denoised.grey, background, 0, iterations, stages, candidate)
        return PsfEstimate(np.asarray(run.blocks[0]), run)

    whole = refine(winner, FINAL_MARGIN, FINAL_SCHEDULE, FINAL_ITERATIONS)
    yield whole
    core = haze.extract_core(winner)
    if haze.is_much_smaller(core, whole.psf):
        estimate = refine(core, CORE_MARGIN, CORE_SCHEDULE, CORE_ITERATIONS)
        if haze.is_rest_haze(region, estimate.psf, whole.psf):
            yield estimate._replace(had_haze=True)


def _rank(region: GreyRegion, psfs: list[Array]) -> list[int]:
    """Return the indices of the PSFs, from the most likely to the least."""
    evidence = map_in_threads(GradientSpectrum(region.grey).evidence, psfs)
    return sorted(range(len(psfs)), key=lambda index: -evidence[index])


def _restart_worst(ranked: list[Candidate]) -> list[Candidate]:
    """Replace the two worst PSFs by variants of the best, which undo its two usual faults.

    It may keep a peak from the no-blur solution. It may also be rotated by 180°, which does not
    change its spectrum.
    """
    best = ranked[0].psf
    capped = np.minimum(best, np.quantile(best[best > 0], PEAK_QUANTILE))
    rotated = ranked[-2]._replace(psf=best[::-1, ::-1])
    return [*ranked[:-2], rotated, ranked[-1]._replace(psf=capped / capped.sum())]


def _fit_edges(
    grey: Array,
    background: Background,
    coarseness: float,
    iterations: int,
    stages: Stages,
    candidate: Candidate,
) -> Result:
    """Run one candidate at one scale."""
    schedule, psf = candidate
    weight = schedule.weight_at(coarseness)
    weights = np.geomspace(edge_fit.WEIGHT_DECAY * weight, weight, iterations)
    states = edge_fit.alternate_blocks(grey, background, psf, schedule, weights)
    return stages.iterate(None, Iteration(states), Stop(iterations, tol=0))
