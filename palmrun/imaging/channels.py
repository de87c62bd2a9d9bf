"""Which channels of an image are restored, and the range of their values."""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError


def check_image(image: Array) -> None:
    """Refuse an array that is not a grey or RGB image, with or without alpha, of finite numbers."""
    if image.ndim not in (2, 3) or image.size == 0 or (image.ndim == 3 and image.shape[2] > 4):
        raise InputError(
            f"An image has shape (height, width) or (height, width, 1 to 4), not {image.shape}."
        )
    require_real(image)
    require_finite(image)


def require_real(image: Array) -> None:
    """Refuse an image that does not hold real numbers."""
    if image.dtype.kind not in "iuf":
        raise InputError(f"An image must hold integers or floats, not {image.dtype}.")


def require_finite(image: Array, advice: str = "") -> None:
    """Refuse an image with an infinity or a NaN, and say where it is."""
    if not (finite := np.isfinite(image)).all():
        place = np.unravel_index(np.argmin(finite), image.shape)
        raise InputError(
            f"There is {image[place]} at row {place[0]}, column {place[1]}, counting from 0. "
            f"Every pixel must be a finite number. {advice}".rstrip()
        )


def colours(image: Array, bands: list[int] | None = None) -> Array:
    """Return these bands on the last axis. Without them, a view of the 1 or 3 before any alpha."""
    image = np.atleast_3d(image)
    if bands is None:
        return image[..., : 3 if image.shape[2] >= 3 else 1]
    return image if len(bands) == image.shape[2] else image[..., bands]


def distinct_planes(image: Array) -> Array:
    """Return a view of shape (1 or 3, height, width). Grey saved as RGB counts as grey."""
    planes = np.moveaxis(colours(image), 2, 0)
    return planes[:1] if (planes[1:] == planes[0]).all() else planes


def value_limits(image: Array) -> tuple[float, float]:
    """Return the range that the image's type can hold; floats are not limited."""
    if image.dtype.kind == "f":
        return -math.inf, math.inf
    return np.iinfo(image.dtype).min, np.iinfo(image.dtype).max
