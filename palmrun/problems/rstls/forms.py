"""The operator, Fourier and reduced forms of a periodic blur, and their conversion to an image."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.imaging.fourier import blur_symbol, forward_fft, inverse_fft, laplacian_symbol
from palmrun.problems.rstls import blur
from palmrun.problems.rstls.diagonal import DiagonalProblem, join_complex, split_complex
from palmrun.problems.rstls.operators import OperatorProblem

LAPLACIAN = np.array([[0.0, -1, 0], [-1, 4, -1], [0, -1, 0]])  # DᵀD for the gradient D


@dataclass(frozen=True)
class BlurForm:
    """The problem in coordinates that preserve the norms of z and the distances between them."""

    name: str
    problem: OperatorProblem | DiagonalProblem
    start: Array

    to_z: Callable[[Array], Array]
    """Converts the first block to planes."""


class ImageSpectrum:
    """Periodic planes, of shape (channels, height, width), and their orthonormal half-spectrum.

    Attributes
    ----------
    values : array
        The half-spectrum of each plane.
    counts : array
        The number of columns of the full spectrum that each column represents, 1 or 2.
    power : array
        The energy at each frequency, summed over the channels and weighted by `counts`.
    """

    def __init__(self, planes: Array, prior: str) -> None:
        self.planes = planes
        self.shape = planes.shape[1:]
        self.prior = prior
        self.values = forward_fft(planes, norm="ortho")
        self.counts = np.where(2 * np.arange(self.values.shape[2]) % self.shape[1], 2.0, 1.0)
        self.power = self.counts * sum(np.abs(plane) ** 2 for plane in self.values)

    @functools.cached_property
    def roughness(self) -> Array:
        """The eigenvalues of DᵀD."""
        if self.prior == "identity":
            return np.ones(self.power.shape)
        return laplacian_symbol(self.shape)


def build_form(
    name: str, b: ImageSpectrum, psfs: Array, ridge: float, kappa: float, start: Array | None
) -> BlurForm:
    """Return the named form, or the fastest that applies. `psfs` holds A_obs, then each Aᵢ."""
    square_psfs = blur.pad_to_odd_square(psfs)
    is_even = _are_equal(square_psfs, square_psfs[:, ::-1, ::-1])
    if name == "reduced" and not (is_even and start is None):
        raise InputError(
            "problem.form=reduced needs a blur kernel that is symmetric under a rotation by 180 "
            "degrees, and the start z = b. Use problem.form=auto."
        )
    if name == "operator":
        return _build_operator_form(b, psfs, ridge, kappa, b.planes if start is None else start)
    if start is not None:
        return _build_coefficient_form(b, psfs, ridge, kappa, start)
    if is_even and name != "fourier":
        representatives = _find_representatives(square_psfs, b.shape)
        return _build_gain_form("reduced", b, psfs, ridge, kappa, representatives)
    return _build_gain_form("fourier", b, psfs, ridge, kappa, None)


def _are_equal(psfs: Array, others: Array) -> bool:
    return bool(np.abs(psfs - others).max() <= blur.ROUNDING_TOLERANCE * np.abs(psfs).max())


def _find_representatives(square_psfs: Array, shape: tuple[int, ...]) -> Array:
    """Map each frequency to the flat index of one at which, by symmetry, the symbols are equal."""
    half_width = shape[1] // 2 + 1
    rows, columns = np.indices((shape[0], half_width), sparse=True)
    if _are_equal(square_psfs, square_psfs[:, ::-1]):
        rows = np.minimum(rows, shape[0] - rows)
        if shape[0] == shape[1] and _are_equal(square_psfs, square_psfs.swapaxes(1, 2)):
            rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    return np.ravel(rows * half_width + columns)


def _stack_symbols(psfs: Array, shape: tuple[int, ...], kept: Array | slice, parts: int) -> Array:
    return np.array([split_complex(blur_symbol(psf, shape).ravel()[kept], parts) for psf in psfs])


def _build_gain_form(
    name: str,
    b: ImageSpectrum,
    psfs: Array,
    ridge: float,
    kappa: float,
    representatives: Array | None,
) -> BlurForm:
    """Return the form for the start z = b, from which every iterate is a gain times b̂.

    The channels share each gain, and so do frequencies with equal symbols. With y² the energy of b
    in such a group, the block is x = gain·y. Even PSFs have real gains.
    """
    kept: Array | slice = slice(None)
    groups: Array | slice = slice(None)
    power = b.power.ravel()
    parts = 2
    if representatives is not None:
        is_kept = representatives == np.arange(representatives.size)
        kept = np.flatnonzero(is_kept)
        groups = (np.cumsum(is_kept) - 1)[representatives]
        power = np.bincount(groups, power)
        parts = 1
    amplitude = np.sqrt(power)
    y = split_complex(amplitude[np.newaxis], parts)
    symbols = _stack_symbols(psfs, b.shape, kept, parts)
    # `to_z` refers to these and not to b, so that the rest of b can be freed.
    spectra = b.values
    shape = b.shape

    def to_z(x: Array) -> Array:
        gains = join_complex(x)[0] / np.where(amplitude > 0, amplitude, 1)
        gains = gains[groups].reshape(spectra.shape[1:])
        z = np.empty((len(spectra), *shape))
        for plane, spectrum in zip(z, spectra, strict=True):
            plane[...] = inverse_fft(gains * spectrum, shape, norm="ortho")
        return z

    problem = DiagonalProblem(symbols, y, ridge * b.roughness.ravel()[kept], kappa)
    return BlurForm(name, problem, y, to_z)


def _build_coefficient_form(
    b: ImageSpectrum, psfs: Array, ridge: float, kappa: float, start: Array
) -> BlurForm:
    """Return the form for any start, whose block holds every Fourier coefficient of z."""
    scales = np.sqrt(b.counts)

    def to_block(spectra: Array) -> Array:
        return split_complex((scales * spectra).reshape(len(spectra), -1), 2)

    def to_z(x: Array) -> Array:
        return inverse_fft(join_complex(x).reshape(b.values.shape) / scales, b.shape, norm="ortho")

    symbols = _stack_symbols(psfs, b.shape, slice(None), 2)
    problem = DiagonalProblem(symbols, to_block(b.values), ridge * b.roughness.ravel(), kappa)
    return BlurForm("fourier", problem, to_block(forward_fft(start, norm="ortho")), to_z)


def _build_operator_form(
    b: ImageSpectrum, psfs: Array, ridge: float, kappa: float, start: Array
) -> BlurForm:
    """Return the form with sparse matrices, whose block has one column for each plane."""

    def to_block(planes: Array) -> Array:
        return planes.reshape(len(planes), -1).T

    observed, *structure = (blur.convolution_matrix(psf, b.shape) for psf in psfs)
    roughness: sparse.csr_array | None = None
    if b.prior == "gradient":
        roughness = blur.convolution_matrix(LAPLACIAN, b.shape)
    problem = OperatorProblem(observed, structure, to_block(b.planes), ridge, kappa, roughness)
    return BlurForm("operator", problem, to_block(start), lambda x: x.T.reshape(b.planes.shape))
