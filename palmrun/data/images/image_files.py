"""Reading and writing one image at its own depth. The content tells the format, not the name."""

import dataclasses
import hashlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from palmrun.core.arrays import Array
from palmrun.data.files import decoding, read_bytes
from palmrun.data.formats.arrays import NPY_MARK, load_npy
from palmrun.data.images import png_writer
from palmrun.data.images.pictures import Picture, cast, native
from palmrun.data.images.pillow_formats import read_photo
from palmrun.data.images.tiff_reader import TIFF_MARKS, read_tiff


def is_image(content: bytes) -> bool:
    """Whether a file is in one of the picture formats."""
    if content.startswith((*TIFF_MARKS, b"\x89PNG", b"\xff\xd8\xff", b"GIF87a", b"GIF89a")):
        return True
    return bool(
        re.match(
            rb"RIFF....WEBP|BM....\0\0\0\0|P[1-6f]\s*\n(#|\d+ +\d+\s)|P[56] \d+ \d+ (255|65535)\s",
            content,
            re.DOTALL,
        )
    )


def read_image(path: Path, page: str | int | None = None) -> Picture:
    """Read an image file or a NumPy array. `page` picks one from a file that holds several."""
    content = read_bytes(path)
    with decoding(path, "an image"):
        picture = decode(content, page)
    return dataclasses.replace(picture, sha256=hashlib.sha256(content).hexdigest())


def decode(content: bytes, page: str | int | None) -> Picture:
    """Return the picture in a file's content, without its hash."""
    if content.startswith(NPY_MARK):
        picture = Picture(load_npy(io.BytesIO(content), len(content)))
    elif content.startswith(TIFF_MARKS):
        picture = read_tiff(content, page)
    else:
        picture = read_photo(content, page)
    return dataclasses.replace(picture, pixels=native(picture.pixels))


def encode_image(values: Array, like: Picture) -> tuple[str, bytes]:
    """Return the suffix and content of a file with `like`'s type: PNG if possible, else TIFF."""
    return encode_pixels(cast(values, like.pixels.dtype), like, {})


def encode_pixels(pixels: Array, like: Picture, chunks: dict[bytes, bytes]) -> tuple[str, bytes]:
    """As `encode_image`, for pixels that have their type already. A PNG also gets `chunks`."""
    if pixels.ndim == 3 and pixels.shape[2] == 1:
        pixels = pixels[..., 0]
    if fits_png(like):
        return ".png", png_writer.encode(pixels, like.colour_profile, chunks)
    count = np.atleast_3d(pixels).shape[2]
    tags: dict[str, Any] = {"photometric": "rgb" if count > 2 else "minisblack"} | like.tiff_tags
    tags["extrasamples"] = None if count % 2 else tags.get("extrasamples", ["unassalpha"])
    file = io.BytesIO()
    tifffile.imwrite(file, pixels, iccprofile=like.colour_profile, **tags)
    return ".tif", file.getvalue()


def fits_png(picture: Picture) -> bool:
    """Whether a PNG can hold the picture's type, its channels and their meanings."""
    pixels = np.atleast_3d(picture.pixels)
    return pixels.dtype in (np.uint8, np.uint16) and pixels.shape[2] <= 4 and not picture.tiff_tags
