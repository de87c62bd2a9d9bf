"""The physical size of a TIFF's pixels, from its OME, ImageJ or resolution metadata."""

import re
from typing import NamedTuple
from xml.etree import ElementTree

from tifffile import RESUNIT, TiffFile, TiffPage

from palmrun.data.images.decoded_image import ORIENTATION_TAG, TRANSPOSED_ORIENTATIONS

# Inches are absent, since they give the size of a print or a screen.
MICROMETRES_PER_UNIT = {
    **dict.fromkeys(["um", "µm", "μm", "micron", "microns", "micrometer", "micrometre"], 1.0),
    **dict.fromkeys(["nm", "nanometer", "nanometre"], 1e-3),
    **dict.fromkeys(["mm", "millimeter", "millimetre"], 1e3),
    **dict.fromkeys(["m", "meter", "metre"], 1e6),
    "cm": 1e4,
    "å": 1e-4,
}
MAX_SENSOR_PIXEL = 10  # µm; a larger pixel in the plain resolution tags is that of a print or scan


class PixelSize(NamedTuple):
    """In micrometres, for the upright image."""

    height: float
    width: float

    def __str__(self) -> str:
        if self.height == self.width:
            return f"{self.width:.3g} um"
        return f"{self.width:.3g} x {self.height:.3g} um"


def read_pixel_size(file: TiffFile, page: TiffPage) -> PixelSize | None:
    """Return the size of a page's pixels in the specimen, or None if the file does not give it."""
    sizes = _read_ome_sizes(file) if file.is_ome else _read_resolution_sizes(file, page)
    if not all(0 < size < float("inf") for size in sizes):
        return None
    if page.tags.valueof(ORIENTATION_TAG, 1) in TRANSPOSED_ORIENTATIONS:
        sizes.reverse()
    return PixelSize(*sizes)


def _to_micrometres(length: float, unit: object) -> float:
    """Convert a length, or return 0 if the unit is unknown."""
    name = re.sub(r"\\u([0-9a-fA-F]{4})", lambda code: chr(int(code[1], 16)), str(unit))  # ImageJ
    return length * MICROMETRES_PER_UNIT.get(name.lower(), 0)


def _read_ome_sizes(file: TiffFile) -> list[float]:
    try:
        pixels = ElementTree.fromstring(file.pages.first.description).find(".//{*}Pixels")
        attributes = {} if pixels is None else pixels.attrib
        return [
            _to_micrometres(float(attributes.get(key, 0)), attributes.get(f"{key}Unit", "um"))
            for key in ("PhysicalSizeY", "PhysicalSizeX")
        ]
    except (ElementTree.ParseError, ValueError):  # the pixels can be read without the metadata
        return [0, 0]


def _read_resolution_sizes(file: TiffFile, page: TiffPage) -> list[float]:
    imagej = file.imagej_metadata or {}
    sizes = []
    for tag, unit in ("YResolution", imagej.get("yunit")), ("XResolution", None):
        pixels, units = page.tags.valueof(tag) or (0, 0)
        length = units / pixels if pixels else 0
        if "unit" in imagej:
            sizes.append(_to_micrometres(length, unit or imagej["unit"]))
        else:
            is_metric = page.resolutionunit == RESUNIT.CENTIMETER
            size = _to_micrometres(length, "cm") if is_metric else 0
            sizes.append(size if size < MAX_SENSOR_PIXEL else 0)
    return sizes
