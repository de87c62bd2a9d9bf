"""Parsing the numbers and the labels in a table's body."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.tables.bulk import Bulk, IrregularTableError
from palmrun.data.tables.cells import infer_decimal_mark, parse_cell
from palmrun.data.tables.layout import Layout
from palmrun.data.tables.text import Grid, Row


class Body(NamedTuple):
    """The numeric columns as one array, and each text column as a list."""

    values: Array
    texts: list[list[str]]
    notes: list[str]


def read_body(
    grid: Grid,
    layout: Layout,
    number_columns: Sequence[int],
    text_columns: Sequence[int],
    decimal: str | None,
) -> Body:
    """Parse these columns of the layout. If `decimal` is None, the decimal mark is inferred."""
    cells = ((j, row.cells[j]) for row in layout.body for j in number_columns)
    mark = decimal if decimal else infer_decimal_mark(cells, grid.separator)
    values = np.array([_parse_row(row, number_columns, mark) for row in layout.body])
    notes = ["decimal commas"] if mark == "comma" else []
    body = Body(values, [layout.column(j) for j in text_columns], notes)
    if grid.bulk is None:
        return body
    body = _insert_bulk(body, grid.bulk, layout, number_columns, text_columns, mark)
    # If both ends hold only integers, they do not show whether 1.234 in the middle has decimals.
    mark_is_unconfirmed = (
        decimal is None and grid.separator not in ("comma", None) and _are_integers(values)
    )
    if mark_is_unconfirmed and not all(map(_are_integers, np.array_split(body.values, 64))):
        raise IrregularTableError
    return body


def _are_integers(values: Array) -> bool:
    return not (np.trunc(values) < values).any()


def _parse_row(row: Row, columns: Sequence[int], decimal: str) -> list[float | None]:
    values = [parse_cell(row.cells[j], decimal) for j in columns]
    if None in values:
        j = columns[values.index(None)]
        example = "1234.5" if decimal == "point" else "1234,5"
        raise ValueError(
            f"{row.cells[j][:40]!r} at line {row.line}, column {j + 1} is not a number like "
            f"{example}. Correct it, or list it in dataset.missing. If it is a label, give "
            "dataset.header=true (first line) or dataset.labels=true (first column)."
        )
    return values


def _insert_bulk(
    ends: Body,
    bulk: Bulk,
    layout: Layout,
    number_columns: Sequence[int],
    text_columns: Sequence[int],
    decimal: str,
) -> Body:
    """Parse the middle rows, and insert them between the first and the last rows."""
    head_length = sum(row.line < bulk.first_line for row in layout.body)
    if head_length == 0:
        raise IrregularTableError
    limits.require_memory_for_floats(2 * bulk.line_count * len(number_columns), "The table")
    values = np.empty((len(ends.values) + bulk.line_count, len(number_columns)))
    values[:head_length] = ends.values[:head_length]
    texts = [column[:head_length] for column in ends.texts]
    row_count = head_length

    numbers_in_file = [layout.file_columns[j] for j in number_columns]
    texts_in_file = [layout.file_columns[j] for j in text_columns]
    blanks_in_file = sorted(set(range(layout.line_width)) - set(layout.file_columns))
    for frame in bulk.read_frames(layout.line_width, texts_in_file, decimal):
        numbers = frame[numbers_in_file]
        if any(dtype.kind not in "biuf" for dtype in set(numbers.dtypes)):
            raise IrregularTableError
        chunk = values[row_count : row_count + len(frame)]
        chunk[...] = numbers.to_numpy(float)
        if frame[blanks_in_file].notna().any(axis=None):
            raise IrregularTableError
        is_empty = np.isnan(chunk[:, 0])
        is_empty[is_empty] = np.isnan(chunk[is_empty]).all(axis=1)
        if (frame[texts_in_file][is_empty] == "").all(axis=1).any():  # a row of empty cells
            raise IrregularTableError
        for column, j in zip(texts, texts_in_file, strict=True):
            column += frame[j].tolist()
        row_count += len(frame)

    tail = ends.values[head_length:]
    values[row_count : row_count + len(tail)] = tail
    for column, end_cells in zip(texts, ends.texts, strict=True):
        column += end_cells[head_length:]
    return Body(values[: row_count + len(tail)], texts, ends.notes)
