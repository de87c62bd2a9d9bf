"""One decoded picture, and what every format needs done to its pixels."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError

ORIENTATION_TAG = 274
SIDEWAYS = (5, 6, 7, 8)
LAYOUTS = ("grey", "grey with alpha", "RGB", "RGB with alpha")
CAST_AT_ONCE = 2**16


@dataclass(frozen=True)
class Picture:
    """An upright image of shape (height, width) or (height, width, channels), and its origin."""

    pixels: Array
    sha256: str = ""
    colour_profile: bytes | None = None

    tiff_tags: dict[str, Any] = field(default_factory=dict)
    """Meanings that PNG cannot carry: premultiplied alpha, a data band, floats with 0 as white."""

    png_chunks: dict[bytes, bytes] = field(default_factory=dict)
    """The pixel size and the colour space, by the names of PNG's chunks."""

    missing: tuple[float, ...] = ()
    """The values that the file declares to mean "no data"."""

    mask: Array | None = None
    """Of shape (height, width), and true where the file's own mask hides the pixel."""

    def __str__(self) -> str:
        height, width, count = np.atleast_3d(self.pixels).shape
        return f"{width}x{height} {LAYOUTS[count - 1]}, {self.pixels.dtype}"

    def require_whole(self, path: Path) -> None:
        """Refuse a picture in which the file's mask or no-data value hides any pixel."""
        hidden: dict[str, Any] = {"its mask": self.mask}
        for value in self.missing:
            found = np.isnan(self.pixels) if np.isnan(value) else np.isin(self.pixels, value)
            hidden[f"its no-data value, {value:g},"] = (
                found.any(axis=2) if found.ndim > 2 else found
            )
        for cause, where in hidden.items():
            if where is not None and where.any():
                raise InputError(
                    f"In '{path}', {cause} hides {where.sum()} pixel(s), and only problem=denoise "
                    "can leave pixels out. Crop them off, or fill them in."
                )


def page_index(page: str | int | None, count: int) -> int:
    """Return the page that `dataset.key` picks out of `count`."""
    if page is None and count == 1:
        return 0
    if str(page).isdecimal() and int(str(page)) < count:
        return int(str(page))
    raise ValueError(f"it holds {count} image(s). Pick one with dataset.key=0 to {count - 1}.")


def upright(pixels: Array, orientation: int | None) -> Array:
    """Apply an EXIF orientation."""
    if orientation in SIDEWAYS:
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def as_stored(pixels: Array, orientation: int) -> Array:
    """Undo `upright`. Every orientation but the two quarter turns is its own inverse."""
    return upright(pixels, {6: 8, 8: 6}.get(orientation, orientation))


def native(pixels: Array) -> Array:
    """Return the pixels in C order and in the machine's byte order."""
    return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))


def cast(values: Array, dtype: np.dtype[np.generic]) -> Array:
    """Round and clip floats into a type, so that nothing wraps around or overflows."""
    if dtype.kind == "f":
        low, high = float(np.finfo(dtype.name).min), float(np.finfo(dtype.name).max)
    else:
        # The largest 64-bit integers round up as floats, so the bound is the float just below.
        low, high = (
            np.iinfo(dtype.name).min,
            np.floor(np.nextafter(np.iinfo(dtype.name).max + 1.0, 0)),
        )
    result = np.empty(values.shape, dtype)
    for rows in strips(values):
        part = values[rows].astype(float).clip(low, high)
        result[rows] = part if dtype.kind == "f" else np.rint(part)
    return result


def strips(pixels: Array) -> list[slice]:
    """Return runs of rows that are small enough for their copies not to matter."""
    step = max(1, CAST_AT_ONCE // pixels[0].size)
    return [slice(top, top + step) for top in range(0, len(pixels), step)]
