"""A decoded image, and the pixel operations that all formats share."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError

ORIENTATION_TAG = 274
TRANSPOSED_ORIENTATIONS = (5, 6, 7, 8)  # the EXIF orientations that swap rows and columns
CHANNEL_LAYOUTS = ("grey", "grey with alpha", "RGB", "RGB with alpha")
VALUES_PER_STRIP = 2**16


@dataclass(frozen=True)
class DecodedImage:
    """An upright image of shape (height, width) or (height, width, channels), with its metadata."""

    pixels: Array
    sha256: str = ""
    colour_profile: bytes | None = None

    tiff_tags: dict[str, Any] = field(default_factory=dict)
    """What PNG cannot represent: premultiplied alpha, a data band, or floats with 0 as white."""

    png_chunks: dict[bytes, bytes] = field(default_factory=dict)
    """The pixel size and the colour space, by PNG chunk name."""

    missing: tuple[float, ...] = ()
    """The values that the file declares to mean "no data"."""

    mask: Array | None = None
    """Of shape (height, width), and true where the file's mask hides the pixel."""

    def __str__(self) -> str:
        height, width, channels = np.atleast_3d(self.pixels).shape
        return f"{width}x{height} {CHANNEL_LAYOUTS[channels - 1]}, {self.pixels.dtype}"

    def require_no_missing_pixels(self, path: Path) -> None:
        """Raise InputError if the file's mask or no-data value hides any pixel."""
        require_no_missing_pixels(path, self.pixels, self.missing, self.mask)


def require_no_missing_pixels(
    path: Path, pixels: Array, missing: tuple[float, ...], mask: Array | None
) -> None:
    """Raise InputError if a mask or one of the no-data values hides any pixel of an image."""
    masks: dict[str, Any] = {"its mask": mask}
    for value in missing:
        matches = np.isnan(pixels) if np.isnan(value) else np.isin(pixels, value)
        cause = f"its no-data value, {value:g},"
        masks[cause] = matches.any(axis=2) if matches.ndim > 2 else matches
    for cause, hidden in masks.items():
        if hidden is not None and hidden.any():
            raise InputError(
                f"In '{path}', {cause} hides {hidden.sum()} pixel(s), and only problem=denoise "
                "supports missing pixels. Inpainting is not offered, so crop them off or fill them "
                "in first."
            )


def select_page_index(page: str | int | None, count: int) -> int:
    """Return the index of the page that `dataset.key` selects out of `count`."""
    if page is None and count == 1:
        return 0
    if str(page).isdecimal() and int(str(page)) < count:
        return int(str(page))
    raise ValueError(f"it holds {count} image(s). Choose one with dataset.key=0 to {count - 1}.")


def to_greyscale(pixels: Array) -> Array:
    """Return the mean of the colour channels, ignoring alpha."""
    if pixels.ndim < 3:
        return pixels
    colour_channels = 3 if pixels.shape[2] > 2 else 1
    return pixels[..., :colour_channels].mean(axis=2)


def apply_orientation(pixels: Array, orientation: int | None) -> Array:
    """Apply an EXIF orientation."""
    if orientation in TRANSPOSED_ORIENTATIONS:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def undo_orientation(pixels: Array, orientation: int) -> Array:
    """Undo `apply_orientation`. Every orientation but the two 90° rotations is its own inverse."""
    return apply_orientation(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def to_native_order(pixels: Array) -> Array:
    """Return the pixels in C order and in the machine's byte order."""
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


def round_and_clip(values: Array, dtype: np.dtype[np.generic]) -> Array:
    """Round and clip floats to a dtype, so that nothing wraps around or overflows."""
    if dtype.kind == "f":
        low = float(np.finfo(dtype.name).min)
        high = float(np.finfo(dtype.name).max)
    else:
        low = np.iinfo(dtype.name).min
        # The largest 64-bit integers round up as floats, so the bound is the float just below.
        high = np.floor(np.nextafter(np.iinfo(dtype.name).max + 1.0, 0))
    result = np.empty(values.shape, dtype)
    for rows in split_into_strips(values):
        strip = values[rows].astype(float).clip(low, high)
        result[rows] = strip if dtype.kind == "f" else np.rint(strip)
    return result


def split_into_strips(pixels: Array) -> list[slice]:
    """Return slices of rows that are small enough for temporary copies to use little memory."""
    step = max(1, VALUES_PER_STRIP // pixels[0].size)
    return [slice(top, top + step) for top in range(0, len(pixels), step)]
