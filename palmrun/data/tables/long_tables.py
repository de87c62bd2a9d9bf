"""Entries listed one to a line, each with its place: long tables and FROSTT's .tns files."""

import io
import math
import re
from collections.abc import Collection, Sequence

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.images.folders import natural
from palmrun.data.labels import Labels, are_distinct, listed
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.body import read_body
from palmrun.data.tables.bulk import read_frame
from palmrun.data.tables.layout import Layout
from palmrun.data.tables.metadata import bare, is_identifier
from palmrun.data.tables.text import Grid

KEY = re.compile(
    r"[ijk]|(row|col|column)(index|idx)?|user|item|movie|doc|document|word|term|gene|cell|sample"
    r"|source|target|from|to"
)
VALUE = re.compile(r"n|x|val(ue)?|counts?|rating|weight|freq(uency)?|score|intensity")
TOOLBOX_OPENING = re.compile(rb"\s*sptensor\s+\d+\s*\n([\d \t\r]+)\n\s*\d+")
MOST_AXES = 5
UNLIKELY = 7  # so many repeated places would come by chance, if the columns were measurements


def long_matrix(
    grid: Grid, layout: Layout, reading: Reading, texts: Collection[int], unused: Collection[int]
) -> Matrix | None:
    """Return the table as a sparse array if it lists entries, and None if it does not.

    Raises ValueError if only the pattern of its numbers suggests that.
    """
    names = layout.names or [""] * layout.width
    columns = [j for j in range(layout.width) if j not in unused and bare(names[j]) != "timestamp"]
    numbers = [j for j in columns if j not in texts]
    value = next((j for j in numbers[::-1] if VALUE.fullmatch(bare(names[j]))), None)
    value = numbers[-1] if value is None and numbers else value
    keys = [j for j in columns if j != value]
    if value is None or not 2 <= len(keys) <= MOST_AXES:
        if reading.long:
            raise ValueError(
                f"dataset.long=true needs a column of values, and 2 to {MOST_AXES} that give their "
                "places. Name any others in dataset.drop."
            )
        return None
    is_plain = all(
        j in texts or KEY.fullmatch(bare(names[j])) or is_identifier(names[j]) for j in keys
    )
    may_be = all(j in texts or all(map(str.isdecimal, layout.column(j))) for j in keys)
    if not (reading.long or (may_be and (is_plain or _are_unrepeated(layout, keys)))):
        return None

    body = read_body(grid, layout, [value], keys, reading.decimal)
    labels, places = zip(*map(_coded, body.texts), strict=True)
    shape, count = [*map(len, labels)], len(body.values)
    values = sparse.coo_array((body.values[:, 0], places), shape=tuple(shape))
    values.sum_duplicates()
    titles = [names[j] or f"column {j + 1}" for j in keys]
    if not reading.long:
        by_chance = count**2 / 2 * math.prod(np.sum((np.bincount(p) / count) ** 2) for p in places)
        if max(shape) == count or min(shape) == 1:
            return None
        if not is_plain and (values.nnz < count or by_chance < UNLIKELY):
            return None
        if not is_plain or values.nnz < count:
            raise ValueError(
                f"{listed(titles)} may give the place of each line's value. Give dataset.long=true "
                "if they do, which adds up repeated places, or else dataset.long=false."
            )
    note = (
        f"a list of entries by {listed(titles)}, and the others are zero "
        "(dataset.long; dataset.missing=0 if they are unknown)"
    )
    return Matrix(values, labels=Labels.of(labels), notes=(*body.notes, note))


def _are_unrepeated(layout: Layout, keys: Sequence[int]) -> bool:
    return are_distinct([tuple(row.cells[j] for j in keys) for row in layout.body])


def _coded(cells: list[str]) -> tuple[list[str], Array]:
    """Return the distinct names in natural order, and each cell's place among them."""
    names = sorted({*cells}, key=natural)
    place = {name: i for i, name in enumerate(names)}
    return names, np.fromiter(map(place.__getitem__, cells), np.int64, len(cells))


def read_tns(content: bytes) -> Matrix:
    """Read lines of coordinates and a value. They count from 1, unless one of them is 0."""
    shape = None
    if opening := TOOLBOX_OPENING.match(content):
        shape, content = tuple(map(int, opening[1].split())), content[opening.end() :]
    lines = read_frame(io.BytesIO(content), sep=r"\s+", comment="#")
    if lines.shape[1] < 3 or any(kind.kind != "i" for kind in lines.dtypes[:-1]):
        raise ValueError("each line must hold two or more whole coordinates, and then a value.")
    *places, values = (lines[j].to_numpy() for j in lines)
    if values.dtype.kind not in "if" or np.isnan(values).any():
        raise ValueError("a line is cut short, or its value is not a number.")
    first = min(1, *(axis.min() for axis in places))
    if first < 0:
        raise ValueError(f"it has the coordinate {first}.")
    shape = shape or tuple(int(axis.max() - first + 1) for axis in places)
    limits.require_numbers(4 * sum(shape), f"A tensor of shape {shape}")
    tensor = sparse.coo_array((values, tuple(axis - first for axis in places)), shape=shape)
    return Matrix(tensor, notes=("its coordinates count from 0",) * (not first))
