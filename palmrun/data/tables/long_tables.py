"""Tables in long (coordinate) format, with one entry per line, and FROSTT's .tns files."""

import io
import math
import re
from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images.folders import natural_sort_key
from palmrun.data.labels import Labels, are_distinct, format_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.body import read_body
from palmrun.data.tables.bulk import read_frame
from palmrun.data.tables.layout import Layout
from palmrun.data.tables.metadata import is_identifier, normalise_name
from palmrun.data.tables.text import Grid

KEY_NAME = re.compile(
    r"[ijk]|(row|col|column)(index|idx)?|user|item|movie|doc|document|word|term|gene|cell|sample"
    r"|source|target|from|to"
)
VALUE_NAME = re.compile(r"n|x|val(ue)?|counts?|rating|weight|freq(uency)?|score|intensity")
TENSOR_TOOLBOX_HEADER = re.compile(rb"\s*sptensor\s+\d+\s*\n([\d \t\r]+)\n\s*\d+")
MAX_AXES = 5
# Unique coordinates suggest long format only if measurements would repeat this often by chance.
MIN_EXPECTED_REPEATS = 7


def parse_long_table(
    grid: Grid,
    layout: Layout,
    reading: Reading,
    text_columns: Collection[int],
    ignored_columns: Collection[int],
) -> Matrix | None:
    """Return the table as a sparse array if it is in long format, and None otherwise.

    Raises ValueError if only the pattern of its numbers suggests long format.
    """
    names = layout.names or [""] * layout.width
    value_column, key_columns = _assign_columns(names, layout.width, text_columns, ignored_columns)
    if value_column is None or not 2 <= len(key_columns) <= MAX_AXES:
        if reading.long:
            raise ValueError(
                f"dataset.long=true needs one column of values and 2 to {MAX_AXES} columns of "
                "coordinates. List any other columns in dataset.drop."
            )
        return None
    numeric_keys = [j for j in key_columns if j not in text_columns]
    has_named_keys = all(
        KEY_NAME.fullmatch(normalise_name(names[j])) or is_identifier(names[j])
        for j in numeric_keys
    )
    if not reading.long:
        if not all(all(map(str.isdecimal, layout.column(j))) for j in numeric_keys):
            return None
        if not (has_named_keys or _has_unique_keys(layout, key_columns)):
            return None

    body = read_body(grid, layout, [value_column], key_columns, reading.decimal)
    labels, coordinates = zip(*map(_encode_labels, body.texts), strict=True)
    shape = tuple(map(len, labels))
    values = sparse.coo_array((body.values[:, 0], coordinates), shape=shape)
    values.sum_duplicates()
    key_names = format_names([names[j] or f"column {j + 1}" for j in key_columns])
    if not reading.long:
        count = len(body.values)
        has_repeats = values.nnz < count
        if max(shape) == count or min(shape) == 1:
            return None
        is_weak_evidence = has_repeats or _expected_repeats(coordinates) < MIN_EXPECTED_REPEATS
        if not has_named_keys and is_weak_evidence:
            return None
        if not has_named_keys or has_repeats:
            raise ValueError(
                f"it may be in long format, with {key_names} as the coordinates of each value. "
                "Give dataset.long=true if it is, which sums the values of repeated coordinates, "
                "or else dataset.long=false."
            )
    note = (
        f"long format indexed by {key_names}, with unlisted entries as zero "
        "(dataset.long; dataset.missing=0 if they are unknown)"
    )
    return Matrix(values, labels=Labels.from_axes(labels), notes=(*body.notes, note))


def _assign_columns(
    names: list[str], width: int, text_columns: Collection[int], ignored_columns: Collection[int]
) -> tuple[int | None, list[int]]:
    """Return the column of values, if there is one, and the columns of coordinates."""
    columns = [
        j
        for j in range(width)
        if j not in ignored_columns and normalise_name(names[j]) != "timestamp"
    ]
    numeric = [j for j in columns if j not in text_columns]
    if not numeric:
        return None, columns
    named_like_values = [j for j in numeric if VALUE_NAME.fullmatch(normalise_name(names[j]))]
    value_column = named_like_values[-1] if named_like_values else numeric[-1]
    return value_column, [j for j in columns if j != value_column]


def _has_unique_keys(layout: Layout, key_columns: Sequence[int]) -> bool:
    return are_distinct([tuple(row.cells[j] for j in key_columns) for row in layout.body])


def _expected_repeats(coordinates: Sequence[Array]) -> float:
    """Return the expected number of pairs of equal rows, if the columns were independent."""
    count = len(coordinates[0])
    match_probability = math.prod(np.sum((np.bincount(axis) / count) ** 2) for axis in coordinates)
    return count**2 / 2 * match_probability


def _encode_labels(cells: list[str]) -> tuple[list[str], Array]:
    """Return the distinct labels in natural order, and each cell's index among them."""
    labels = sorted(set(cells), key=natural_sort_key)
    index = {label: i for i, label in enumerate(labels)}
    return labels, np.fromiter(map(index.__getitem__, cells), np.int64, len(cells))


def read_tns(content: bytes) -> Matrix:
    """Read lines of coordinates and a value. Coordinates are 1-based, unless one is 0."""
    shape = None
    if header := TENSOR_TOOLBOX_HEADER.match(content):
        shape = tuple(map(int, header[1].split()))
        content = content[header.end() :]
    lines = read_frame(io.BytesIO(content), sep=r"\s+", comment="#")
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
