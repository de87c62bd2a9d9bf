"""Conversions between an image in its original units and planes on the 0..1 scale."""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.imaging import channels, metrics
from palmrun.limits import require_memory_for_floats

MAX_OVERSHOOT = 1.5  # noise lifts a float image somewhat above its full scale


def planes_to_image(planes: Array) -> Array:
    """Return a view of shape (height, width) or (height, width, 3)."""
    return planes[0] if len(planes) == 1 else np.moveaxis(planes, 0, 2)


def image_to_planes(image: Array) -> Array:
    """Return a view of shape (channels, height, width)."""
    return np.moveaxis(np.atleast_3d(image), 2, 0)


class Photo:
    """A validated image, with its `pixels` and the `scale` that maps them to 0..1."""

    def __init__(self, pixels: Array) -> None:
        channels.check_image(pixels)
        if min(pixels.shape[:2]) < 2:
            raise InputError(f"An image needs two rows and two columns, not shape {pixels.shape}.")
        self.pixels = pixels
        self.scale = metrics.full_scale(pixels, MAX_OVERSHOOT)

    def to_planes(self) -> Array:
        """Return the planes on the 0..1 scale, after checking the memory to deblur them."""
        planes = channels.distinct_planes(self.pixels)
        self.check_memory(len(planes))
        return np.divide(planes, self.scale, dtype=float, order="C")

    def check_memory(self, plane_count: int, extra_per_pixel: int = 0, remedy: str = "") -> None:
        """Refuse the photo if deblurring it would exceed the memory limit."""
        numbers_per_pixel = 15 + 5 * plane_count + extra_per_pixel
        require_memory_for_floats(
            numbers_per_pixel * math.prod(self.pixels.shape[:2]), "Deblurring", remedy
        )

    def scale_sigma(self, sigma: float | None) -> float | None:
        """Convert a noise level, if there is one, from the photo's units to the 0..1 scale."""
        return None if sigma is None else sigma / self.scale

    def to_image(self, z: Array, *, clip: bool = True) -> Array:
        """Return z in the photo's shape and units, with alpha. `clip` is to its type's range."""
        image = self.pixels.astype(np.result_type(self.pixels, np.float32))
        limits = channels.value_limits(self.pixels) if clip else (-math.inf, math.inf)
        channels.select_colour_bands(image)[...] = np.clip(self.scale * np.atleast_3d(z), *limits)
        return image
