"""What can be measured of a blurred photo before its kernel is known."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.imaging.noise.white_noise import estimate_sigma
from palmrun.problems.deblur import artefacts, blind

MODEL_ERROR = 1.6 / 255  # no real blur is one convolution; of a photo's range
EXACT = 6  # but it is at most so many times the noise, since a photo with none is a simulation
ROUNDING = 3e-4  # with less noise than this, float32's own errors would be amplified


@dataclass
class Observation:
    """Planes on the 0..1 scale, and the level of their noise if the user has given it."""

    planes: Array
    given_sigma: float | None

    @functools.cached_property
    def clipped(self) -> Array:
        return artefacts.clipped_in(self.planes)

    @functools.cached_property
    def jpeg(self) -> float:
        return artefacts.jpeg_noise(self.planes)

    @functools.cached_property
    def sigma(self) -> float:
        return self.given_sigma or estimate_sigma(self.planes)

    @functools.cached_property
    def span(self) -> float:
        """The photo's range, so that a dim one is treated as a bright one is."""
        low, high = np.percentile(self.planes[:, ::3, ::3], [0.1, 99.9])
        return min(1.25 * float(high - low), 1.0) or 1.0

    def noise(self, sigma: float) -> float:
        """Return the level of all that a blur misses, as a share of the photo's range."""
        own = math.hypot(sigma, self.jpeg) / self.span
        # The light that is guessed above the clipping is never exact.
        error = MODEL_ERROR if self.clipped.any() else min(MODEL_ERROR, EXACT * own)
        return math.hypot(own, error, ROUNDING)

    def view(self, size: int) -> blind.View:
        """Return the part on which a kernel of this side is found or checked."""
        return blind.view_of(self.planes, self.clipped, math.hypot(self.sigma, self.jpeg / 2), size)
