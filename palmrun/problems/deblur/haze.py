"""Separates a PSF's bright core from a haze that the scene has leaked into it.

Long lines and textures add power at low frequencies, which a faint, wide haze explains as well as
the scene does. Deblurring with that haze raises the contrast and shifts the image. The constants
were chosen on about 60 small simulated shots and two real ones, some with a faint tail.
"""

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.problems.deblur import psf_update
from palmrun.problems.deblur.region import GreyRegion
from palmrun.problems.deblur.spectral_evidence import GradientSpectrum
from palmrun.problems.deblur.verdict import compare_restorations

CORE_LEVEL = 0.25  # of the smoothed PSF's maximum
CORE_MARGIN = 2  # pixels
MAX_RADIUS_RATIO = 0.7  # a larger core leaves out too little to matter
MIN_EVIDENCE_RATIO = 0.988  # if the rest is a faint part of the blur, the core has less evidence
MAX_ROTATION_GAP = 0.07  # in the ratio by which each PSF beats its own rotation


def extract_core(psf: Array) -> Array:
    """Return the bright part that is connected to the PSF's peak, centred on its support."""
    smooth = ndimage.gaussian_filter(psf, 1)
    is_bright = smooth > CORE_LEVEL * smooth.max()
    labels, _ = ndimage.label(ndimage.binary_dilation(is_bright, iterations=CORE_MARGIN))
    core = psf * (labels == labels.flat[smooth.argmax()])
    return np.roll(core / core.sum(), -psf_update.support_offset(core), (0, 1))


def is_much_smaller(core: Array, psf: Array) -> bool:
    """Whether deblurring with the core would differ much from deblurring with the PSF."""
    return psf_update.rms_radius(core) < MAX_RADIUS_RATIO * psf_update.rms_radius(psf)


def is_rest_haze(region: GreyRegion, core: Array, psf: Array) -> bool:
    """Whether a much smaller core explains the photo as well as the whole PSF does.

    A faint part of the blur shows either in the spectrum, or in the ghosts that it leaves when the
    PSF is rotated.
    """
    if not is_much_smaller(core, psf):
        return False
    spectrum = GradientSpectrum(region.grey)
    if spectrum.evidence(core) < MIN_EVIDENCE_RATIO * spectrum.evidence(psf):
        return False
    _, core_to_rotated = compare_restorations(region, core)
    _, whole_to_rotated = compare_restorations(region, psf)
    return core_to_rotated <= whole_to_rotated + MAX_ROTATION_GAP
