"""Reading the pages of a TIFF, each with its mask and its no-data value."""

import dataclasses
import io
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, PHOTOMETRIC, RESUNIT, TiffFile, TiffPage

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images import png_writer
from palmrun.data.images.pictures import ORIENTATION_TAG, SIDEWAYS, Picture, page_index, upright
from palmrun.data.images.pillow_formats import read_photo

TIFF_MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
NODATA_TAG = 42113
UNITS_PER_INCH: dict[int, float] = {RESUNIT.INCH: 1, RESUNIT.CENTIMETER: 2.54}


class Tiff:
    """An open file. Its `pages` leave out previews, and `pictures` leave out masks as well."""

    def __init__(self, content: bytes) -> None:
        self.content = content
        # An OME file may name others that hold the rest of its stack. They are never opened.
        self.file = TiffFile(io.BytesIO(content), _multifile=False)
        every = [each.aspage() for each in self.file.pages]
        self.pages = [each for each in every if not each.is_reduced]
        self.pictures = [each for each in self.pages if not _is_mask(each)]
        if not self.pictures:
            raise ValueError("it holds no picture; it may be cut short.")
        self.masks: dict[int, TiffPage] = {}
        owner = self.pictures[0]
        for page in self.pages:
            if _is_mask(page):
                self.masks[owner.index] = page
            else:
                owner = page

    def unlisted(self) -> int:
        """Return the length of a stack that lists only its first page, as ImageJ's largest do."""
        if len(self.pages) > 1 or not self.file.series[0].is_truncated:
            return 0
        count = self.file.series[0].size // self.pages[0].size
        return count if count > 1 else 0

    def picture(self, page: TiffPage, *, converted: bool, frame: int = 0) -> Picture:
        """Decode a page, or a later `frame` of an `unlisted` stack.

        A `converted` page becomes 8-bit grey or RGB, and any other keeps its samples.
        """
        width, height = page.imagewidth, page.imagelength
        limits.require_pixels(width, height, page.nbytes // (width * height or 1))
        orientation = page.tags.valueof(ORIENTATION_TAG)
        if converted:
            picture = read_photo(self.content, page.index)
        else:
            picture = _with_samples(page, self._samples(page, frame))
        dpi = [each * UNITS_PER_INCH.get(page.resolutionunit, 0) for each in page.resolution]
        chunks = png_writer.pixel_size(dpi) if "XResolution" in page.tags else {}
        mask = self._mask(page)
        return dataclasses.replace(
            picture,
            png_chunks=png_writer.turned(chunks) if orientation in SIDEWAYS else chunks,
            missing=_declared_missing(page),
            mask=None if mask is None else upright(mask, orientation),
        )

    def _samples(self, page: TiffPage, frame: int) -> Array:
        if not frame:
            return page.asarray()
        assert page.dtype is not None
        dtype = page.dtype.newbyteorder(self.file.byteorder)
        start = page.dataoffsets[0] + frame * page.nbytes
        stored = np.frombuffer(self.content, dtype, page.size, start)
        return stored.astype(page.dtype).reshape(page.shape)

    def _mask(self, page: TiffPage) -> Array | None:
        if (mask := self.masks.get(page.index)) is None:
            return None
        if mask.shape != (page.imagelength, page.imagewidth):
            raise ValueError(f"its mask has shape {mask.shape}, and its picture {page.shape}.")
        return mask.asarray() == 0


def read_tiff(content: bytes, key: str | int | None) -> Picture:
    """Read the only picture of a file, or the page that `key` picks."""
    tiff = Tiff(content)
    if tiff.unlisted():
        raise ValueError("it holds a stack with no list of pages. Save one frame by itself.")
    is_alone = key is None and len(tiff.pictures) == 1
    page = tiff.pictures[0] if is_alone else tiff.pages[page_index(key, len(tiff.pages))]
    picture = tiff.picture(page, converted=needs_converting(page))
    if is_alone and picture.mask is not None and picture.mask.any():
        raise ValueError("its mask hides some pixels, and only problem=denoise can leave them out.")
    return picture


def needs_converting(page: TiffPage) -> bool:
    """Whether a page's samples are not intensities: a palette, CMYK, YCbCr, or under 8 bits."""
    return page.bitspersample < 8 or page.photometric > PHOTOMETRIC.RGB


def inverted_from(page: TiffPage) -> int | None:
    """Return the value of black, for a page of unsigned integers in which 0 is white."""
    is_unsigned = page.dtype is not None and page.dtype.kind == "u"
    is_inverted = page.photometric == PHOTOMETRIC.MINISWHITE and is_unsigned
    return 2**page.bitspersample - 1 if is_inverted else None


def _is_mask(page: TiffPage) -> bool:
    return page.is_mask or page.photometric == PHOTOMETRIC.MASK


def _with_samples(page: TiffPage, pixels: Array) -> Picture:
    if page.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    tags: dict[str, Any] = {}
    if page.extrasamples and page.extrasamples[0] != EXTRASAMPLE.UNASSALPHA:
        tags["extrasamples"] = page.extrasamples[:1]
    if black := inverted_from(page):
        grey = np.atleast_3d(pixels)[..., 0]
        grey[...] = black - grey
    elif page.photometric == PHOTOMETRIC.MINISWHITE:
        tags["photometric"] = "miniswhite"
    pixels = upright(pixels, page.tags.valueof(ORIENTATION_TAG))
    return Picture(pixels, colour_profile=page.iccprofile, tiff_tags=tags)


def _declared_missing(page: TiffPage) -> tuple[float, ...]:
    """Return GDAL's no-data value, as it appears among the decoded pixels."""
    try:
        value = float(str(page.tags.valueof(NODATA_TAG)).replace(",", "."))
    except ValueError:  # there is no tag, or it holds no number
        return ()
    if page.dtype == np.float32 and abs(value) < 3.4028236e38:
        return (float(np.float32(value)),)
    black = inverted_from(page)
    return (black - value if black else value,)
