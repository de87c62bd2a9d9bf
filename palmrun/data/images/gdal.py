"""The parts of a TIFF that GDAL defines, read through rasterio, which is imported on use."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import are_distinct


class BandMetadata(NamedTuple):
    """What GDAL knows about the bands of one page."""

    scales: Array
    offsets: Array

    is_missing: Array | None
    """Of shape (height, width, bands), if the page has a no-data value."""

    names: list[str] | None
    """The bands' wavelengths, or else their descriptions."""


@contextlib.contextmanager
def _open_page(name: str, index: int) -> Iterator[Any]:
    import rasterio

    # Naming the driver keeps GDAL from following a file that refers to other files or to URLs.
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.open(f"GTIFF_DIR:{index + 1}:{name}" if index else name, driver="GTiff") as page,
    ):
        yield page


def read_samples(content: bytes, index: int) -> Array:
    """Return a page's stored values, of shape (bands, height, width)."""
    from rasterio import MemoryFile

    with MemoryFile(content) as file, _open_page(file.name, index) as page:
        return page.read()


def read_mask_file(path: Path) -> Array:
    """Return where a .msk file hides its image, in any band."""
    return (read_samples(path.read_bytes(), 0) == 0).any(axis=0)


def read_band_metadata(path: Path, index: int) -> BandMetadata:
    """Read a page's metadata, from its tags and from an .aux.xml file beside it."""
    from rasterio.enums import MaskFlags

    with _open_page(str(path.absolute()), index) as page:
        is_missing = None
        if any(MaskFlags.nodata in flags for flags in page.mask_flag_enums):
            is_missing = np.moveaxis(page.read_masks() == 0, 0, 2)
        tags = [
            {key.lower(): value for key, value in page.tags(band).items()} for band in page.indexes
        ]
        candidates = [band.get("wavelength", "") for band in tags], list(page.descriptions)
        names = next((names for names in candidates if all(names) and are_distinct(names)), None)
        return BandMetadata(np.array(page.scales), np.array(page.offsets), is_missing, names)
