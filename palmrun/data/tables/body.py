"""The numbers and the names in a table's body."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.tables.bulk import Bulk, IrregularError
from palmrun.data.tables.cells import decimal_mark, value_of
from palmrun.data.tables.layout import Layout
from palmrun.data.tables.text import Grid, Row


class Body(NamedTuple):
    values: Array
    texts: list[list[str]]
    notes: list[str]


def read_body(
    grid: Grid, layout: Layout, numbers: Sequence[int], texts: Sequence[int], decimal: str | None
) -> Body:
    """Return some columns of the layout as one array, and others as text."""
    cells = ((j, row.cells[j]) for row in layout.body for j in numbers)
    mark = decimal or decimal_mark(cells, grid.separator)
    values = np.array([_numbers(row, numbers, mark) for row in layout.body])
    body = Body(values, [layout.column(j) for j in texts], ["decimal commas"] * (mark == "comma"))
    if grid.bulk is None:
        return body
    body = _with_bulk(body, grid.bulk, layout, numbers, texts, mark)
    # Whole numbers at both ends do not tell whether 1.234 in the middle has decimals.
    is_open = decimal is None and grid.separator not in ("comma", None) and _are_whole(values)
    if is_open and not all(map(_are_whole, np.array_split(body.values, 64))):
        raise IrregularError
    return body


def _are_whole(values: Array) -> bool:
    return not (np.trunc(values) < values).any()


def _numbers(row: Row, columns: Sequence[int], decimal: str) -> list[float | None]:
    values = [value_of(row.cells[j], decimal) for j in columns]
    if None in values:
        j = columns[values.index(None)]
        example = "1234.5" if decimal == "point" else "1234,5"
        raise ValueError(
            f"{row.cells[j][:40]!r} at line {row.line}, column {j + 1} is not a number like "
            f"{example}. Correct it, or name it in dataset.missing. If it is a name, give "
            "dataset.header=true (first line) or dataset.labels=true (first column)."
        )
    return values


def _with_bulk(
    ends: Body, bulk: Bulk, layout: Layout, numbers: Sequence[int], texts: Sequence[int], mark: str
) -> Body:
    """Put the middle between the first and the last rows."""
    if (above := sum(row.line < bulk.line for row in layout.body)) == 0:
        raise IrregularError
    limits.require_numbers(2 * bulk.length * len(numbers), "So large a table")
    values = np.empty((len(ends.values) + bulk.length, len(numbers)))
    values[:above], count = ends.values[:above], above
    names = [column[:above] for column in ends.texts]
    numeric, worded = ([layout.places[j] for j in each] for each in (numbers, texts))
    blank = sorted({*range(layout.line_width)} - {*layout.places})
    for frame in bulk.frames(layout.line_width, worded, mark):
        part, place = frame[numeric], values[count : count + len(frame)]
        if any(kind.kind not in "biuf" for kind in {*part.dtypes}):
            raise IrregularError
        place[...] = part.to_numpy(float)
        is_empty = np.isnan(place[:, 0])
        is_empty[is_empty] = np.isnan(place[is_empty]).all(axis=1)
        if frame[blank].notna().any(axis=None) or (frame[worded][is_empty] == "").all(axis=1).any():
            raise IrregularError
        for column, j in zip(names, worded, strict=True):
            column += frame[j].tolist()
        count += len(frame)
    last = ends.values[above:]
    values[count : count + len(last)] = last
    names = [column + own[above:] for column, own in zip(names, ends.texts, strict=True)]
    return Body(values[: count + len(last)], names, ends.notes)
