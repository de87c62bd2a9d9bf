"""Judges a blind estimate from the photo alone.

The right PSF gathers each blurred edge into one place, so the restored gradients become sparser. A
wrong one does so too, in part, merely by sharpening. The control is the same PSF rotated by 180°.
It has the same spectrum, so it sharpens as much, but it leaves a ghost of every edge. Only a PSF of
the right shape is clearly better than its own rotation.

The thresholds were calibrated on simulated shots whose true gain is known. See "Long shakes" in
docs/benchmarks.md.
"""

from enum import Enum, auto

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import FourierGrid
from palmrun.jit.threads import map_in_threads
from palmrun.problems.deblur import psf_update, total_variation
from palmrun.problems.deblur.region import (
    EDGE_DIRECTIONS,
    MODEL_ERROR,
    REGION_CONTRAST,
    GreyRegion,
)
from palmrun.problems.deblur.spectral_evidence import GradientSpectrum
from palmrun.problems.rstls.blur import gaussian_psf

MAX_NOISE_TO_CONTRAST = 0.9  # with more noise, there is no scene to judge

# Sharpness is the largest rise over one pixel, relative to the largest over `EDGE_SPAN` pixels.
EDGE_SPAN = 7
EDGE_QUANTILE = 0.998  # stands for the largest
MIN_SHARPNESS = 0.48  # of a sharp photo, whose estimated PSF is also peaked
CERTAIN_SHARPNESS = 0.65  # of a photo that is sharp even if its rejected PSF is not peaked
MIN_SLIGHT_BLUR_SHARPNESS = 0.42  # of a photo that a doubtful PSF is more likely to harm than help

# The peak is the largest sum of the PSF over 3×3 pixels.
MIN_SHARP_PEAK = 0.45  # for a sharp photo
MAX_BLUR_PEAK = 0.7  # a PSF with a higher peak does little

# The spectral evidence for the PSF is compared with that for Gaussians of these widths.
GAUSSIAN_WIDTHS = 0.5, 0.7, 1, 1.4, 2, 2.8, 4, 5.6
MIN_EVIDENCE_RATIO = 0.85
MIN_PATH_EVIDENCE_RATIO = 1.1  # of a PSF that is clearly a thin path, and not a blob

# The restorations are compared at the scale where the PSF's radius is at most this many pixels. On
# a finer scale, any wide PSF would make the gradients much sparser than the input's.
INPUT_TEST_RADIUS = 7
ROTATION_TEST_RADIUS = 14
TEST_STEPS = 20
BORDER = 6

# Bounds on the ratio of the gradients' density after restoration to that of a control.
MAX_RATIO_TO_ROTATED = 0.94
MAX_RATIO_TO_INPUT = 0.68

# A PSF that is symmetric or short differs little from its rotation, and so has looser bounds.
MIN_SYMMETRY = 0.75
MAX_SHORT_RATIO_TO_ROTATED = 0.97
MAX_PLAUSIBLE_RATIO_TO_INPUT = 0.8


class Verdict(Enum):
    """What the evidence says of an estimated PSF."""

    RELIABLE = auto()

    DOUBTFUL = auto()
    """The photo is blurred, but perhaps not by this PSF."""

    NOT_FOUND = auto()
    """The photo is not clearly sharp, but the PSF would do little or do harm."""

    SHARP = auto()


def judge_estimate(
    region: GreyRegion, denoised: Array, psf: Array, *, is_suspect: bool = False
) -> Verdict:
    """Judge a PSF on the region where it was estimated, which is also given without its noise.

    A PSF `is_suspect` if clipped lights were removed from the region, or haze from the PSF. It is
    not judged by sharpening alone. It must beat its rotation or, if it is symmetric, explain the
    spectrum clearly better than any Gaussian.
    """
    if not np.ptp(denoised) or region.noise > MAX_NOISE_TO_CONTRAST * REGION_CONTRAST:
        return Verdict.NOT_FOUND
    peak = 9 * ndimage.uniform_filter(psf, 3, mode="constant").max()
    sharpness = measure_sharpness(denoised)
    if sharpness >= MIN_SHARPNESS and peak >= MIN_SHARP_PEAK:
        return Verdict.SHARP
    rejection = Verdict.SHARP if sharpness >= CERTAIN_SHARPNESS else Verdict.NOT_FOUND
    if peak > MAX_BLUR_PEAK:
        return rejection
    evidence, gaussian_evidence = _measure_evidence(region, psf)
    if evidence <= MIN_EVIDENCE_RATIO * gaussian_evidence:
        return rejection

    to_input, to_rotated = compare_restorations(region, psf)
    if to_rotated <= MAX_RATIO_TO_ROTATED and to_input < 1:
        return Verdict.RELIABLE
    if sharpness >= MIN_SLIGHT_BLUR_SHARPNESS or to_input >= 1:
        return rejection
    is_symmetric = psf_update.measure_symmetry(psf) >= MIN_SYMMETRY
    is_path = evidence >= MIN_PATH_EVIDENCE_RATIO * gaussian_evidence
    if is_suspect and not (is_symmetric and is_path):
        return Verdict.DOUBTFUL
    is_short = psf_update.rms_radius(psf) <= INPUT_TEST_RADIUS
    is_plausible = is_symmetric or (is_short and to_rotated <= MAX_SHORT_RATIO_TO_ROTATED)
    max_ratio = MAX_PLAUSIBLE_RATIO_TO_INPUT if is_plausible else MAX_RATIO_TO_INPUT
    return Verdict.RELIABLE if to_input <= max_ratio else Verdict.DOUBTFUL


def _measure_evidence(region: GreyRegion, psf: Array) -> tuple[float, float]:
    """Return the spectrum's evidence for the PSF, and for the best Gaussian or no blur."""
    spectrum = GradientSpectrum(region.grey)
    side = min(region.grey.shape)
    gaussians = [gaussian_psf(None, width, side) for width in GAUSSIAN_WIDTHS if 8 * width < side]
    evidence, *controls = map_in_threads(spectrum.evidence, [psf, *gaussians])
    return evidence, max(0, *controls)


def measure_sharpness(grey: Array) -> float:
    """Return the mean over four directions: 1 for perfect steps, and 1/7 for very soft edges."""
    inside = np.s_[EDGE_SPAN:-EDGE_SPAN, EDGE_SPAN:-EDGE_SPAN]

    def largest_rise(shift: Array) -> float:
        rises = np.abs(np.roll(grey, shift, (0, 1)) - grey)[inside]
        return float(np.quantile(rises, EDGE_QUANTILE))

    ratios = [
        largest_rise(direction) / (largest_rise(EDGE_SPAN * direction) or np.inf)
        for direction in np.array(EDGE_DIRECTIONS)
    ]
    return float(np.mean(ratios))


def compare_restorations(region: GreyRegion, psf: Array) -> tuple[float, float]:
    """Return the gradients' density under this PSF, over that with no PSF and with it rotated.

    The density is the ratio of the L1 norm to the L2 norm, which is lower for sparser gradients.
    """
    radius = psf_update.rms_radius(psf)
    input_scale = INPUT_TEST_RADIUS / max(radius, INPUT_TEST_RADIUS)
    rotation_scale = ROTATION_TEST_RADIUS / max(radius, ROTATION_TEST_RADIUS)
    restorations = [
        (psf_update.shrink_psf(psf, input_scale), input_scale),
        (np.ones((1, 1)), input_scale),
        (psf_update.shrink_psf(psf, rotation_scale), rotation_scale),
        (psf_update.shrink_psf(psf, rotation_scale)[::-1, ::-1], rotation_scale),
    ]
    coarse, unchanged, fine, rotated = map_in_threads(
        lambda each: _measure_density(region.downscale(each[1]), each[0]), restorations
    )
    return coarse / unchanged, fine / rotated


def _measure_density(region: GreyRegion, psf: Array) -> float:
    """Restore the region under total variation, and return the density of its gradients."""
    grey, clipped, noise = region
    weight = total_variation.WEIGHT_PER_VARIANCE * (noise**2 + MODEL_ERROR**2)
    grid = FourierGrid(grey.shape, total_variation.margin_for(psf), threaded=False)
    z, _ = total_variation.minimise_tv(grey, grey, clipped, psf, grid, weight, TEST_STEPS)
    z = z[grid.inside][BORDER:-BORDER, BORDER:-BORDER]
    norms = np.hypot(np.diff(z, axis=0)[:, 1:], np.diff(z, axis=1)[1:]) + 1e-12
    return float(norms.mean() / np.sqrt(np.mean(norms**2)))
