"""Reading the formats that Pillow decodes, preserving their bit depth."""

import io

import imagecodecs
import numpy as np
from PIL import Image, UnidentifiedImageError

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images import png_writer
from palmrun.data.images.decoded_image import (
    ORIENTATION_TAG,
    TRANSPOSED_ORIENTATIONS,
    DecodedImage,
    apply_orientation,
    select_page_index,
)

PILLOW_FORMATS = ("PNG", "JPEG", "TIFF", "BMP", "PPM", "WEBP", "GIF")
PNG_DEPTH_OFFSET = 24


def read_with_pillow(content: bytes, page: str | int | None) -> DecodedImage:
    """Decode one image as grey or RGB, with alpha if it has any."""
    Image.MAX_IMAGE_PIXELS = None  # limits.pixels replaces this limit
    try:
        image = Image.open(io.BytesIO(content), formats=PILLOW_FORMATS)
    except UnidentifiedImageError:
        raise ValueError(
            "it is not a supported PNG, JPEG, TIFF, BMP, PGM, WebP, GIF or .npy file."
        ) from None
    # A phone's JPEG may carry a depth or gain map as a second frame.
    frame_count = 1 if image.format == "MPO" else getattr(image, "n_frames", 1)
    image.seek(select_page_index(page, frame_count))
    limits.require_pixels(*image.size)
    pixels = _decode_16_bit(image, content)
    if pixels is None:
        pixels = _convert_to_array(image)
    profile = image.info.get("icc_profile")
    colour_space = b"RGB " if np.atleast_3d(pixels).shape[2] > 2 else b"GRAY"
    if profile and profile[16:20] != colour_space:
        profile = None  # the pixels have been converted out of the profile's colour space
    orientation = image.getexif().get(ORIENTATION_TAG)
    chunks = png_writer.make_pixel_size_chunk(image.info.get("dpi", (0, 0)))
    if image.format == "PNG":
        chunks = png_writer.read_display_chunks(content)
    if orientation in TRANSPOSED_ORIENTATIONS:
        chunks = png_writer.transpose_pixel_size(chunks)
    return DecodedImage(
        apply_orientation(pixels, orientation), colour_profile=profile, png_chunks=chunks
    )


def _decode_16_bit(image: Image.Image, content: bytes) -> Array | None:
    """Decode the 16-bit formats that Pillow would silently reduce to 8 bits."""
    if image.format == "PNG" and content[PNG_DEPTH_OFFSET] == 16:
        return imagecodecs.png_decode(content)
    if image.format == "PPM" and content.startswith((b"P3", b"P6")):
        decoder, _, offset, arguments = image.tile[0]  # type: ignore[attr-defined]
        if decoder == "raw":
            return None
        max_value = arguments[-1]
        if max_value <= 255:
            return None
        if decoder == "ppm_plain":
            values = np.array(content[offset:].split(), int)
        else:
            values = np.frombuffer(content, ">u2", 3 * image.width * image.height, offset)
        scaled = np.rint(values * (65535 / max_value))  # as Pillow does for a grey PGM
        return scaled.astype(np.uint16).reshape(image.height, image.width, 3)
    return None


def _convert_to_array(image: Image.Image) -> Array:
    if image.mode in ("I", "F"):  # a PGM of over 8 bits, or a PFM
        return np.asarray(image).astype(np.uint16 if image.mode == "I" else np.float32)
    alpha = "A" if image.has_transparency_data else ""
    if image.mode in ("1", "L", "LA"):
        return np.asarray(image.convert("L" + alpha))
    pixels = np.asarray(image.convert("RGB" + alpha))
    if image.mode in ("P", "PA") and (pixels[..., 1:3] == pixels[..., :1]).all():
        return pixels[..., [0, 3]] if alpha else pixels[..., 0]
    return pixels
