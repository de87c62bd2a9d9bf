"""Reading the formats that Pillow decodes, at their own depth."""

import io

import imagecodecs
import numpy as np
from PIL import Image, UnidentifiedImageError

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images import png_writer
from palmrun.data.images.pictures import ORIENTATION_TAG, SIDEWAYS, Picture, page_index, upright

PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "PPM", "WEBP", "GIF")
PNG_DEPTH_OFFSET = 24


def read_photo(content: bytes, page: str | int | None) -> Picture:
    """Decode one picture as grey or RGB, with alpha if it has any."""
    Image.MAX_IMAGE_PIXELS = None  # limits.pixels takes its place
    try:
        image = Image.open(io.BytesIO(content), formats=PILLOW_FORMATS)
    except UnidentifiedImageError:
        raise ValueError(
            "it is no known kind of PNG, JPEG, TIFF, BMP, PGM, WebP, GIF or .npy."
        ) from None
    # A phone's JPEG may carry a depth or gain map as a second frame.
    image.seek(page_index(page, 1 if image.format == "MPO" else getattr(image, "n_frames", 1)))
    limits.require_pixels(*image.size)
    deep = _deep_pixels(image, content)
    pixels = _plain_pixels(image) if deep is None else deep
    profile = image.info.get("icc_profile")
    if profile and profile[16:20] != (b"RGB " if np.atleast_3d(pixels).shape[2] > 2 else b"GRAY"):
        profile = None  # it describes a colour space that the pixels have left
    orientation = image.getexif().get(ORIENTATION_TAG)
    chunks = png_writer.pixel_size(image.info.get("dpi", (0, 0)))
    if image.format == "PNG":
        chunks = png_writer.display_chunks(content)
    if orientation in SIDEWAYS:
        chunks = png_writer.turned(chunks)
    return Picture(upright(pixels, orientation), colour_profile=profile, png_chunks=chunks)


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
