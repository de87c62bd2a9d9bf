"""Sparse tensors in .tns files: FROSTT's, its extended form with sizes, and Tensor Toolbox's."""

import io
import re

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.data.matrix import Matrix
from palmrun.data.tables.bulk import read_frame

SIZED_HEADERS = (
    re.compile(rb"\s*sptensor\s+\d+\s*\n(?P<shape>[\d \t\r]+)\n\s*(?P<count>\d+)"),
    re.compile(rb"(?:\s*#.*\n)*\s*\d+[ \t]+(?P<count>\d+)[ \t\r]*\n(?P<shape>[\d \t\r]+)\n"),
)
OTHER_TOOLBOX_TYPE = re.compile(rb"\s*(tensor|ktensor|matrix)\s")


def read_tns(content: bytes) -> Matrix:
    """Read lines of coordinates and a value. Coordinates are 1-based, unless one is 0."""
    if other := OTHER_TOOLBOX_TYPE.match(content):
        raise ValueError(
            f"it holds a dense Tensor Toolbox {other[1].decode()}, and only a sptensor is "
            "supported. Save the array as a .mat or .npy file."
        )
    shape = None
    header = next(filter(None, (pattern.match(content) for pattern in SIZED_HEADERS)), None)
    if header:
        shape = tuple(map(int, header["shape"].split()))
        content = content[header.end() :]
    lines = read_frame(io.BytesIO(content), sep=r"\s+", comment="#")
    if header and shape and lines.shape != (int(header["count"]), len(shape) + 1):
        raise ValueError(
            f"its header declares {int(header['count'])} entries with {len(shape)} coordinates, "
            f"but it holds {len(lines)} with {lines.shape[1] - 1}."
        )
    if lines.shape[1] < 3 or any(dtype.kind != "i" for dtype in lines.dtypes[:-1]):
        raise ValueError("each line must hold two or more integer coordinates, and then a value.")
    *coordinates, values = (lines[j].to_numpy() for j in lines)
    if values.dtype.kind not in "if" or np.isnan(values).any():
        raise ValueError("a line is incomplete, or its value is not a number.")
    origin = min(1, *(axis.min() for axis in coordinates))
    if origin < 0:
        raise ValueError(f"it has the negative coordinate {origin}. Count from 0 or 1.")
    if not shape:
        shape = tuple(int(axis.max() - origin + 1) for axis in coordinates)
    limits.require_memory_for_floats(4 * sum(shape), f"A tensor of shape {shape}")
    tensor = sparse.coo_array((values, tuple(axis - origin for axis in coordinates)), shape=shape)
    notes = ("its coordinates count from 0",) if origin == 0 else ()
    return Matrix(tensor, notes=notes)
