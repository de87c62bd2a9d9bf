"""Kernels as they really come: on a background, centred on a corner, or off centre."""

import numpy as np
from scipy import ndimage

from palmrun.core.arrays import Array
from palmrun.problems.deblur.psf_update import offset_of, pruned, radius_of
from palmrun.warning_codes import Code, CodedWarning

SMALLEST = 7  # a smaller kernel has no border to tell a background from
MATTERS = 0.01  # of the kernel's sum


def without_background(psf: Array) -> tuple[Array, list[str]]:
    """Take off a level border, if a spot stands well out of it. A box has no such spot, and the
    border of a cut-off Gaussian is not level."""
    if min(psf.shape) < SMALLEST:
        return psf, []
    depth = ndimage.distance_transform_cdt(np.pad(np.ones(psf.shape), 1), "chessboard")[1:-1, 1:-1]
    border = psf[depth == 1]
    level = float(np.median(border))
    noise = 1.48 * float(np.median(np.abs(border - level)))
    is_dark = level - psf.min() > 3 * (psf.max() - level)
    spot = level - psf if is_dark else psf - level
    inner = float(np.median(psf[depth == 2])) - level
    is_level = (
        abs(inner) <= 0.6 * noise + 0.002 * spot.max() and abs(inner) <= 0.2 * abs(level) + noise
    )
    is_faint = abs(level) * psf.size + noise * psf.size**0.5 < MATTERS * np.abs(spot).sum()
    if is_faint or not is_level or spot.max() <= 10 * noise:
        return psf, []
    is_lit = ndimage.gaussian_filter(spot, 1 if noise else 0) > 0.8 * noise
    share = abs(level) / spot.max()
    note = f"the kernel's background, an offset of {share:.1%} of its peak, was subtracted"
    note += "; it was dark on light" * bool(is_dark)
    return pruned(np.maximum(spot, 0) * (is_lit | (spot > 5 * noise)), 0, 0.05), [
        CodedWarning(Code.PSF_BACKGROUND, note)
    ]


def from_corner(psf: Array) -> Array | None:
    """Return the kernel rolled to its middle, if it seems laid out for an FFT."""
    rolled = np.fft.fftshift(psf)
    is_wrapped = min(psf.shape) > 2 and 2 * radius_of(rolled) < radius_of(psf)
    return rolled if is_wrapped else None


def centred(psf: Array) -> tuple[Array, list[str]]:
    """Pad a kernel that would shift the picture by much of its own width."""
    offset = offset_of(psf)
    if np.hypot(*offset) <= max(1.5, 0.6 * radius_of(psf)):
        return psf, []
    down, across = shift = offset.round().astype(int)
    note = CodedWarning(
        Code.PSF_OFF_CENTRE,
        f"the kernel was off centre by {across} across and {down} down, and was recentred",
    )
    return np.pad(psf, [(max(-2 * n, 0), max(2 * n, 0)) for n in shift]), [note]
