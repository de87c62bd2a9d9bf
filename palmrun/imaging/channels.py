"""Validation of an image, selection of its channels, and the range of their values."""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError


def check_image(image: Array, *, max_bands: int | None = 4, advice: str = "") -> None:
    """Raise `InputError` unless the array is an image of finite real numbers.

    Parameters
    ----------
    image : array
        Masked values need not be finite.
    max_bands : int or None, default=4
        The default allows grey or RGB, with or without alpha. None allows any number of bands.
    advice : str, default=""
        Appended to the message about a value that is not finite.
    """
    has_too_many_bands = max_bands is not None and image.ndim == 3 and image.shape[2] > max_bands
    if image.ndim not in (2, 3) or image.size == 0 or has_too_many_bands:
        bands = "bands" if max_bands is None else f"1 to {max_bands}"
        raise InputError(
            f"An image has shape (height, width) or (height, width, {bands}), not {image.shape}."
        )
    if image.dtype.kind not in "iuf":
        raise InputError(f"An image must hold integers or floats, not {image.dtype}.")
    is_finite = np.isfinite(np.ma.filled(image, 0))
    if not is_finite.all():
        index = np.unravel_index(np.argmin(is_finite), image.shape)
        raise InputError(
            f"There is {image[index]} at row {index[0]}, column {index[1]}, counting from 0. "
            f"Every pixel must be a finite number. {advice}".rstrip()
        )


def select_colour_bands(image: Array, bands: list[int] | None = None) -> Array:
    """Return `bands` on the last axis. The default is a view of the grey or RGB, without alpha."""
    image = np.atleast_3d(image)
    if bands is None:
        return image[..., : 3 if image.shape[2] >= 3 else 1]
    return image if len(bands) == image.shape[2] else image[..., bands]


def distinct_planes(image: Array) -> Array:
    """Return a view of shape (1 or 3, height, width). Grey saved as RGB counts as grey."""
    planes = np.moveaxis(select_colour_bands(image), 2, 0)
    return planes[:1] if (planes[1:] == planes[0]).all() else planes


def value_limits(image: Array) -> tuple[float, float]:
    """Return the range that the image's type can hold; floats are not limited."""
    if image.dtype.kind == "f":
        return -math.inf, math.inf
    return np.iinfo(image.dtype).min, np.iinfo(image.dtype).max
