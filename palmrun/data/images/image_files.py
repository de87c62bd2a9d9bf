"""Reading and writing a single image, preserving its bit depth."""

import dataclasses
import hashlib
import io
import struct
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from palmrun.core.arrays import Array
from palmrun.data.detection import Format, match_signature
from palmrun.data.files import read_bytes, wrap_read_errors
from palmrun.data.formats.arrays import read_npy
from palmrun.data.images import png_writer
from palmrun.data.images.decoded_image import DecodedImage, round_and_clip, to_native_order
from palmrun.data.images.pillow_formats import read_with_pillow
from palmrun.data.images.tiff_reader import read_tiff


def read_image(path: Path, page: str | int | None = None) -> DecodedImage:
    """Read an image file or a NumPy array. `page` selects one image of a multi-page file."""
    content = read_bytes(path)
    with wrap_read_errors(path, "an image"):
        image = decode_image(content, page, path)
    return dataclasses.replace(image, sha256=hashlib.sha256(content).hexdigest())


def decode_image(content: bytes, page: str | int | None, path: Path | None = None) -> DecodedImage:
    """Return the image in a file's content, without its hash."""
    signature = match_signature(content)
    if signature is Format.NPY:
        image = DecodedImage(read_npy(io.BytesIO(content), len(content)))
    elif signature is Format.TIFF:
        image = read_tiff(content, page, path)
    else:
        image = read_with_pillow(content, page)
    return dataclasses.replace(image, pixels=to_native_order(image.pixels))


def encode_image(values: Array, like: DecodedImage, dtype: str | None = None) -> tuple[str, bytes]:
    """Return the suffix and content of a PNG if possible, or else of a TIFF.

    By default the file has `like`'s dtype.
    """
    return encode_pixels(round_and_clip(values, np.dtype(dtype or like.pixels.dtype)), like, {})


def encode_pixels(
    pixels: Array, like: DecodedImage, chunks: dict[bytes, bytes]
) -> tuple[str, bytes]:
    """Like `encode_image`, for pixels of the right dtype, and with metadata from PNG `chunks`."""
    if pixels.ndim == 3 and pixels.shape[2] == 1:
        pixels = pixels[..., 0]
    if fits_png(pixels, like):
        return ".png", png_writer.encode_png(pixels, like.colour_profile, chunks)
    channels = np.atleast_3d(pixels).shape[2]
    tags: dict[str, Any] = {"photometric": "rgb" if channels > 2 else "minisblack"}
    tags |= like.tiff_tags
    has_alpha = channels % 2 == 0
    tags["extrasamples"] = tags.get("extrasamples", ["unassalpha"]) if has_alpha else None
    if resolution := chunks.get(b"pHYs"):
        horizontal, vertical, is_per_metre = struct.unpack(">IIB", resolution)
        if horizontal and vertical and is_per_metre:
            tags["resolution"] = (horizontal, 100), (vertical, 100)
            tags["resolutionunit"] = "centimeter"
    file = io.BytesIO()
    tifffile.imwrite(file, pixels, iccprofile=like.colour_profile, **tags)
    return ".tif", file.getvalue()


def fits_png(pixels: Array, like: DecodedImage) -> bool:
    """Whether a PNG can represent the pixels' dtype, and their channels as `like` defines them."""
    pixels = np.atleast_3d(pixels)
    return pixels.dtype in (np.uint8, np.uint16) and pixels.shape[2] <= 4 and not like.tiff_tags
