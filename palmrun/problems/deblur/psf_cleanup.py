"""Fixes common defects of a measured PSF: a background, an FFT layout, or an offset centre."""

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.problems.deblur.psf_update import centroid_offset, prune_psf, rms_radius
from palmrun.warning_codes import Code, CodedWarning

# Detecting a background. The noise is that of the PSF's border.
MIN_SIDE_FOR_BACKGROUND = 7  # a smaller PSF has no border from which to estimate one
MAD_TO_SIGMA = 1.48  # for Gaussian noise
INVERTED_RATIO = 3  # the spot is dark if it extends this much further below the border than above
MIN_BACKGROUND_FRACTION = 0.01  # of the PSF's sum; a weaker background is left alone
MIN_PEAK_TO_NOISE = 10  # a spot that stands out less is left alone

# The border is flat if the next ring differs from it by at most both of these bounds:
# FLAT_NOISE_FRACTION·noise + FLAT_PEAK_FRACTION·peak, and FLAT_LEVEL_FRACTION·background + noise.
FLAT_NOISE_FRACTION = 0.6
FLAT_PEAK_FRACTION = 0.002
FLAT_LEVEL_FRACTION = 0.2

# After the subtraction, an entry is kept if it exceeds either threshold, in units of the noise.
SMOOTHED_THRESHOLD = 0.8  # after a Gaussian filter of `SMOOTHING_WIDTH` pixels
RAW_THRESHOLD = 5
SMOOTHING_WIDTH = 1
MIN_COMPONENT = 0.05  # connected components with a smaller fraction of the sum are pruned

MIN_CORNER_RADIUS_RATIO = 2  # a PSF is centred on its corner if `fftshift` shrinks it this much

# A PSF is recentred if its centroid is off centre by more than both of these.
MAX_OFFSET_PIXELS = 1.5
MAX_OFFSET_RADII = 0.6

SHIFTED_FROM_CORNER = CodedWarning(
    Code.PSF_AT_CORNER, "the kernel was centred on its corner, and was shifted to the middle"
)


def subtract_background(psf: Array) -> tuple[Array, list[str]]:
    """Subtract the level of a flat border, if a spot clearly stands out from it.

    A box has no such spot, and the border of a truncated Gaussian is not flat. Return the PSF and
    any warning.
    """
    if min(psf.shape) < MIN_SIDE_FOR_BACKGROUND:
        return psf, []
    ring = ndimage.distance_transform_cdt(np.pad(np.ones(psf.shape), 1), "chessboard")[1:-1, 1:-1]
    border = psf[ring == 1]
    level = float(np.median(border))
    noise = MAD_TO_SIGMA * float(np.median(np.abs(border - level)))
    is_inverted = level - psf.min() > INVERTED_RATIO * (psf.max() - level)
    spot = level - psf if is_inverted else psf - level
    peak = spot.max()

    ring_difference = abs(float(np.median(psf[ring == 2])) - level)
    is_flat = (
        ring_difference <= FLAT_NOISE_FRACTION * noise + FLAT_PEAK_FRACTION * peak
        and ring_difference <= FLAT_LEVEL_FRACTION * abs(level) + noise
    )
    background_sum = abs(level) * psf.size + noise * psf.size**0.5
    is_negligible = background_sum < MIN_BACKGROUND_FRACTION * np.abs(spot).sum()
    if is_negligible or not is_flat or peak <= MIN_PEAK_TO_NOISE * noise:
        return psf, []

    smoothed = ndimage.gaussian_filter(spot, SMOOTHING_WIDTH if noise else 0)
    is_signal = (smoothed > SMOOTHED_THRESHOLD * noise) | (spot > RAW_THRESHOLD * noise)
    cleaned = prune_psf(np.maximum(spot, 0) * is_signal, 0, MIN_COMPONENT)
    fraction = abs(level) / peak
    message = f"the kernel's background, an offset of {fraction:.1%} of its peak, was subtracted"
    if is_inverted:
        message += "; it was dark on light, and was inverted"
    return cleaned, [CodedWarning(Code.PSF_BACKGROUND, message)]


def shift_from_corner(psf: Array) -> Array | None:
    """Return the PSF shifted to the middle if it seems to be laid out for an FFT, or else None."""
    shifted = np.fft.fftshift(psf)
    if min(psf.shape) > 2 and MIN_CORNER_RADIUS_RATIO * rms_radius(shifted) < rms_radius(psf):
        return shifted
    return None


def recentre_psf(psf: Array) -> tuple[Array, list[str]]:
    """Pad a PSF that would shift the image by much of its own width. Return it and any warning."""
    offset = centroid_offset(psf)
    if np.hypot(*offset) <= max(MAX_OFFSET_PIXELS, MAX_OFFSET_RADII * rms_radius(psf)):
        return psf, []
    down, across = offset.round().astype(int)
    padding = [(max(-2 * shift, 0), max(2 * shift, 0)) for shift in (down, across)]
    message = f"the kernel was off centre by {across} across and {down} down, and was recentred"
    return np.pad(psf, padding), [CodedWarning(Code.PSF_OFF_CENTRE, message)]
