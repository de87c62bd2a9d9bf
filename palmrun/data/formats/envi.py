"""ENVI cubes and spectral libraries.

GDAL is not used: it refuses libraries, fills a truncated cube with zeros, and ignores the
reflectance fields and the bad band list. The tests compare this reader with GDAL and with SPy.
"""

import math
from pathlib import Path
from typing import Literal

import numpy as np

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.files import decompress, read_bytes
from palmrun.data.formats.envi_header import EnviHeader, read_envi_header
from palmrun.data.formats.rasters import cube_to_matrix
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.data.missing_values import mask_with_nan, match_values

DATA_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4", 14: "i8", 15: "u8"}
BYTE_ORDERS: dict[str, Literal["<", ">"]] = {"0": "<", "1": ">"}
AXIS_ORDERS = {"bsq": "cyx", "bil": "ycx", "bip": "yxc"}
AXIS_FIELDS = {"y": "lines", "x": "samples", "c": "bands"}
GAIN_PREFIXES = {"gain": "data", "reflectance": "data reflectance"}  # by `dataset.key`


def read_envi(header_file: Path, data_file: Path, key: str | int | None = None) -> Matrix:
    """Read a cube, or a spectral library as bands × spectra. `key` selects a calibration."""
    header = read_envi_header(header_file)
    cube = _read_cube(data_file, header)
    is_library = "library" in header.get("file type", "").lower()
    if is_library:
        cube = cube.transpose(0, 2, 1)

    notes = []
    if "data ignore value" in header:
        no_data = header["data ignore value"]
        cube = mask_with_nan(cube, match_values(cube, [float(no_data)]))
        notes.append(f"treated its no-data value, {no_data}, as missing")
    cube = _calibrate(cube, header, key, notes)

    band_count = cube.shape[2]
    candidates = map(header.split, ("wavelength", "band names"))
    band_names = next((names for names in candidates if len(names) == band_count), None)
    is_good = np.array(header.numbers("bbl", band_count, default=1)) > 0  # the bad band list
    if not is_good.all():
        cube = cube[..., is_good]
        if band_names:
            band_names = np.array(band_names)[is_good].tolist()
        notes.append(f"dropped {band_count - is_good.sum()} band(s) that it marks as bad")

    units = header.get("wavelength units", "unknown")
    unit = "wavelength" if units.lower() == "unknown" else f"wavelength ({units})"
    if is_library:
        spectrum_names = header.split("spectra names")
        labels = Labels(band_names, spectrum_names if len(spectrum_names) == len(cube) else None)
        return Matrix(cube[:, 0].T, labels=labels, notes=tuple(notes), unit=unit)
    return cube_to_matrix(cube, band_names, notes, unit)


def _calibrate(cube: Array, header: EnviHeader, key: str | int | None, notes: list[str]) -> Array:
    """Apply the header's calibration. Several are alternatives, each from the stored numbers."""
    linear = {}
    for name, prefix in GAIN_PREFIXES.items():
        gains = np.array(header.numbers(f"{prefix} gain values", cube.shape[2], default=1))
        offsets = np.array(header.numbers(f"{prefix} offset values", cube.shape[2], default=0))
        if (gains != 1).any() or offsets.any():
            linear[name] = gains, offsets
    scale = float(header.get("reflectance scale factor", 1))
    available = [*linear, *(["scale"] if scale not in (0, 1) else [])]
    if key == "raw" or (key is None and not available):
        return cube
    if key not in available and (key is not None or len(available) > 1):
        choices = ", ".join([*available, "raw"])
        raise ValueError(f"choose one of its calibrations with dataset.key, from: {choices}.")
    chosen = str(key or available[0])
    if chosen == "scale":
        notes.append(f"divided by its reflectance scale factor, {scale:g}")
        return cube / scale
    gains, offsets = linear[chosen]
    notes.append(f"applied its {GAIN_PREFIXES[chosen]} gain and offset values")
    return cube * gains + offsets


def _read_cube(file: Path, header: EnviHeader) -> Array:
    order = AXIS_ORDERS.get(header.get("interleave", "bsq").lower())
    byte_order = BYTE_ORDERS.get(header.get("byte order") or "0")
    if order is None or byte_order is None or int(header["data type"]) not in DATA_TYPES:
        raise ValueError(
            "it must hold real numbers, with the byte order 0 or 1 and the interleave bsq, bil or "
            "bip."
        )
    dtype = np.dtype(DATA_TYPES[int(header["data type"])])
    shape = [int(header[AXIS_FIELDS[letter]]) for letter in order]
    before, after = map(int, header.numbers("major frame offsets", 2, default=0))
    if (before or after) and order == "cyx" and shape[0] > 1:
        raise ValueError("its field 'major frame offsets' is supported only for bil and bip cubes.")
    frame_count = int(header["lines"]) if before or after else 1  # each line is then padded
    frame_size = before + math.prod(shape) // frame_count * dtype.itemsize + after
    offset = int(header.get("header offset", 0))
    expected_size = offset + frame_count * frame_size

    content = decompress(read_bytes(file)) if header.get("file compression", "0") != "0" else None
    size = file.stat().st_size if content is None else len(content)
    if size < expected_size:
        raise ValueError(f"its header describes {expected_size} bytes, but {file.name} has {size}.")
    limits.require_memory_for_floats(2 * math.prod(shape), "The cube")
    if content is None:
        stored = np.fromfile(file, np.uint8, expected_size - offset, offset=offset)
    else:
        stored = np.frombuffer(content, np.uint8, expected_size - offset, offset).copy()
    frames = stored.reshape(frame_count, frame_size)[:, before : frame_size - after]
    values = np.ascontiguousarray(frames).view(dtype.newbyteorder(byte_order))
    cube = values.astype(dtype, copy=False).reshape(shape)
    return cube.transpose([order.index(letter) for letter in "yxc"])
