"""Writing pages in the form, and with the calibration, of those that were read."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from tifffile import EXTRASAMPLE, FILETYPE, PHOTOMETRIC, TiffPage, TiffWriter

from palmrun.core.arrays import Array
from palmrun.data.images.pictures import ORIENTATION_TAG, SIDEWAYS, Picture, as_stored
from palmrun.data.images.tiff_reader import NODATA_TAG, inverted_from

COLOUR_MAP_TAG = 320
GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
IMAGEJ_TAGS = (50838, 50839)
COLOUR_TAGS = (301, 318, 319, COLOUR_MAP_TAG)  # with the transfer curve, white point and primaries
# Names, camera, position, date, author, copyright, and GDAL's scales, offsets and band names.
PLAIN_TAGS = (269, 271, 272, 285, 286, 287, 306, 315, 33432, 42112, NODATA_TAG)
LARGEST_CLASSIC = 2**32 - 2**25


@dataclass(frozen=True)
class Form:
    """How a page is written."""

    options: dict[str, Any]
    """The arguments of tifffile's writer."""

    orientation: int
    """The one that the new page declares, so that its pixels must be turned back."""

    black: int | None
    """Its value, where 0 is white."""


def form_of(
    page: TiffPage, picture: Picture, description: str, *, converted: bool, turn_back: bool
) -> Form:
    """Return the form of a page that was decoded as `picture`."""
    samples = np.atleast_3d(picture.pixels).shape[2]
    codes = [*PLAIN_TAGS, *GEO_TAGS, *IMAGEJ_TAGS]
    extra: list[int]
    if converted:
        photometric = PHOTOMETRIC.RGB if samples > 2 else PHOTOMETRIC.MINISBLACK
        extra, planar = [EXTRASAMPLE.UNASSALPHA], False
    else:
        photometric, planar = PHOTOMETRIC(page.photometric), page.axes.startswith("S")
        extra = [*page.extrasamples, *[EXTRASAMPLE.UNSPECIFIED] * samples]
        codes += COLOUR_TAGS
    options: dict[str, Any] = {
        "photometric": photometric,
        "planarconfig": None if samples == 1 else "separate" if planar else "contig",
        "extrasamples": extra[: samples - (3 if photometric == PHOTOMETRIC.RGB else 1)] or None,
        "iccprofile": picture.colour_profile,
        "description": description.encode() or None,
    }
    if photometric == PHOTOMETRIC.PALETTE:
        options["colormap"] = page.colormap
        codes.remove(COLOUR_MAP_TAG)
    orientation = int(page.tags.valueof(ORIENTATION_TAG, 1))
    across, down = (page.tags.valueof(name) for name in ("XResolution", "YResolution"))
    if across and down and all([*across, *down]):
        is_turned = orientation in SIDEWAYS and not turn_back
        options["resolution"] = (down, across) if is_turned else (across, down)
        options["resolutionunit"] = page.resolutionunit
    codes += [ORIENTATION_TAG] * turn_back
    # The values stay as the file's own bytes, so the new file must keep its byte order.
    options["extratags"] = [
        (*page.tags[code].astuple()[:4], code in IMAGEJ_TAGS) for code in codes if code in page.tags
    ]
    black = None if converted else inverted_from(page)
    return Form(options, orientation if turn_back else 1, black)


def write_tiff(
    pages: Array, forms: Sequence[Form], mask: Array | None, byteorder: Any, *, in_one_run: bool
) -> bytes:
    """Return an uncompressed file of upright pages, each (height, width) or with samples last.

    ImageJ needs all the pixels `in_one_run`, and then every page takes the first one's form.
    """
    file = io.BytesIO()
    with TiffWriter(file, bigtiff=pages.nbytes > LARGEST_CLASSIC, byteorder=byteorder) as writer:
        for pixels, form in zip(pages, forms, strict=True):
            contiguous = in_one_run and mask is None
            writer.write(
                _stored(pixels, form), metadata=None, contiguous=contiguous, **form.options
            )
            if mask is not None:
                shown = ~as_stored(mask, form.orientation)
                writer.write(shown, photometric="mask", subfiletype=FILETYPE.MASK, metadata=None)
    return file.getvalue()


def _stored(pixels: Array, form: Form) -> Array:
    pixels = as_stored(pixels, form.orientation)
    if form.black:
        pixels = pixels.copy()
        grey = np.atleast_3d(pixels)[..., 0]
        grey[...] = form.black - np.minimum(grey, form.black)
    return np.moveaxis(pixels, 2, 0) if form.options["planarconfig"] == "separate" else pixels
