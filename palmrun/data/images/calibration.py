"""Converting a TIFF's stored numbers to its values, as GDAL and ImageJ define them."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from tifffile import TiffFile

from palmrun.core.arrays import Array
from palmrun.data.formats.sidecar_files import find_gdal_file
from palmrun.data.images import gdal
from palmrun.data.images.decoded_image import ORIENTATION_TAG, apply_orientation, select_page_index
from palmrun.data.images.tiff_reader import is_indexed, is_mask
from palmrun.data.missing_values import mask_with_nan

GDAL_METADATA_TAG = 42112
IMAGEJ_POLYNOMIALS = range(4)  # the codes of its calibration functions of degree 1 to 4
IMAGEJ_NO_FUNCTION = 20


class Calibrated(NamedTuple):
    """The values, their bands' names, and notes on what was applied."""

    values: Array
    band_names: list[str] | None
    notes: list[str]


def calibrate(path: Path, key: str | int | None, frames: Array) -> Calibrated:
    """Apply the file's calibration to `frames`, of shape (count, height, width, bands).

    They hold the page that `key` selects, or else all pages.
    """
    with TiffFile(path, _multifile=False) as tiff:
        imagej = tiff.imagej_metadata or {}
        pages = [page.aspage() for page in tiff.pages]
        pages = [page for page in pages if not page.is_reduced]
        if key is not None and len(pages) > 1:
            pages = [pages[select_page_index(key, len(pages))]]
        pages = [page for page in pages if not is_mask(page)]
        described = [page for page in pages if GDAL_METADATA_TAG in page.tags]
        if not described and find_gdal_file(path, ".aux.xml"):
            described = pages[:1]
        if not described:
            return _apply_imagej_function(frames, imagej)
        page = described[0]
        orientation = page.tags.valueof(ORIENTATION_TAG)
        metadata = [gdal.read_band_metadata(path, each.index) for each in described]

    first = metadata[0]
    is_scaled = any((each.scales != 1).any() or each.offsets.any() for each in metadata)
    keeps_bands = len(frames) == 1 and frames.shape[3] == len(first.scales) and len(pages) == 1
    if not keeps_bands or is_indexed(page):
        if is_scaled:
            raise ValueError(
                "its bands have scales or offsets, which can be applied only to a single page "
                "without a palette. Choose a page with dataset.key, and leave out dataset.axes."
            )
        return Calibrated(frames, None, [])
    if first.is_missing is not None:
        is_missing = apply_orientation(first.is_missing, orientation)
        if is_missing.shape == frames.shape[1:]:  # dataset.axes may have rearranged them
            frames = mask_with_nan(frames, is_missing[np.newaxis])
    if not is_scaled:
        return Calibrated(frames, first.names, [])
    values = frames * first.scales + first.offsets
    return Calibrated(values, first.names, ["applied its bands' scales and offsets"])


def _apply_imagej_function(frames: Array, metadata: dict[str, float]) -> Calibrated:
    """ImageJ also stores signed 16-bit data in this way, as unsigned numbers and an offset."""
    code = metadata.get("cf", IMAGEJ_NO_FUNCTION)
    if code == IMAGEJ_NO_FUNCTION:
        return Calibrated(frames, None, [])
    if code not in IMAGEJ_POLYNOMIALS:
        raise ValueError(
            f"it has an ImageJ calibration function that is not a polynomial (cf={code}). Apply it "
            "in ImageJ with Image > Type > 32-bit, and save the result."
        )
    coefficients = [float(metadata.get(f"c{power}", 0)) for power in range(int(code) + 2)]
    if coefficients == [0, 1]:
        return Calibrated(frames, None, [])
    values = np.polynomial.polynomial.polyval(frames.astype(float), coefficients)
    return Calibrated(values, None, ["applied its ImageJ calibration"])
