"""Multiband scenes from ENVI and TIFF files, as cubes of rows × columns × bands."""

import html
import re
from pathlib import Path

import numpy as np
import tifffile

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images.decoded_image import to_greyscale
from palmrun.data.images.stacks import read_stack
from palmrun.data.labels import Labels, are_distinct
from palmrun.data.matrix import Matrix
from palmrun.data.missing_values import mask_with_nan, match_values

ENVI_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
ENVI_AXIS_ORDERS = {"bsq": "cyx", "bil": "ycx", "bip": "yxc"}
ENVI_FIELD = re.compile(r"^[ \t]*([^;=\n]+?)[ \t]*=\s*?(?:\{(.*?)\}|([^\n]*))", re.M | re.S)
ENVI_AXIS_FIELDS = {"y": "lines", "x": "samples", "c": "bands"}
GDAL_METADATA_TAG = 42112
GREYSCALE_NOTE = "read as a greyscale image"


def read_envi(header: Path, data_file: Path) -> Matrix:
    """Read a cube, or a spectral library as bands × spectra."""
    fields = _read_envi_header(header)
    cube = _read_envi_cube(data_file, fields)
    is_library = "library" in fields.get("file type", "").lower()
    if is_library:
        cube = cube.transpose(0, 2, 1)

    notes = []
    if "data ignore value" in fields:
        no_data = fields["data ignore value"]
        cube = mask_with_nan(cube, match_values(cube, [float(no_data)]))
        notes.append(f"treated its no-data value, {no_data}, as missing")
    scale = float(fields.get("reflectance scale factor", 1))
    if scale not in (0, 1):
        cube = cube / scale
        notes.append(f"divided by its reflectance scale factor, {scale:g}")

    band_count = cube.shape[2]
    candidates = (_split_list(fields, name) for name in ("wavelength", "band names"))
    band_names = next((names for names in candidates if len(names) == band_count), None)
    band_flags = _split_list(fields, "bbl")  # the bad band list, in which 0 means bad
    if len(band_flags) == band_count:
        is_good = np.array(band_flags, float) > 0
        if not is_good.all():
            cube = cube[..., is_good]
            if band_names:
                band_names = np.array(band_names)[is_good].tolist()
            notes.append(f"dropped {band_count - is_good.sum()} band(s) that it marks as bad")

    units = fields.get("wavelength units", "unknown")
    unit = "wavelength" if units.lower() == "unknown" else f"wavelength ({units})"
    if is_library:
        spectrum_names = _split_list(fields, "spectra names")
        labels = Labels(band_names, spectrum_names if len(spectrum_names) == len(cube) else None)
        return Matrix(cube[:, 0].T, labels=labels, notes=tuple(notes), unit=unit)
    return _cube_to_matrix(cube, band_names, notes, unit)


def _read_envi_header(header: Path) -> dict[str, str]:
    text = header.read_text("utf-8-sig", "replace").replace("= {", "={")
    fields = {}
    for match in ENVI_FIELD.finditer(text):
        name, in_braces, plain = match.groups()
        fields[name.lower()] = (in_braces or plain or "").strip()
    for name in ("lines", "samples", "bands", "data type"):
        if name not in fields:
            raise ValueError(f"its header lacks the required field '{name}'.")
    return fields


def _split_list(fields: dict[str, str], name: str) -> list[str]:
    return [item.strip() for item in fields.get(name, "").split(",") if item.strip()]


def _read_envi_cube(file: Path, fields: dict[str, str]) -> Array:
    order = ENVI_AXIS_ORDERS.get(fields.get("interleave", "bsq").lower())
    if order is None or int(fields["data type"]) not in ENVI_TYPES:
        raise ValueError("it must hold real numbers, and its interleave must be bsq, bil or bip.")
    dtype = np.dtype(ENVI_TYPES[int(fields["data type"])])
    stored_dtype = dtype.newbyteorder(">" if fields.get("byte order") == "1" else "<")
    shape = [int(fields[ENVI_AXIS_FIELDS[letter]]) for letter in order]
    count = shape[0] * shape[1] * shape[2]
    offset = int(fields.get("header offset", 0))
    expected_size = offset + count * dtype.itemsize
    size = file.stat().st_size
    if size < expected_size:
        raise ValueError(f"its header describes {expected_size} bytes, but {file.name} has {size}.")
    limits.require_memory_for_floats(2 * count, "The cube")
    values = np.fromfile(file, stored_dtype, count, offset=offset).astype(dtype, copy=False)
    return values.reshape(shape).transpose([order.index(letter) for letter in "yxc"])


def read_tiff_scene(path: Path, key: str | int | None, axes: str | None) -> Matrix:
    """Read one grey or RGB page as a greyscale image, and any other TIFF as a cube.

    The pages of a stack become further bands of the cube.
    """
    stack = read_stack(path, key, axes)
    frames = stack.frames.reshape(*stack.frames.shape[:3], -1)
    is_missing = match_values(frames, stack.missing)
    if stack.mask is not None:
        is_missing |= stack.mask[..., None]
    notes = ["treated its no-data pixels as missing"] if is_missing.any() else []
    alpha_bands = stack.alpha or ()
    bands = [band for band in range(frames.shape[3]) if band not in alpha_bands]
    is_colour = stack.is_rgb and len(bands) == 3
    if len(frames) == 1 and (is_colour or len(bands) == 1):
        pixels = mask_with_nan(frames, is_missing)[0][..., bands]
        pixels = to_greyscale(pixels) if is_colour else pixels[..., 0]
        return Matrix(pixels, notes=(GREYSCALE_NOTE, *notes), is_image=True)

    for band in alpha_bands:
        is_missing |= frames[..., [band]] == 0
    frames = mask_with_nan(frames, is_missing)[..., bands]
    if is_colour:
        frames = frames.mean(axis=3, keepdims=True)
    cube = np.moveaxis(frames, 0, 2).reshape(*frames.shape[1:3], -1)
    if len(frames) > 1:
        noun = "greyscale bands" if is_colour else "bands"
        notes.append(f"read its {len(frames)} pages as {noun} (dataset.axes)")
    return _cube_to_matrix(cube, _read_gdal_band_names(path, cube.shape[2]), notes, "wavelength")


def _read_gdal_band_names(path: Path, count: int) -> list[str] | None:
    """Return the bands' wavelengths, or else their descriptions, as GDAL stores them."""
    with tifffile.TiffFile(path, _multifile=False) as tiff:
        metadata = str(tiff.pages.first.tags.valueof(GDAL_METADATA_TAG))
    for name in ("wavelength", "DESCRIPTION"):
        pattern = rf'<Item name="{name}" sample="(\d+)"[^>]*>([^<]*)<'
        by_band = dict(re.findall(pattern, metadata, re.I))
        names = [html.unescape(by_band.get(str(band), "")) for band in range(count)]
        if all(names) and are_distinct(names):
            return names
    return None


def _cube_to_matrix(cube: Array, bands: list[str] | None, notes: list[str], unit: str) -> Matrix:
    labels = Labels(further=(bands,)) if bands else None
    return Matrix(cube, labels=labels, notes=tuple(notes), is_image=True, unit=unit)
