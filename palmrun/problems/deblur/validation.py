"""Checks whether a PSF is plausible for a photo, and whether the result has heavy ringing."""

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.imaging.fourier import FourierGrid
from palmrun.jit.threads import map_in_threads
from palmrun.problems.deblur import psf_update, total_variation
from palmrun.problems.deblur.region import MODEL_ERROR, GreyRegion
from palmrun.problems.rstls.ridge_path import RidgePath
from palmrun.warning_codes import Code, CodedWarning

MIN_EVIDENCE_GAP = 0.1  # a difference in `blur_evidence` that counts as clear

# The test of a PSF against its rotation by 180°.
MAX_SYMMETRY = 0.99  # if the two have a higher correlation, the test is skipped
ROTATION_TV_STEPS = 30
MIN_ROTATION_GAIN = 1.03  # the ratio of the two objectives above which the rotation is preferred

# The test for ringing.
RINGING_SAMPLE_SIDE = 512  # a larger photo is subsampled, to no less than this side
WHITE_HEADROOM = 2  # in a dim photo, white is at most this multiple of the brightest value
MAX_OVERSHOOT = 0.1  # of the photo's range; a value further beyond black or white is ringing
MAX_RINGING_FRACTION = 0.05  # of the values; with more, the run fails


def blur_evidence(grey: Array, psf: Array) -> float:
    """Return twice the log-likelihood ratio of this blur to no blur, per pixel.

    The sharp image's gradients and the noise are Gaussian, with maximum-likelihood variances.
    """
    grid = FourierGrid(grey.shape, 0)
    window = np.outer(*(np.hanning(n + 2)[1:-1] for n in grey.shape))
    power = np.abs(grid.fft((grey - grey.mean()) * window**0.5)) ** 2
    counts = np.ones(power.shape)
    power[0, 0] = counts[0, 0] = 0
    if not power.any() or any(np.greater(psf.shape, grey.shape)):
        return 0.0
    roughness = grid.laplacian_symbol().astype(float)

    def min_deviance(gains: Array) -> float:
        return float(RidgePath(gains, roughness, power, counts).deviances.min())

    blurred = min_deviance(np.abs(grid.blur_symbol(psf)).astype(float) ** 2)
    sharp = min_deviance(np.ones(power.shape))
    return (sharp - blurred) / power.size


def is_too_large(grey: Array, psf: Array) -> bool:
    """Whether the photo is clearly more likely with no blur, or with this one at half its size."""
    half_height = np.add.reduceat(psf, range(0, psf.shape[0], 2), axis=0)
    half_size = np.add.reduceat(half_height, range(0, psf.shape[1], 2), axis=1)
    return blur_evidence(grey, psf) + MIN_EVIDENCE_GAP < max(blur_evidence(grey, half_size), 0)


def is_rotated(region: GreyRegion, psf: Array) -> bool:
    """Whether the total variation objective is clearly lower with the PSF rotated by 180°.

    A PSF that was saved for correlation, not convolution, is rotated in this way. `blur_evidence`
    ignores phase, and so cannot detect it.
    """
    psf = psf / psf.sum()
    has_room = np.greater_equal(region.grey.shape, np.multiply(2, psf.shape)).all()
    if not has_room or psf_update.measure_symmetry(psf) > MAX_SYMMETRY:
        return False
    weight = total_variation.WEIGHT_PER_VARIANCE * (region.noise**2 + MODEL_ERROR**2)

    def objective(candidate: Array) -> float:
        return total_variation.tv_objective(
            region.grey, region.clipped, candidate, weight, ROTATION_TV_STEPS
        )

    given, rotated = map_in_threads(objective, [psf, psf[::-1, ::-1]])
    return given > MIN_ROTATION_GAIN * rotated


def detect_ringing(planes: Array, result: Array, clipped: Array, psf_size: int) -> str | None:
    """Return an error if much of the result overshoots the photo's range, away from clipping."""
    stride = max(1, min(planes.shape[1:]) // RINGING_SAMPLE_SIDE)
    sample = np.s_[:, ::stride, ::stride]
    black = min(float(planes[sample].min()), 0)
    brightest = float(planes[sample].max())
    white = brightest if brightest > 1 else min(WHITE_HEADROOM * brightest, 1)
    tolerance = MAX_OVERSHOOT * (brightest - black) + 1e-6
    overshoots = (result[sample] < black - tolerance) | (result[sample] > white + tolerance)
    is_near_clipping = ndimage.maximum_filter(clipped[sample].any(axis=0), psf_size // stride + 1)
    fraction = np.mean(overshoots & ~is_near_clipping)
    if fraction <= MAX_RINGING_FRACTION:
        return None
    return CodedWarning(
        Code.RINGING,
        f"{fraction:.0%} of the result has ringing beyond black or white, so the blur kernel "
        "probably does not match the photo. Check its size and its orientation, or try "
        "problem.psf=estimate.",
    )
