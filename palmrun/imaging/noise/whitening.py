"""The change of variables in which the noise has one level in every plane, and the way back."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.noise_model import NoiseModel

FAINTEST = 1e-4  # no axis is taken to have a smaller share of the largest variance
UNEVEN = 9.0  # from this ratio of variances, a joint model spends itself on the cleanest plane
SAMPLES = 100_000


@dataclass(frozen=True)
class Whitening:
    """Grey and colour stay one image. Other bands, and colour whose white noise is very uneven,
    become their principal components. Those are uncorrelated, and are denoised as grey images."""

    model: NoiseModel

    mixing: Array
    """The matrix that takes the bands, after any transform for photons, to the new planes."""

    sigma: float
    """The noise's level in each new plane."""

    is_joint: bool
    """Whether a patch holds all the planes."""

    @classmethod
    def of(cls, planes: Array, model: NoiseModel, *, keep_colour: bool = False) -> Self:
        """Find the change of variables for an image. With `keep_colour`, colour is never split."""
        variances = np.maximum(model.variances, FAINTEST * model.variances.max())
        is_even = model.is_blurred or variances.max() <= UNEVEN * variances.min()
        is_joint = len(planes) == 1 or (len(planes) == 3 and bool(is_even or keep_colour))
        mixing, variance = np.eye(len(planes)), variances[0]
        if np.ptp(variances):
            variance = variances.mean()
            mixing = model.axes.T * np.sqrt(variance / variances) @ model.axes
        whitening = cls(model, mixing, math.sqrt(variance), is_joint)
        if is_joint or not variance:
            return whitening
        if len(planes) == 3 and model.is_shared:  # its axes are brightness and colour already
            return dataclasses.replace(whitening, mixing=model.axes @ mixing)
        stride = math.ceil(math.sqrt(planes[0].size / SAMPLES))
        sample = whitening.forward(planes[:, ::stride, ::stride]).reshape(len(planes), -1)
        components = np.linalg.eigh(np.cov(sample))[1].T[::-1]
        return dataclasses.replace(whitening, mixing=components @ mixing)

    @property
    def parts(self) -> list[slice]:
        """The sets of planes that are denoised together."""
        count = len(self.mixing)
        return [slice(0, count)] if self.is_joint else [slice(i, i + 1) for i in range(count)]

    def forward(self, planes: Array) -> Array:
        """Return the new planes."""
        return _mixed(self.mixing, self._stabilised(planes))

    def remove(self, planes: Array, noise: Array) -> Array:
        """Return the image's `planes` less `noise`, which was found in the new ones."""
        result = self._stabilised(planes) - _mixed(np.linalg.inv(self.mixing), noise)
        for plane, photons in zip(result, self.model.photons, strict=False):
            plane[...] = photons.restored(plane)
        return result

    def autocovariance(self, part: slice) -> Array:
        """Return the noise's covariance in some new planes, as [down, across, plane, plane]."""
        shares = (self.mixing @ self.model.axes.T)[part]
        by_axis = np.array([each.autocovariance for each in self.model.spectra])
        covariance = np.einsum("ia,ja,ayx->yxij", shares, shares, by_axis, optimize=True)
        covariance[0, 0] += FAINTEST * self.sigma**2 * np.eye(len(shares))
        return covariance

    def _stabilised(self, planes: Array) -> Array:
        if not self.model.photons:
            return planes
        pairs = zip(self.model.photons, planes, strict=True)
        return np.array([each.stabilised(plane).astype(planes.dtype) for each, plane in pairs])


def _mixed(matrix: Array, planes: Array) -> Array:
    if np.array_equal(matrix, np.eye(len(matrix))):
        return planes
    return np.tensordot(matrix.astype(planes.dtype), planes, 1)
