"""Locating a table's body among its title, header, units and footnotes."""

import collections
import math
from collections.abc import Sequence
from dataclasses import dataclass

from palmrun.data.reading import Reading
from palmrun.data.tables.bulk import Row
from palmrun.data.tables.cells import CellKind
from palmrun.data.tables.headers import MAX_INSPECTED_ROWS, has_numeric_header, split_text_header
from palmrun.data.tables.patterns import count_cells, is_mostly_text
from palmrun.data.tables.text import ColumnTypes, Grid


@dataclass
class Layout:
    """A rectangle of cells, its column names, and notes on what was skipped around it."""

    names: list[str] | None
    body: list[Row]
    notes: list[str]

    file_columns: list[int]
    """Each column's index in a line of the file, which has `line_width` cells."""

    line_width: int

    bulk_line: float
    """The first line that is in the grid's bulk instead of `body`, or infinity."""

    types: ColumnTypes | None = None

    @property
    def width(self) -> int:
        return len(self.file_columns)

    def column(self, j: int) -> list[str]:
        """Return the cells of a column."""
        return [cells[j] for _, cells in self.body]

    def leading_cells(self, j: int) -> list[str]:
        """Return the cells of a column that are above the bulk, and so are consecutive."""
        return [cells[j] for line, cells in self.body if line < self.bulk_line]

    def is_text(self, j: int) -> bool:
        """Whether a column is mostly words. A word among numbers is reported as an error."""
        if self.types:
            return j in self.types.text
        return is_mostly_text(self.column(j)[:MAX_INSPECTED_ROWS])


def find_layout(grid: Grid, reading: Reading) -> Layout:
    """Separate the header from the body. Raises ValueError if the layout is ambiguous."""
    bulk_line = grid.bulk.first_line if grid.bulk else math.inf
    if grid.types:
        (_, header), *records = grid.rows
        records = records[: len(records) - (reading.footer or 0)]
        _check_not_empty(records)
        columns = list(range(len(header)))
        return Layout(header, records, [], columns, len(header), bulk_line, grid.types)
    rows = [row for row in grid.rows if row.line > (reading.skip or 0)]
    rows = rows[: len(rows) - (reading.footer or 0)]
    if not any(count_cells(CellKind.NUMBER, cells) for _, cells in rows):
        raise ValueError("it holds no numbers. If it should, set dataset.separator.")
    notes: list[str] = []
    if reading.footer is None:
        rows = _drop_footnotes(rows, notes)
    names, body = split_text_header(rows, reading, notes)
    _check_not_empty(body)
    names, file_columns, line_width = _find_columns(names, body)
    if any(len(cells) != len(file_columns) for _, cells in body):
        body = [Row(line, [cells[j] for j in file_columns]) for line, cells in body]
    if names is None and (reading.header or (reading.header is None and has_numeric_header(body))):
        names = body[0].cells
        body = body[1:]
    _check_not_empty(body)
    labels = [cells[0] for _, cells in body[:MAX_INSPECTED_ROWS]]
    only_first_is_unlabelled = len(labels) > 2 and not labels[0] and all(labels[1:])
    if names and reading.skip is None and only_first_is_unlabelled:
        if not count_cells(CellKind.NUMBER, body[0].cells):
            body = body[1:]
            notes.append("skipped a line of units (dataset.skip)")
        elif is_mostly_text(labels):
            raise ValueError(
                f"line {body[0].line} has no label, so it may be a second header. Keep one header "
                "line, or give dataset.skip=0 if it is data."
            )
    return Layout(names, body, notes, file_columns, line_width, bulk_line)


def _check_not_empty(body: list[Row]) -> None:
    if not body:
        raise ValueError("it holds no numbers below its header.")


def _drop_footnotes(rows: list[Row], notes: list[str]) -> list[Row]:
    end = len(rows)
    while end > 1 and _is_footnote(rows[end - 1], rows[end - 2]):
        end -= 1
    if end < len(rows):
        notes.append(f"skipped {len(rows) - end} line(s) of text below the table")
    return rows[:end]


def _is_footnote(row: Row, previous: Row) -> bool:
    """Whether a last row is a footnote, rather than a label whose values are all missing."""
    if count_cells(CellKind.NUMBER, row.cells) or not count_cells(CellKind.TEXT, row.cells):
        return False
    is_detached = row.line > previous.line + 1 or len(row.cells) < len(previous.cells)
    first = row.cells[0]
    is_prose = ":" in first or first.startswith(("*", "†")) or len(first.split()) > 3
    return is_detached or is_prose


def _find_columns(
    names: list[str] | None, body: list[Row]
) -> tuple[list[str] | None, list[int], int]:
    """Return the names and indices of the columns that are not blank, and the cells in a line.

    Raises ValueError if a line is too short or too long.
    """
    line_width = collections.Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    if len(body) == 2:
        line_width = max(line_width, len(body[0].cells))
    reference_line = next(line for line, cells in body if len(cells) == line_width)
    expected = f"line {reference_line} has {line_width}"
    width = min(max(trimmed_length(cells) for _, cells in body), line_width)
    if names is not None:
        if len(names) == width - 1 == line_width - 1:  # R omits the corner cell
            names = ["", *names]
        width = max(width, min(trimmed_length(names), line_width))
        if trimmed_length(names) > line_width or len(names) < width:
            raise ValueError(f"its header has {len(names)} cells, but {expected}.")
    for line, cells in body:
        if len(cells) < width or trimmed_length(cells) > line_width:
            raise ValueError(f"line {line} has {len(cells)} cells, but {expected}.")
    is_blank = [not any(cells[j] for _, cells in body) for j in range(width)]
    if names is None:
        return None, list(range(is_blank.index(False), width)), line_width
    kept = [j for j in range(width) if names[j] or not is_blank[j]]
    return [names[j] for j in kept], kept, line_width


def trimmed_length(cells: Sequence[str]) -> int:
    """Return the number of cells without the trailing empty ones."""
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)
