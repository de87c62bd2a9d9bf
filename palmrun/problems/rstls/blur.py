"""Point spread functions (PSFs) and their structure matrices.

The centre of a PSF is its entry (rows // 2, columns // 2).
"""

import math

import numpy as np
import scipy.linalg
from scipy import ndimage, sparse

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.problems.rstls.settings import PAPER_PSF_SIZE, PAPER_PSF_WIDTH

ROUNDING_TOLERANCE = 1e-12  # values this close, relative to the largest, count as equal
MIN_RELATIVE_SUM = 1e-6  # of a PSF, relative to the sum of its absolute values


def gaussian_psf(size: int | None, width: float | None, max_size: int) -> Array:
    """Return a Gaussian PSF of sum one, whose standard deviation is `width`.

    By default it is the paper's. If only `width` is given, it extends three widths each way.
    """
    if not size:
        size = PAPER_PSF_SIZE if width is None else 2 * math.ceil(3 * width) + 1
    if size > max_size:
        raise InputError(
            f"A Gaussian of size {size} does not fit the image, whose shorter side is {max_size}. "
            "Lower problem.psf_size or problem.psf_width."
        )
    width = width or PAPER_PSF_WIDTH
    squares = np.square(np.arange(size) - (size - 1) / 2)
    profile = np.exp(-(squares - squares.min()) / width / width / 2)
    return np.outer(profile, profile) / profile.sum() ** 2


def validate_psf(values: Array, image_shape: tuple[int, ...] | None) -> Array:
    """Validate a user's PSF, and return it as a float64 matrix of sum one.

    It must fit in an image of `image_shape`, if that is given.
    """
    psf = np.atleast_2d(values)
    if psf.ndim == 3:
        raise InputError(
            f"The kernel must be a matrix, not shape {psf.shape}. 3-D deconvolution is not "
            "offered, so give the plane that is in focus."
        )
    if psf.ndim != 2 or psf.dtype.kind not in "biuf" or psf.size == 0:
        raise InputError(f"The kernel must be a matrix of real numbers, not shape {psf.shape}.")
    psf = psf.astype(np.float64)
    is_finite = np.isfinite(psf)
    if not is_finite.all():
        row, column = np.unravel_index(np.argmin(is_finite), psf.shape)
        raise InputError(
            f"The kernel has NaN or infinity at row {row}, column {column}, counting from 0. "
            "Every entry must be a finite number."
        )
    if image_shape and (psf.shape[0] > image_shape[0] or psf.shape[1] > image_shape[1]):
        raise InputError(
            f"The kernel is {psf.shape[1]} wide and {psf.shape[0]} high, which does not fit "
            f"the image, {image_shape[1]} wide and {image_shape[0]} high."
        )
    if not psf.sum() > MIN_RELATIVE_SUM * np.abs(psf).sum():
        raise InputError(f"A blur kernel must have a sum above 0, not {psf.sum():.3g}.")
    return psf / psf.sum()


def group_values(values: Array, bins: int) -> Array:
    """Label each entry by the rank of its value among the distinct values. A zero gets −1.

    If there are more than `bins` distinct values, neighbouring ones share a label, so that each
    bin holds about the same fraction of Σ|values|. The weak background of a measured PSF then takes
    few bins.
    """
    flat = np.ravel(values)
    order = np.flatnonzero(flat)
    order = order[np.argsort(flat[order], kind="stable")]
    ascending = flat[order]
    tolerance = ROUNDING_TOLERANCE * np.abs(flat).max(initial=0)
    labels = np.cumsum(np.diff(ascending, prepend=ascending[:1]) > tolerance)
    if labels.max(initial=0) >= bins:
        mass = np.bincount(labels, np.abs(ascending))
        midpoints = (np.cumsum(mass) - mass / 2) / mass.sum()
        _, bin_of_label = np.unique((midpoints * bins).astype(int), return_inverse=True)
        labels = bin_of_label[labels]
    groups = np.full(values.size, -1)
    groups[order] = labels
    return groups.reshape(values.shape)


def split_psf(psf: Array, groups: Array) -> Array:
    """Return the PSF restricted to each group. With these as the Aᵢ, u is a relative correction."""
    return np.array([np.where(groups == i, psf, 0) for i in range(groups.max() + 1)])


def sum_preserving_basis(structure: Array) -> Array:
    """Return an orthonormal basis Q of the vectors u that do not change the PSF's sum.

    With u = Qv, ‖u‖ = ‖v‖, so the constrained problem in u is the same problem in v, unconstrained.
    """
    return scipy.linalg.null_space(structure.sum(axis=(1, 2))[np.newaxis])


def convolution_matrix(psf: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the periodic blur as a matrix that acts on an image flattened by rows."""
    pixels = np.arange(shape[0] * shape[1]).reshape(shape)
    offsets = np.argwhere(psf) - np.array(psf.shape) // 2
    columns = np.array([np.roll(pixels, offset, (0, 1)).ravel() for offset in offsets], int)
    rows = np.tile(pixels.ravel(), len(offsets))
    entries = np.repeat(psf[psf != 0], pixels.size)
    return sparse.csr_array((entries, (rows, columns.ravel())), (pixels.size, pixels.size))


def blur_planes(planes: Array, psf: Array, periodic: bool) -> Array:
    """Blur each plane. Unless the image is periodic, it is mirrored beyond its borders."""
    return ndimage.convolve(planes, psf[np.newaxis], mode="wrap" if periodic else "reflect")


def pad_to_odd_square(psfs: Array) -> Array:
    """Pad a stack of PSFs about their centre, to a square with an odd side."""
    radius = max(psfs.shape[1:]) // 2
    padding = [(radius - side // 2, radius - (side - 1) // 2) for side in psfs.shape[1:]]
    return np.pad(psfs, [(0, 0), *padding])
