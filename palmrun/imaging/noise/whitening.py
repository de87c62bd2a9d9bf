"""The transform that gives the noise the same level in every plane, and its inverse."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.noise_model import NoiseModel

MIN_VARIANCE_FRACTION = 1e-4  # a floor on each axis's variance, relative to the largest
MAX_JOINT_VARIANCE_RATIO = 9.0  # above this, the cleanest plane would dominate a joint model
PCA_SAMPLES = 100_000  # the approximate number of pixels that give the principal components


@dataclass(frozen=True)
class Whitening:
    """A transform from an image's bands to whitened planes.

    Grey and colour images are denoised jointly. Other numbers of bands, and colour whose white
    noise is very uneven, are transformed to their principal components. Those are uncorrelated,
    and are denoised as grey images.
    """

    model: NoiseModel

    mixing: Array
    """The matrix that maps the bands, after any Anscombe transform, to the whitened planes."""

    sigma: float
    """The noise's level in each whitened plane."""

    is_joint: bool
    """Whether a patch spans all the planes."""

    @classmethod
    def fit(cls, planes: Array, model: NoiseModel, *, keep_colour: bool = False) -> Self:
        """Compute the transform for an image. With `keep_colour`, colour is never split."""
        variances = np.maximum(model.variances, MIN_VARIANCE_FRACTION * model.variances.max())
        is_even = model.is_blurred or variances.max() <= MAX_JOINT_VARIANCE_RATIO * variances.min()
        is_joint = len(planes) == 1 or (len(planes) == 3 and bool(is_even or keep_colour))
        mixing = np.eye(len(planes))
        variance = variances[0]
        if np.ptp(variances):
            variance = variances.mean()
            mixing = model.axes.T * np.sqrt(variance / variances) @ model.axes
        whitening = cls(model, mixing, math.sqrt(variance), is_joint)
        if is_joint or not variance:
            return whitening
        if len(planes) == 3 and model.has_correlated_bands:
            # The noise axes are already luminance and chrominance.
            return dataclasses.replace(whitening, mixing=model.axes @ mixing)
        stride = math.ceil(math.sqrt(planes[0].size / PCA_SAMPLES))
        sample = whitening.transform(planes[:, ::stride, ::stride]).reshape(len(planes), -1)
        components = np.linalg.eigh(np.cov(sample))[1].T[::-1]
        return dataclasses.replace(whitening, mixing=components @ mixing)

    @property
    def plane_sets(self) -> list[slice]:
        """The sets of planes that are denoised together."""
        count = len(self.mixing)
        return [slice(0, count)] if self.is_joint else [slice(i, i + 1) for i in range(count)]

    def transform(self, planes: Array) -> Array:
        """Return the whitened planes."""
        return _mix_planes(self.mixing, self._stabilise_variance(planes))

    def subtract_noise(self, planes: Array, noise: Array) -> Array:
        """Return the image's `planes` minus `noise`, which is given in the whitened planes."""
        result = self._stabilise_variance(planes) - _mix_planes(np.linalg.inv(self.mixing), noise)
        for plane, photons in zip(result, self.model.photons, strict=False):
            plane[...] = photons.inverse_transform(plane)
        return result

    def autocovariance(self, plane_set: slice) -> Array:
        """Return the noise's covariance in some whitened planes, as [row, column, plane, plane]."""
        loadings = (self.mixing @ self.model.axes.T)[plane_set]
        by_axis = np.array([spectrum.autocovariance for spectrum in self.model.spectra])
        covariance = np.einsum("ia,ja,ayx->yxij", loadings, loadings, by_axis, optimize=True)
        covariance[0, 0] += MIN_VARIANCE_FRACTION * self.sigma**2 * np.eye(len(loadings))
        return covariance

    def _stabilise_variance(self, planes: Array) -> Array:
        if not self.model.photons:
            return planes
        pairs = zip(self.model.photons, planes, strict=True)
        return np.array([band.transform(plane).astype(planes.dtype) for band, plane in pairs])


def _mix_planes(matrix: Array, planes: Array) -> Array:
    if np.array_equal(matrix, np.eye(len(matrix))):
        return planes
    return np.tensordot(matrix.astype(planes.dtype), planes, 1)
