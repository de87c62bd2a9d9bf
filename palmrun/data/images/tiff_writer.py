"""Writing TIFF pages with the layout and calibration of the pages that were read."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, TiffPage, TiffWriter

from palmrun.core.arrays import Array
from palmrun.data.images.decoded_image import (
    ORIENTATION_TAG,
    TRANSPOSED_ORIENTATIONS,
    DecodedImage,
    undo_orientation,
)
from palmrun.data.images.tiff_descriptions import describe_as_floats
from palmrun.data.images.tiff_reader import NODATA_TAG, inverted_black_level, is_indexed

COLOUR_MAP_TAG = 320
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
IMAGEJ_TAGS = (50838, 50839)
COLOUR_TAGS = (301, 318, 319, COLOUR_MAP_TAG)  # with the transfer curve, white point and primaries
LOOKUP_TAGS = (301, COLOUR_MAP_TAG)  # tables with an entry for each integer value
# Names, camera, position, date, author, copyright, and GDAL's scales, offsets and band names.
METADATA_TAGS = (269, 271, 272, 285, 286, 287, 306, 315, 33432, 42112, NODATA_TAG)
MAX_CLASSIC_TIFF_BYTES = 2**32 - 2**25  # more pixel data than this is written as BigTIFF


@dataclass(frozen=True)
class PageFormat:
    """How a page is written."""

    options: dict[str, Any]
    """The arguments of tifffile's writer."""

    orientation: int
    """The EXIF orientation that the new page declares, which is undone in the stored pixels."""

    black: int | None
    """The stored value of black, if 0 is white."""

    def for_floats(self) -> "PageFormat":
        """Return the format for float32 pixels, which have no palette and are not inverted."""
        options = {key: value for key, value in self.options.items() if key != "colormap"}
        if options["photometric"] == PHOTOMETRIC.PALETTE or self.black:
            options["photometric"] = PHOTOMETRIC.MINISBLACK
        options["extratags"] = [tag for tag in options["extratags"] if tag[0] not in LOOKUP_TAGS]
        if options["description"]:
            options["description"] = describe_as_floats(options["description"].decode()).encode()
        return PageFormat(options, self.orientation, None)


def get_page_format(
    page: TiffPage,
    image: DecodedImage,
    description: str,
    *,
    converted: bool,
    keep_orientation: bool,
) -> PageFormat:
    """Return how to write a page that was decoded as `image`.

    With `keep_orientation`, it keeps its orientation tag. Otherwise it is stored upright.
    """
    samples = np.atleast_3d(image.pixels).shape[2]
    tag_codes = [*METADATA_TAGS, *GEO_TAGS, *IMAGEJ_TAGS]
    extra_samples: list[int]
    if converted:
        photometric = PHOTOMETRIC.RGB if samples > 2 else PHOTOMETRIC.MINISBLACK
        extra_samples = [EXTRASAMPLE.UNASSALPHA]
        planar_config = "contig"
        if is_indexed(page):  # its no-data index has become a mask
            tag_codes.remove(NODATA_TAG)
    else:
        photometric = PHOTOMETRIC(page.photometric)
        planar_config = "separate" if page.axes.startswith("S") else "contig"
        extra_samples = [*page.extrasamples, *[EXTRASAMPLE.UNSPECIFIED] * samples]
        tag_codes += COLOUR_TAGS
    colour_samples = 3 if photometric == PHOTOMETRIC.RGB else 1
    options: dict[str, Any] = {
        "photometric": photometric,
        "planarconfig": None if samples == 1 else planar_config,
        "extrasamples": extra_samples[: samples - colour_samples] or None,
        "iccprofile": image.colour_profile,
        "description": description.encode() or None,
    }
    if photometric == PHOTOMETRIC.PALETTE:
        options["colormap"] = page.colormap
        tag_codes.remove(COLOUR_MAP_TAG)
    orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
    x_resolution = page.tags.valueof("XResolution")
    y_resolution = page.tags.valueof("YResolution")
    if x_resolution and y_resolution and all([*x_resolution, *y_resolution]):
        is_transposed = orientation in TRANSPOSED_ORIENTATIONS and not keep_orientation
        options["resolution"] = (
            (y_resolution, x_resolution) if is_transposed else (x_resolution, y_resolution)
        )
        options["resolutionunit"] = page.resolutionunit
    if keep_orientation:
        tag_codes.append(ORIENTATION_TAG)
    # The values are copied as raw bytes, so the new file must keep its byte order.
    options["extratags"] = [
        (*page.tags[code].astuple()[:4], code in IMAGEJ_TAGS)
        for code in tag_codes
        if code in page.tags
    ]
    black = None if converted else inverted_black_level(page)
    return PageFormat(options, orientation if keep_orientation else 1, black)


def write_tiff(
    pages: Array,
    page_formats: Sequence[PageFormat],
    mask: Array | None,
    byteorder: Any,
    *,
    contiguous: bool,
) -> bytes:
    """Return an uncompressed file of upright pages, each (height, width) or with samples last.

    ImageJ needs `contiguous` pixel data, and then every page has the first one's format.
    """
    file = io.BytesIO()
    contiguous = contiguous and mask is None
    with TiffWriter(
        file, bigtiff=pages.nbytes > MAX_CLASSIC_TIFF_BYTES, byteorder=byteorder
    ) as writer:
        for pixels, page_format in zip(pages, page_formats, strict=True):
            writer.write(
                _to_stored_layout(pixels, page_format),
                metadata=None,
                contiguous=contiguous,
                **page_format.options,
            )
            if mask is not None:
                is_visible = ~undo_orientation(mask, page_format.orientation)
                writer.write(
                    is_visible, photometric="mask", subfiletype=FILETYPE.MASK, metadata=None
                )
    return file.getvalue()


def _to_stored_layout(pixels: Array, page_format: PageFormat) -> Array:
    pixels = undo_orientation(pixels, page_format.orientation)
    if page_format.black:
        pixels = pixels.copy()
        grey = np.atleast_3d(pixels)[..., 0]
        grey[...] = page_format.black - np.minimum(grey, page_format.black)
    if page_format.options["planarconfig"] == "separate":
        return np.moveaxis(pixels, 2, 0)
    return pixels
