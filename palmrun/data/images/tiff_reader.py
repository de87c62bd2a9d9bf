"""Reading the pages of a TIFF, each with its mask and its no-data value."""

import dataclasses
import io
import logging
from pathlib import Path
from typing import Any

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.formats.sidecar_files import find_gdal_file
from palmrun.data.images import gdal, png_writer
from palmrun.data.images.decoded_image import (
    ORIENTATION_TAG,
    TRANSPOSED_ORIENTATIONS,
    DecodedImage,
    apply_orientation,
    select_page_index,
)
from palmrun.data.images.pillow_formats import read_with_pillow

NODATA_TAG = 42113
UNITS_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}

# tifffile logs an error for GDAL's usual no-data value of floats, which is parsed here instead.
logging.getLogger("tifffile").addFilter(lambda record: "GDAL_NODATA" not in record.getMessage())


class Tiff:
    """An open TIFF. `pages` excludes previews, and `image_pages` also excludes masks.

    If its `path` is given, a .msk file beside it is the first page's mask.
    """

    def __init__(self, content: bytes, path: Path | None = None) -> None:
        self.content = content
        self.mask_file = find_gdal_file(path, ".msk") if path else None
        # An OME file may name others that hold the rest of its stack. They are never opened.
        self.file = TiffFile(io.BytesIO(content), _multifile=False)
        all_pages = [page.aspage() for page in self.file.pages]
        self.pages = [page for page in all_pages if not page.is_reduced]
        self.image_pages = [page for page in self.pages if not is_mask(page)]
        if not self.image_pages:
            raise ValueError("it holds no image, and may be truncated.")
        self.masks: dict[int, TiffPage] = {}
        last_image = self.image_pages[0]
        for page in self.pages:
            if is_mask(page):
                self.masks[last_image.index] = page
            else:
                last_image = page

    def count_unlisted_frames(self) -> int:
        """Return the length of a stack that lists only its first page, or 0 for any other file.

        ImageJ writes its largest stacks in this way.
        """
        if len(self.pages) > 1 or not self.file.series[0].is_truncated:
            return 0
        count = self.file.series[0].size // self.pages[0].size
        return count if count > 1 else 0

    def decode_page(self, page: TiffPage, *, converted: bool, frame: int = 0) -> DecodedImage:
        """Decode a page, or a later `frame` of a stack that lists only its first page.

        A `converted` page becomes 8-bit grey or RGB, and any other keeps its samples.
        """
        width = page.imagewidth
        height = page.imagelength
        limits.require_pixels(width, height, page.nbytes // (width * height or 1))
        orientation = page.tags.valueof(ORIENTATION_TAG)
        if converted:
            image = read_with_pillow(self.content, page.index)
        else:
            image = _interpret_samples(page, self._read_samples(page, frame))
        dpi = [value * UNITS_PER_INCH.get(page.resolutionunit, 0) for value in page.resolution]
        chunks = png_writer.make_pixel_size_chunk(dpi) if "XResolution" in page.tags else {}
        if orientation in TRANSPOSED_ORIENTATIONS:
            chunks = png_writer.transpose_pixel_size(chunks)
        mask = self._read_mask(page)
        missing = _read_no_data_value(page)
        if converted and missing and is_indexed(page):  # the value refers to the stored indices
            stored = self._read_samples(page, frame)
            is_missing = np.atleast_3d(stored)[..., 0] == _parse_no_data_tag(page)
            mask = is_missing if mask is None else mask | is_missing
            missing = ()
        return dataclasses.replace(
            image,
            png_chunks=chunks,
            missing=missing,
            mask=None if mask is None else apply_orientation(mask, orientation),
        )

    def _read_samples(self, page: TiffPage, frame: int) -> Array:
        if page.compression == COMPRESSION.LERC or not all(page.databytecounts):
            # tifffile gives zeros for LERC's NaN, and can do so for blocks that GDAL left out.
            samples = gdal.read_samples(self.content, page.index)
            if not page.axes.startswith("S"):
                samples = np.moveaxis(samples, 0, 2)
            return samples.reshape(page.shape)
        if not frame:
            return page.asarray()
        assert page.dtype is not None
        dtype = page.dtype.newbyteorder(self.file.byteorder)
        start = page.dataoffsets[0] + frame * page.nbytes
        stored = np.frombuffer(self.content, dtype, page.size, start)
        return stored.astype(page.dtype).reshape(page.shape)

    def _read_mask(self, page: TiffPage) -> Array | None:
        if page.index in self.masks:
            mask = self.masks[page.index].asarray() == 0
        elif self.mask_file and page.index == 0:
            mask = gdal.read_mask_file(self.mask_file)
        else:
            return None
        if mask.shape != (page.imagelength, page.imagewidth):
            raise ValueError(f"its mask has shape {mask.shape}, but its image has {page.shape}.")
        return mask


def read_tiff(content: bytes, key: str | int | None, path: Path | None = None) -> DecodedImage:
    """Read the only image of a file, or the page that `key` selects."""
    tiff = Tiff(content, path)
    if tiff.count_unlisted_frames():
        raise ValueError("it is a stack whose frames are not separate pages. Save one frame alone.")
    is_only_image = key is None and len(tiff.image_pages) == 1
    if is_only_image:
        page = tiff.image_pages[0]
    else:
        page = tiff.pages[select_page_index(key, len(tiff.pages))]
    image = tiff.decode_page(page, converted=needs_conversion(page))
    if is_only_image and image.mask is not None and image.mask.any():
        raise ValueError("its mask hides some pixels, and only problem=denoise supports that.")
    return image


def needs_conversion(page: TiffPage) -> bool:
    """Whether a page's samples are not intensities: a palette, CMYK, YCbCr, or under 8 bits."""
    return page.bitspersample < 8 or page.photometric > PHOTOMETRIC.RGB


def is_indexed(page: TiffPage) -> bool:
    """Whether converting a page replaces each stored value by a colour or a grey level."""
    return page.bitspersample < 8 or page.photometric == PHOTOMETRIC.PALETTE


def inverted_black_level(page: TiffPage) -> int | None:
    """Return the value of black, for a page of unsigned integers in which 0 is white."""
    is_unsigned = page.dtype is not None and page.dtype.kind == "u"
    is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE and is_unsigned
    return 2**page.bitspersample - 1 if is_inverted else None


def is_mask(page: TiffPage) -> bool:
    """Whether a page is the mask of the page before it."""
    return page.is_mask or page.photometric == PHOTOMETRIC.MASK


def _interpret_samples(page: TiffPage, pixels: Array) -> DecodedImage:
    if page.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    tags: dict[str, Any] = {}
    if page.extrasamples and page.extrasamples[0] != EXTRASAMPLE.UNASSALPHA:
        tags["extrasamples"] = page.extrasamples[:1]
    black = inverted_black_level(page)
    if black:
        grey = np.atleast_3d(pixels)[..., 0]
        grey[...] = black - grey
    elif page.photometric == PHOTOMETRIC.MINISWHITE:
        tags["photometric"] = "miniswhite"
    pixels = apply_orientation(pixels, page.tags.valueof(ORIENTATION_TAG))
    return DecodedImage(pixels, colour_profile=page.iccprofile, tiff_tags=tags)


def _parse_no_data_tag(page: TiffPage) -> float | None:
    try:
        return float(str(page.tags.valueof(NODATA_TAG)).replace(",", "."))
    except ValueError:  # there is no tag, or it holds no number
        return None


def _read_no_data_value(page: TiffPage) -> tuple[float, ...]:
    """Return GDAL's no-data value, as it appears among the decoded pixels."""
    value = _parse_no_data_tag(page)
    if value is None:
        return ()
    if page.dtype == np.float32 and abs(value) < 3.4028236e38:
        return (float(np.float32(value)),)
    black = inverted_black_level(page)
    return (black - value if black else value,)
