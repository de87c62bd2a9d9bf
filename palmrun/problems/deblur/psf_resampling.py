"""Resamples a measured PSF to the pixel size of the image."""

import math

import numpy as np
from scipy.interpolate import PchipInterpolator

from palmrun.core.arrays import Array
from palmrun.data.images.pixel_size import PixelSize
from palmrun.data.psf_files import GivenPsf
from palmrun.errors import InputError
from palmrun.problems.deblur import psf_cleanup
from palmrun.problems.rstls.blur import validate_psf
from palmrun.warning_codes import Code, CodedWarning

SIZE_TOLERANCE = 0.01  # pixel sizes that differ by less count as equal
MAX_ZOOM = 30  # a larger ratio means that one of the sizes is wrong


def match_pixel_size(psf: GivenPsf, image_size: PixelSize | None) -> tuple[Array, list[str]]:
    """Return the PSF on the image's pixels if both sizes are known, and any warnings."""
    if psf.pixel_size is None or image_size is None:
        return psf.values, []
    zooms = np.divide(psf.pixel_size, image_size)
    if np.allclose(zooms, 1, rtol=SIZE_TOLERANCE):
        return psf.values, []
    sizes = f"the kernel's pixels measure {psf.pixel_size} and the image's {image_size}"
    if max(*zooms, *1 / zooms) > MAX_ZOOM:
        raise InputError(
            f"By their metadata, {sizes}, which cannot both be right. Correct the calibration, or "
            "save the kernel as CSV to use it as it is."
        )
    # A flat border and an FFT layout can be recognised only on the original pixels.
    values, warnings = psf_cleanup.subtract_background(validate_psf(psf.values, None))
    shifted = psf_cleanup.shift_from_corner(values)
    if shifted is not None:
        values = shifted
        warnings.append(psf_cleanup.SHIFTED_FROM_CORNER)
    for axis, zoom in enumerate(zooms):
        values = _resample_axis(values, zoom, axis)
    warnings.append(CodedWarning(Code.PSF_RESAMPLED, f"{sizes}, so the kernel was resampled"))
    return values, warnings


def _resample_axis(psf: Array, zoom: float, axis: int) -> Array:
    """Magnify about the centre, by integrating the PSF over each new pixel.

    The cumulative sum is interpolated monotonically, which keeps the sum and the sign.
    """
    length = psf.shape[axis]
    edges = np.arange(length + 1) - length // 2 - 0.5
    cumulative = np.insert(np.cumsum(psf, axis), 0, 0, axis)
    radius = math.ceil(-edges[0] * zoom - 0.5)
    new_edges = (np.arange(-radius, radius + 2) - 0.5) / zoom
    integral = PchipInterpolator(edges, cumulative, axis)(new_edges.clip(edges[0], edges[-1]))
    return np.diff(integral, axis=axis)
