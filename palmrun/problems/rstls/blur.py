"""Blur kernels, and their structure. Entry (rows // 2, columns // 2) is a kernel's centre."""

import math

import numpy as np
import scipy.fft
import scipy.linalg
from scipy import ndimage, sparse

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.problems.rstls.settings import PAPER_SIZE, PAPER_WIDTH

SAME = 1e-12  # values this close, relative to the largest, differ only by rounding


def gaussian(size: int | None, width: float | None, room: int) -> Array:
    """Return a Gaussian of sum one: the paper's, or one that reaches three widths each way."""
    size = size or (PAPER_SIZE if width is None else 2 * math.ceil(3 * width) + 1)
    if size > room:
        raise InputError(
            f"A Gaussian of size {size} does not fit the image, whose shorter side is {room}. "
            "Lower problem.psf_size or problem.psf_width."
        )
    squares = np.square(np.arange(size) - (size - 1) / 2)
    line = np.exp(-(squares - squares.min()) / (width or PAPER_WIDTH) / (width or PAPER_WIDTH) / 2)
    return np.outer(line, line) / line.sum() ** 2


def checked(values: Array, shape: tuple[int, ...]) -> Array:
    """Return a user's kernel as a matrix of sum one, for an image of this shape."""
    kernel = np.atleast_2d(values)
    if kernel.ndim != 2 or kernel.dtype.kind not in "biuf" or kernel.size == 0:
        raise InputError(f"The kernel must be a matrix of real numbers, not shape {kernel.shape}.")
    kernel = kernel.astype(np.float64)
    if not (finite := np.isfinite(kernel)).all():
        row, column = np.unravel_index(np.argmin(finite), kernel.shape)
        raise InputError(
            f"The kernel has no finite number at row {row}, column {column}, counting from 0."
        )
    if kernel.shape[0] > shape[0] or kernel.shape[1] > shape[1]:
        raise InputError(
            f"The kernel is {kernel.shape[1]} wide and {kernel.shape[0]} high, which does not fit "
            f"the image, {shape[1]} wide and {shape[0]} high."
        )
    if not kernel.sum() > 1e-6 * np.abs(kernel).sum():
        raise InputError(f"A blur's kernel must have a sum above 0, not {kernel.sum():.3g}.")
    return kernel / kernel.sum()


def value_groups(values: Array, bins: int) -> Array:
    """Number the entries by their distinct values, from the lowest; a zero gets −1.

    If there are more than `bins` values, neighbours share a number, so that each bin holds about
    the same share of Σ|values|. A measured kernel's faint background then takes few bins.
    """
    flat, groups = np.ravel(values), np.full(values.size, -1)
    order = np.flatnonzero(flat)
    order = order[np.argsort(flat[order], kind="stable")]
    ranked = flat[order]
    distinct = np.cumsum(np.diff(ranked, prepend=ranked[:1]) > SAME * np.abs(flat).max(initial=0))
    if distinct.max(initial=0) >= bins:
        mass = np.bincount(distinct, np.abs(ranked))
        middles = (np.cumsum(mass) - mass / 2) / mass.sum()
        distinct = np.unique((middles * bins).astype(int), return_inverse=True)[1][distinct]
    groups[order] = distinct
    return groups.reshape(values.shape)


def structure(kernel: Array, groups: Array) -> Array:
    """Return the kernel restricted to each group, so that u is a relative correction."""
    return np.array([np.where(groups == i, kernel, 0) for i in range(groups.max() + 1)])


def sum_preserving(parts: Array) -> Array:
    """Return an orthonormal basis Q of the u that leave the kernel's sum as it is.

    With u = Qv, ‖u‖ = ‖v‖, so holding the sum is the same problem in v with no constraint.
    """
    return scipy.linalg.null_space(parts.sum(axis=(1, 2))[np.newaxis])


def matrix(kernel: Array, shape: tuple[int, ...]) -> sparse.csr_array:
    """Return the periodic blur as a matrix that acts on an image flattened by rows."""
    pixels = np.arange(shape[0] * shape[1]).reshape(shape)
    offsets = np.argwhere(kernel) - np.array(kernel.shape) // 2
    sources = np.array([np.roll(pixels, offset, (0, 1)).ravel() for offset in offsets], int)
    entries = np.repeat(kernel[kernel != 0], pixels.size)
    targets = np.tile(pixels.ravel(), len(offsets))
    return sparse.csr_array((entries, (targets, sources.ravel())), (pixels.size,) * 2)


def simulate(planes: Array, kernel: Array, periodic: bool) -> Array:
    """Blur each plane. If the scene is not periodic, it is mirrored beyond the frame."""
    return ndimage.convolve(planes, kernel[np.newaxis], mode="wrap" if periodic else "reflect")


def centred(kernels: Array) -> Array:
    """Pad a stack of kernels to odd sides, equal ones, about their centre."""
    reach = max(kernels.shape[1:]) // 2
    pads = [(reach - side // 2, reach - (side - 1) // 2) for side in kernels.shape[1:]]
    return np.pad(kernels, [(0, 0), *pads])
