"""A periodic blur in each of the three forms, with the way back to an image."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.imaging.fourier import blur_symbol
from palmrun.jit.threads import thread_count
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.diagonal import Diagonal, as_numbers, as_parts
from palmrun.problems.rstls.operators import Operators

LAPLACIAN = np.array([[0.0, -1, 0], [-1, 4, -1], [0, -1, 0]])  # DᵀD for the gradient D


@dataclass(frozen=True)
class Form:
    """A problem whose first block has the same norms and distances as the z that it stands for."""

    name: str
    problem: Operators | Diagonal
    start: Array

    to_z: Callable[[Array], Array]


class ImageSpectrum:
    """Periodic planes, of shape (channels, height, width), on the half-spectrum of `rfft2`."""

    def __init__(self, planes: Array, prior: str) -> None:
        self.planes, self.shape, self.prior = planes, planes.shape[1:], prior
        self.values = self.transform(planes)
        # Most columns also stand for their mirror images.
        self.counts = np.where(2 * np.arange(self.values.shape[2]) % self.shape[1], 2.0, 1.0)
        self.power = self.counts * sum(np.abs(plane) ** 2 for plane in self.values)

    @functools.cached_property
    def roughness(self) -> Array:
        """The eigenvalues of DᵀD."""
        if self.prior == "identity":
            return np.ones(self.power.shape)
        down = scipy.fft.fftfreq(self.shape[0])
        across = scipy.fft.rfftfreq(self.shape[1])
        return 4 * np.add.outer(np.sin(np.pi * down) ** 2, np.sin(np.pi * across) ** 2)

    def transform(self, planes: Array) -> Array:
        return scipy.fft.rfft2(planes, norm="ortho", workers=thread_count())

    def restore(self, values: Array) -> Array:
        return _restored(values, self.shape)


def _restored(values: Array, shape: tuple[int, ...]) -> Array:
    return scipy.fft.irfft2(values, shape, norm="ortho", workers=thread_count())


def build(
    name: str, b: ImageSpectrum, kernels: Array, ridge: float, kappa: float, start: Array | None
) -> Form:
    """Return the named form, or the quickest that applies. `kernels` holds A_obs, then each Aᵢ."""
    square = blur.centred(kernels)
    is_even = _same(square, square[:, ::-1, ::-1])
    if name == "reduced" and not (is_even and start is None):
        raise InputError(
            "problem.form=reduced needs a kernel that a half turn leaves as it is, and the start "
            "z = b. Use problem.form=auto."
        )
    if name == "operator":
        return _operator_form(b, kernels, ridge, kappa, b.planes if start is None else start)
    if start is not None:
        return _coefficient_form(b, kernels, ridge, kappa, start)
    if is_even and name != "fourier":
        return _gain_form("reduced", b, kernels, ridge, kappa, _representatives(square, b.shape))
    return _gain_form("fourier", b, kernels, ridge, kappa, None)


def _same(kernels: Array, others: Array) -> bool:
    return bool(np.abs(kernels - others).max() <= blur.SAME * np.abs(kernels).max())


def _representatives(square: Array, shape: tuple[int, ...]) -> Array:
    """Map each frequency to one that the symmetry of even kernels gives the same symbols."""
    rows, columns = np.indices((shape[0], shape[1] // 2 + 1), sparse=True)
    if _same(square, square[:, ::-1]):
        rows = np.minimum(rows, shape[0] - rows)
        if shape[0] == shape[1] and _same(square, square.swapaxes(1, 2)):
            rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    return np.ravel(rows * (shape[1] // 2 + 1) + columns)


def _symbols(kernels: Array, shape: tuple[int, ...], kept: Array | slice, parts: int) -> Array:
    return np.array([as_parts(blur_symbol(each, shape).ravel()[kept], parts) for each in kernels])


def _gain_form(
    name: str, b: ImageSpectrum, kernels: Array, ridge: float, kappa: float, like: Array | None
) -> Form:
    """From z = b, every iterate is a gain times b̂, which channels and equal symbols share.

    With y² the energy of b in such a group, the block is x = gain·y. Even kernels have real gains.
    """
    kept: Array | slice = slice(None)
    group, power, parts = kept, b.power.ravel(), 2
    if like is not None:
        is_kept = like == np.arange(like.size)
        kept = np.flatnonzero(is_kept)
        group = (np.cumsum(is_kept) - 1)[like]
        power, parts = np.bincount(group, power), 1
    length = np.sqrt(power)
    y = as_parts(length[np.newaxis], parts)
    symbols = _symbols(kernels, b.shape, kept, parts)
    values, shape = b.values, b.shape  # the rest of b need not outlive this call

    def to_z(x: Array) -> Array:
        gain = (as_numbers(x)[0] / np.where(length > 0, length, 1))[group].reshape(values.shape[1:])
        z = np.empty((len(values), *shape))
        for plane, spectrum in zip(z, values, strict=True):
            plane[...] = _restored(gain * spectrum, shape)
        return z

    return Form(name, Diagonal(symbols, y, ridge * b.roughness.ravel()[kept], kappa), y, to_z)


def _coefficient_form(
    b: ImageSpectrum, kernels: Array, ridge: float, kappa: float, start: Array
) -> Form:
    root = np.sqrt(b.counts)
    y, x = (as_parts((root * v).reshape(len(v), -1), 2) for v in (b.values, b.transform(start)))
    symbols = _symbols(kernels, b.shape, slice(None), 2)
    problem = Diagonal(symbols, y, ridge * b.roughness.ravel(), kappa)
    return Form(
        "fourier", problem, x, lambda x: b.restore(as_numbers(x).reshape(b.values.shape) / root)
    )


def _operator_form(
    b: ImageSpectrum, kernels: Array, ridge: float, kappa: float, start: Array
) -> Form:
    observed, *structure = (blur.matrix(kernel, b.shape) for kernel in kernels)
    roughness: sparse.csr_array | None = None
    if b.prior == "gradient":
        roughness = blur.matrix(LAPLACIAN, b.shape)
    columns, x = (planes.reshape(len(planes), -1).T for planes in (b.planes, start))
    problem = Operators(observed, structure, columns, ridge, kappa, roughness)
    return Form("operator", problem, x, lambda x: x.T.reshape(b.planes.shape))
