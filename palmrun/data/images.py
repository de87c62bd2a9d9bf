"""Reading and writing images at their own depth. The content tells the format, not the name."""

import hashlib
import io
import re
import struct
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, UnidentifiedImageError

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.arrays import NPY_MARK, load_npy
from palmrun.data.files import decoding, read_bytes

PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "PPM", "WEBP", "GIF")
TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
ORIENTATION_TAG = 274
PNG_DEPTH_OFFSET, PNG_HEADER_END = 24, 33


@dataclass(frozen=True)
class Picture:
    """An upright image of shape (height, width) or (height, width, channels), and its origin."""

    pixels: Array
    sha256: str
    colour_profile: bytes | None = None

    tiff_tags: dict[str, Any] = field(default_factory=dict)
    """Meanings that PNG cannot carry: premultiplied alpha, a data band, floats with 0 as white."""

    def __str__(self) -> str:
        height, width, count = np.atleast_3d(self.pixels).shape
        layout = ("grey", "grey with alpha", "RGB", "RGB with alpha")[count - 1]
        return f"{width}x{height} {layout}, {self.pixels.dtype}"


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
    content, tags = read_bytes(path), dict[str, Any]()
    with decoding(path, "an image"):
        if content.startswith(NPY_MARK):
            pixels = load_npy(io.BytesIO(content), len(content))
            profile = None
        elif content.startswith(TIFF_MARKS):
            pixels, profile, tags = _read_tiff(content, page)
        else:
            pixels, profile = _read_with_pillow(content, page)
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    return Picture(pixels, hashlib.sha256(content).hexdigest(), profile, tags)


def _page_index(page: str | int | None, count: int) -> int:
    if page is None and count == 1:
        return 0
    if str(page).isdecimal() and int(str(page)) < count:
        return int(str(page))
    raise ValueError(f"it holds {count} image(s). Pick one with dataset.key=0 to {count - 1}.")


def _read_tiff(
    content: bytes, page: str | int | None
) -> tuple[Array, bytes | None, dict[str, Any]]:
    with tifffile.TiffFile(io.BytesIO(content)) as file:
        pages = [each for each in (p.aspage() for p in file.pages) if not each.is_reduced]
        if not pages:
            raise ValueError("it holds no picture; it may be cut short.")
        if len(pages) == 1 and file.series[0].size > pages[0].size:  # ImageJ's largest stacks
            raise ValueError("it holds a stack with no list of pages. Save one frame by itself.")
        chosen = pages[_page_index(page, len(pages))]
        limits.require_pixels(
            chosen.imagewidth,
            chosen.imagelength,
            chosen.nbytes // (chosen.imagewidth * chosen.imagelength or 1),
        )
        kinds = tifffile.PHOTOMETRIC
        if chosen.bitspersample < 8 or chosen.photometric > kinds.RGB:  # palette, CMYK, YCbCr…
            return *_read_with_pillow(content, chosen.index), {}
        pixels = chosen.asarray()
        if chosen.axes.startswith("S"):
            pixels = np.moveaxis(pixels, 0, -1)
        tags: dict[str, Any] = {}
        if chosen.extrasamples and chosen.extrasamples[0] != tifffile.EXTRASAMPLE.UNASSALPHA:
            tags["extrasamples"] = chosen.extrasamples[:1]
        if chosen.photometric == kinds.MINISWHITE and pixels.dtype.kind == "u":
            grey = np.atleast_3d(pixels)[..., 0]
            grey[...] = 2**chosen.bitspersample - 1 - grey
        elif chosen.photometric == kinds.MINISWHITE:
            tags["photometric"] = "miniswhite"
        return _upright(pixels, chosen.tags.valueof(ORIENTATION_TAG)), chosen.iccprofile, tags


def _read_with_pillow(content: bytes, page: str | int | None) -> tuple[Array, bytes | None]:
    Image.MAX_IMAGE_PIXELS = None  # limits.pixels takes its place
    try:
        image = Image.open(io.BytesIO(content), formats=PILLOW_FORMATS)
    except UnidentifiedImageError:
        raise ValueError(
            "it is no known kind of PNG, JPEG, TIFF, BMP, PGM, WebP, GIF or .npy."
        ) from None
    # A phone's JPEG may carry a depth or gain map as a second frame.
    image.seek(_page_index(page, 1 if image.format == "MPO" else getattr(image, "n_frames", 1)))
    limits.require_pixels(*image.size)
    deep = _deep_pixels(image, content)
    pixels = _plain_pixels(image) if deep is None else deep
    profile = image.info.get("icc_profile")
    if profile and profile[16:20] != (b"RGB " if np.atleast_3d(pixels).shape[2] > 2 else b"GRAY"):
        profile = None  # it describes a colour space that the pixels have left
    return _upright(pixels, image.getexif().get(ORIENTATION_TAG)), profile


def _deep_pixels(image: Image.Image, content: bytes) -> Array | None:
    """Decode the 16-bit formats that Pillow would cut to 8 bits without a word."""
    if image.format == "PNG" and content[PNG_DEPTH_OFFSET] == 16:
        return imagecodecs.png_decode(content)
    if image.format == "PPM" and content.startswith((b"P3", b"P6")):
        decoder, _, offset, arguments = image.tile[0]  # type: ignore[attr-defined]
        if decoder != "raw" and (white := arguments[-1]) > 255:
            if decoder == "ppm_plain":
                values = np.array(content[offset:].split(), int)
            else:
                values = np.frombuffer(content, ">u2", 3 * image.width * image.height, offset)
            scaled = np.rint(values * (65535 / white))  # as Pillow does for a grey PGM
            return scaled.astype(np.uint16).reshape(image.height, image.width, 3)
    return None


def _plain_pixels(image: Image.Image) -> Array:
    if image.mode in ("I", "F"):  # a PGM of over 8 bits, or a PFM
        return np.asarray(image).astype(np.uint16 if image.mode == "I" else np.float32)
    alpha = "A" if image.has_transparency_data else ""
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image.convert("L" + alpha))
    pixels = np.asarray(image.convert("RGB" + alpha))
    if image.mode in ("P", "PA") and (pixels[..., 1:3] == pixels[..., :1]).all():
        return pixels[..., [0, 3]] if alpha else pixels[..., 0]
    return pixels


def _upright(pixels: Array, orientation: int | None) -> Array:
    """Apply an EXIF orientation."""
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def encode_image(values: Array, like: Picture) -> tuple[str, bytes]:
    """Return the suffix and content of a file with `like`'s type: PNG if possible, else TIFF."""
    pixels = cast(values, like.pixels.dtype)
    if pixels.ndim == 3 and pixels.shape[2] == 1:
        pixels = pixels[..., 0]
    if pixels.dtype in (np.uint8, np.uint16) and not like.tiff_tags:
        return ".png", _with_profile(bytes(imagecodecs.png_encode(pixels)), like.colour_profile)
    count = np.atleast_3d(pixels).shape[2]
    tags: dict[str, Any] = {"photometric": "rgb" if count > 2 else "minisblack"} | like.tiff_tags
    tags["extrasamples"] = None if count % 2 else tags.get("extrasamples", ["unassalpha"])
    file = io.BytesIO()
    tifffile.imwrite(file, pixels, iccprofile=like.colour_profile, **tags)
    return ".tif", file.getvalue()


def cast(values: Array, dtype: np.dtype[np.generic]) -> Array:
    """Round and clip floats into a type, so that nothing wraps around or overflows."""
    if dtype.kind == "f":
        largest = np.finfo(dtype.name).max
        return np.clip(values, -largest, largest).astype(dtype, order="C")
    bounds = np.iinfo(dtype.name)
    return np.rint(values).clip(bounds.min, bounds.max).astype(dtype, order="C")


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    """Add an iCCP chunk. Without its profile, a wide-gamut photo would change colour."""
    if not profile:
        return png
    chunk = b"iCCP" + b"ICC profile\0\0" + zlib.compress(profile)
    framed = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    return png[:PNG_HEADER_END] + framed + png[PNG_HEADER_END:]
