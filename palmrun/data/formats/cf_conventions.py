"""The attributes by which NetCDF and other HDF5 files pack their values and mark missing ones."""

import contextlib
import dataclasses
import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.matrix import Matrix
from palmrun.data.missing_values import mask_with_nan, match_values

MISSING_ATTRIBUTES = "_FillValue", "missing_value", "Data_Ignore_Value"
RANGE_ATTRIBUTES = "valid_range", "valid_min", "valid_max"
# Outside the CF conventions, such a factor multiplies in some files and divides in others.
OTHER_SCALING_NAME = re.compile(r"scal(e|ing)_?factors?|add_?offset|.*slope|intercept", re.I)


def apply_attributes(matrix: Matrix, attributes: Mapping[str, Any]) -> Matrix:
    """Apply `_Unsigned`, the fill values, the valid range, `scale_factor` and `add_offset`."""
    values = matrix.values
    if values.dtype.kind not in "iuf":
        return matrix
    if isinstance(values, ChunkedArray):
        return _apply_to_chunks(matrix, attributes)

    def numbers(name: str) -> list[float]:
        given = np.ravel(attributes.get(name, []))
        if given.dtype.kind == "i" and matrix.values.dtype != values.dtype:
            given = given.astype(values.dtype)
        with contextlib.suppress(ValueError):  # some writers store a number as text
            return (given if given.dtype.kind in "iuf" else given.astype(float)).tolist()
        return []

    if values.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
        values = values.view(values.dtype.str.replace("i", "u"))
    notes = []
    scales = numbers("scale_factor") or [1]
    offsets = numbers("add_offset") or [0]
    if len(scales) > 1 or len(offsets) > 1:
        raise ValueError(
            "its scale_factor or add_offset is a list, and only one value is supported."
        )
    result = values
    if (scales, offsets) != ([1], [0]):
        result = values * float(scales[0]) + float(offsets[0])
        notes.append("applied its scale_factor and add_offset")

    is_missing = match_values(values, [x for name in MISSING_ATTRIBUTES for x in numbers(name)])
    low = [*numbers("valid_range")[:1], *numbers("valid_min"), -np.inf][0]
    high = [*numbers("valid_range")[1:], *numbers("valid_max"), np.inf][0]
    if low <= high:
        # On packed integers, limits of a float type refer to the unpacked values.
        limits = [np.ravel(attributes[name]) for name in RANGE_ATTRIBUTES if name in attributes]
        is_unpacked = values.dtype.kind != "f" and any(x.dtype.kind == "f" for x in limits)
        limited = result if is_unpacked else values
        is_missing |= (limited < low) | (limited > high)
    else:
        notes.append("ignored its valid range, which is reversed")
    if is_missing.any():
        notes.append(f"treated the {is_missing.sum()} entries that it marks as invalid as missing")
        result = mask_with_nan(result, is_missing)
    for name in attributes:
        if OTHER_SCALING_NAME.fullmatch(name) and name not in ("scale_factor", "add_offset"):
            notes.append(f"did not apply its attribute {name}, which has no standard meaning")
    return dataclasses.replace(matrix, values=result, notes=(*matrix.notes, *notes))


def _apply_to_chunks(matrix: Matrix, attributes: Mapping[str, Any]) -> Matrix:
    """Apply the attributes to each chunk as it is read. The missing entries are counted later."""
    names = ("_Unsigned", "scale_factor", "add_offset", *MISSING_ATTRIBUTES, *RANGE_ATTRIBUTES)
    notes = apply_attributes(Matrix(np.empty(0, matrix.values.dtype)), attributes).notes
    values = matrix.values
    if used := {name: attributes[name] for name in names if name in attributes}:
        values = values.map_values(functools.partial(_apply_to_values, used))
    return dataclasses.replace(matrix, values=values, notes=(*matrix.notes, *notes))


def _apply_to_values(attributes: Mapping[str, Any], values: Array) -> Array:
    return apply_attributes(Matrix(values), attributes).values
