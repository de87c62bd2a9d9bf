"""Scenes with many bands, from ENVI and TIFF files, as cubes of rows × columns × bands."""

import html
import re
from pathlib import Path

import numpy as np
import tifffile

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images.folders import grey
from palmrun.data.images.stacks import read_stack
from palmrun.data.labels import Labels, are_distinct
from palmrun.data.matrix import Matrix
from palmrun.data.missing_values import hidden, matching

ENVI_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
ENVI_ORDERS = {"bsq": "cyx", "bil": "ycx", "bip": "yxc"}
ENVI_FIELD = re.compile(r"^[ \t]*([^;=\n]+?)[ \t]*=\s*?(?:\{(.*?)\}|([^\n]*))", re.M | re.S)
GDAL_METADATA_TAG = 42112


def read_envi(header: Path, file: Path | None) -> Matrix:
    """Read a cube, or a spectral library as bands × spectra."""
    if file is None:
        raise ValueError(
            f"it is an ENVI header, but no {header.stem}.img or the like is beside it."
        )
    text = header.read_text("utf-8-sig", "replace").replace("= {", "={")
    fields = {m[1].lower(): (m[2] or m[3] or "").strip() for m in ENVI_FIELD.finditer(text)}
    if lacking := [k for k in ("lines", "samples", "bands", "data type") if k not in fields]:
        raise ValueError(f"its header does not give the {lacking[0]}.")
    cube = _envi_cube(file, fields)

    def items(name: str) -> list[str]:
        return [each.strip() for each in fields.get(name, "").split(",") if each.strip()]

    is_library = "library" in fields.get("file type", "").lower()
    cube, notes = cube.transpose(0, 2, 1) if is_library else cube, []
    if "data ignore value" in fields:
        cube = hidden(cube, matching(cube, [float(fields["data ignore value"])]))
        notes.append(f"its no-data value {fields['data ignore value']} is missing")
    if (scale := float(fields.get("reflectance scale factor", 1))) not in (0, 1):
        cube = cube / scale
        notes.append(f"divided by its reflectance scale factor, {scale:g}")
    count = cube.shape[2]
    bands = next((k for k in map(items, ("wavelength", "band names")) if len(k) == count), None)
    if len(good := items("bbl")) == count and not (is_good := np.array(good, float) > 0).all():
        cube, bands = cube[..., is_good], bands and np.array(bands)[is_good].tolist()
        notes.append(f"{count - is_good.sum()} band(s) that it lists as bad left out")
    unit = fields.get("wavelength units", "unknown")
    unit = "wavelength" + f" ({unit})" * (unit.lower() != "unknown")
    if is_library:
        labels = Labels(bands, names if len(names := items("spectra names")) == len(cube) else None)
        return Matrix(cube[:, 0].T, labels=labels, notes=tuple(notes), unit=unit)
    return _cube(cube, bands, notes, unit)


def _envi_cube(file: Path, fields: dict[str, str]) -> Array:
    order = ENVI_ORDERS.get(fields.get("interleave", "bsq").lower())
    if order is None or int(fields["data type"]) not in ENVI_TYPES:
        raise ValueError("it must hold real numbers, in the order bsq, bil or bip.")
    dtype = np.dtype(ENVI_TYPES[int(fields["data type"])])
    stored = dtype.newbyteorder(">" if fields.get("byte order") == "1" else "<")
    shape = [int(fields[{"y": "lines", "x": "samples", "c": "bands"}[k]]) for k in order]
    offset, count = int(fields.get("header offset", 0)), shape[0] * shape[1] * shape[2]
    if (size := file.stat().st_size) < (needed := offset + count * dtype.itemsize):
        raise ValueError(f"its header describes {needed} bytes, but {file.name} has {size}.")
    limits.require_numbers(2 * count, "The cube")
    values = np.fromfile(file, stored, count, offset=offset).astype(dtype, copy=False)
    return values.reshape(shape).transpose([order.index(k) for k in "yxc"])


def read_tiff_scene(path: Path, key: str | int | None, axes: str | None) -> Matrix:
    """Read a grey or RGB picture in grey, and any other as a cube whose pages are bands too."""
    stack = read_stack(path, key, axes)
    frames = stack.frames.reshape(*stack.frames.shape[:3], -1)
    absent = matching(frames, stack.missing)
    absent |= False if stack.mask is None else stack.mask[..., None]
    notes = ["the pixels that it marks as no data are missing"] * bool(absent.any())
    bands = [k for k in range(frames.shape[3]) if k not in (stack.alpha or ())]
    is_colour = stack.is_rgb and len(bands) == 3
    if len(frames) == 1 and (is_colour or len(bands) == 1):
        pixels = hidden(frames, absent)[0][..., bands]
        pixels = grey(pixels) if is_colour else pixels[..., 0]
        return Matrix(pixels, notes=("a picture, in grey", *notes), is_picture=True)
    for band in stack.alpha or ():
        absent |= frames[..., [band]] == 0
    frames = hidden(frames, absent)[..., bands]
    frames = frames.mean(axis=3, keepdims=True) if is_colour else frames
    cube = np.moveaxis(frames, 0, 2).reshape(*frames.shape[1:3], -1)
    if len(frames) > 1:
        notes.append(f"its {len(frames)} pages are bands{', in grey' * is_colour} (dataset.axes)")
    return _cube(cube, _gdal_bands(path, cube.shape[2]), notes, "wavelength")


def _gdal_bands(path: Path, count: int) -> list[str] | None:
    """Return the bands' wavelengths, or else their descriptions, as GDAL stores them."""
    with tifffile.TiffFile(path, _multifile=False) as tiff:
        metadata = str(tiff.pages.first.tags.valueof(GDAL_METADATA_TAG))
    for name in ("wavelength", "DESCRIPTION"):
        found = re.findall(rf'<Item name="{name}" sample="(\d+)"[^>]*>([^<]*)<', metadata, re.I)
        names = [html.unescape(dict(found).get(str(k), "")) for k in range(count)]
        if all(names) and are_distinct(names):
            return names
    return None


def _cube(cube: Array, bands: list[str] | None, notes: list[str], unit: str) -> Matrix:
    labels = Labels(further=(bands,)) if bands else None
    return Matrix(cube, labels=labels, notes=tuple(notes), is_picture=True, unit=unit)
