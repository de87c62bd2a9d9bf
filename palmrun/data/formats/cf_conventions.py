"""The attributes by which NetCDF and other HDF5 files pack their values and mark missing ones."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from palmrun.data.matrix import Matrix
from palmrun.data.missing_values import mask_with_nan, match_values

MISSING_ATTRIBUTES = "_FillValue", "missing_value", "Data_Ignore_Value"
# Outside the CF conventions, such a factor multiplies in some files and divides in others.
OTHER_SCALING_NAME = re.compile(r"scal(e|ing)_?factors?|add_?offset|.*slope|intercept", re.I)


def apply_attributes(matrix: Matrix, attributes: Mapping[str, Any]) -> Matrix:
    """Apply `_Unsigned`, the fill values, the valid range, `scale_factor` and `add_offset`."""
    values = matrix.values
    if values.dtype.kind not in "iuf":
        return matrix

    def numbers(name: str) -> list[float]:
        given = np.ravel(attributes.get(name, []))
        if given.dtype.kind == "i" and matrix.values.dtype != values.dtype:
            given = given.astype(values.dtype)
        return given.tolist() if given.dtype.kind in "iuf" else []

    if values.dtype.kind == "i" and "true" in str(attributes.get("_Unsigned")).lower():
        values = values.view(values.dtype.str.replace("i", "u"))
    notes = []
    is_missing = match_values(values, [x for name in MISSING_ATTRIBUTES for x in numbers(name)])
    for low in numbers("valid_range")[:1] + numbers("valid_min"):
        is_missing |= values < low
    for high in numbers("valid_range")[1:] + numbers("valid_max"):
        is_missing |= values > high
    if is_missing.any():
        notes.append(f"treated the {is_missing.sum()} entries that it marks as invalid as missing")
    result = mask_with_nan(values, is_missing)
    scales = numbers("scale_factor") or [1]
    offsets = numbers("add_offset") or [0]
    if len(scales) > 1 or len(offsets) > 1:
        raise ValueError(
            "its scale_factor or add_offset is a list, and only one value is supported."
        )
    if (scales, offsets) != ([1], [0]):
        result = result * float(scales[0]) + float(offsets[0])
        notes.append("applied its scale_factor and add_offset")
    for name in attributes:
        if OTHER_SCALING_NAME.fullmatch(name) and name not in ("scale_factor", "add_offset"):
            notes.append(f"did not apply its attribute {name}, which has no standard meaning")
    return dataclasses.replace(matrix, values=result, notes=(*matrix.notes, *notes))
