"""The properties of a blurred photo that can be measured before its PSF is known."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.problems.deblur import artefacts
from palmrun.problems.deblur.region import REGION_SIDE, GreyRegion, select_edge_region

# The error of the blur model, as a fraction of the photo's range: no real blur is one convolution.
MODEL_ERROR = 1.6 / 255
# Relative to the noise, since a photo without noise must be a simulation.
MAX_MODEL_ERROR_RATIO = 6
MIN_NOISE = 3e-4  # with less, float32 rounding errors would be amplified

# The photo's range is RANGE_FACTOR times the distance between two percentiles of a subsample.
RANGE_PERCENTILES = 0.1, 99.9
RANGE_FACTOR = 1.25
RANGE_STRIDE = 3

REGION_JPEG_WEIGHT = 0.5  # the fraction of the JPEG noise that counts when a PSF is estimated


@dataclass
class Observation:
    """Planes on the 0..1 scale, and their noise level if the user has given it."""

    planes: Array
    given_sigma: float | None

    @functools.cached_property
    def clipped(self) -> Array:
        return artefacts.find_clipped(self.planes)

    @functools.cached_property
    def jpeg_noise(self) -> float:
        return artefacts.estimate_jpeg_noise(self.planes)

    @functools.cached_property
    def sigma(self) -> float:
        return self.given_sigma or estimate_sigma(self.planes)

    @functools.cached_property
    def value_range(self) -> float:
        """The photo's range. Dividing by it makes a dim photo behave like a bright one."""
        sample = self.planes[:, ::RANGE_STRIDE, ::RANGE_STRIDE]
        low, high = np.percentile(sample, RANGE_PERCENTILES)
        return min(RANGE_FACTOR * float(high - low), 1.0) or 1.0

    def total_noise(self, sigma: float) -> float:
        """Combine noise, JPEG artefacts and model error, as a fraction of the photo's range."""
        noise = math.hypot(sigma, self.jpeg_noise) / self.value_range
        if self.clipped.any():  # the intensity that is estimated above the clipping is never exact
            model_error = MODEL_ERROR
        else:
            model_error = min(MODEL_ERROR, MAX_MODEL_ERROR_RATIO * noise)
        return math.hypot(noise, model_error, MIN_NOISE)

    def select_region(self, psf_size: int, side: int = REGION_SIDE) -> GreyRegion:
        """Return the region on which a PSF of this side is estimated or checked."""
        noise = math.hypot(self.sigma, REGION_JPEG_WEIGHT * self.jpeg_noise)
        return select_edge_region(self.planes, self.clipped, noise, psf_size, side)
