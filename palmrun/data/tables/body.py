"""Parsing the numbers and the labels in a table's body."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.tables.bulk import Bulk, Chunk, IrregularTableError, Row
from palmrun.data.tables.cells import NUMBER_MARKS, infer_decimal_mark, parse_cell
from palmrun.data.tables.layout import Layout, trimmed_length
from palmrun.data.tables.text import COMMENT, Grid
from palmrun.data.tables.totals import is_total_line

MAX_DEFERRED_CELLS = 500_000  # that wait for the decimal mark; with more, the table is irregular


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
    mark = decimal or infer_decimal_mark(_list_cells(layout.body, number_columns), grid.separator)
    values = np.array([_parse_row(row, number_columns, mark) for row in layout.body])
    texts = [layout.column(j) for j in text_columns]
    if grid.bulk is not None:
        parser = _BulkParser(layout, number_columns, text_columns, values, mark, decimal is None)
        # Ends that hold only integers do not show whether 1.234 in the middle has decimals.
        is_unconfirmed = not decimal and grid.separator not in ("comma", None)
        if is_unconfirmed and _are_integers(values):
            parser.defer_decimals(grid.separator)
        values, texts = parser.insert(grid.bulk, texts)
        mark = parser.mark
    return Body(values, texts, ["decimal commas"] if mark == "comma" else [])


def _list_cells(rows: Sequence[Row], columns: Sequence[int]) -> Iterator[tuple[int, str]]:
    return ((j, row.cells[j]) for row in rows for j in columns)


def _are_integers(values: Array) -> bool:
    return not (np.abs(np.trunc(values)) < np.abs(values)).any()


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


class _BulkParser:
    """Parses the middle rows with pandas, and only the lines around an odd cell one by one.

    It raises IrregularTableError if a line could change what was inferred from the table's ends.
    """

    def __init__(
        self,
        layout: Layout,
        number_columns: Sequence[int],
        text_columns: Sequence[int],
        ends: Array,
        mark: str,
        is_mark_inferred: bool,
    ) -> None:
        self.layout = layout
        self.number_columns = number_columns
        self.text_columns = text_columns
        self.ends = ends
        self.mark = mark
        self.is_mark_inferred = is_mark_inferred
        self.numbers_in_file = [layout.file_columns[j] for j in number_columns]
        self.texts_in_file = [layout.file_columns[j] for j in text_columns]
        self.blanks_in_file = sorted(set(range(layout.line_width)) - set(layout.file_columns))
        self.deferred: dict[int, Row] | None = None
        self.separator: str | None = None

    def defer_decimals(self, separator: str | None) -> None:
        """Parse the rows that are not all integers last, once they have shown the decimal mark."""
        self.deferred = {}
        self.separator = separator

    def insert(self, bulk: Bulk, end_texts: list[list[str]]) -> tuple[Array, list[list[str]]]:
        """Return the numbers and the text of all rows, with the middle between the two ends."""
        ends = self.ends
        head_length = sum(row.line < bulk.first_line for row in self.layout.body)
        if head_length == 0:
            raise IrregularTableError
        limits.require_memory_for_floats(2 * bulk.line_count * ends.shape[1], "The table")
        values = np.empty((len(ends) + bulk.line_count, ends.shape[1]))
        values[:head_length] = ends[:head_length]
        texts = [column[:head_length] for column in end_texts]
        count = head_length
        pending = list(reversed(bulk.chunks))
        while pending:
            chunk = pending.pop()
            try:
                count += self._parse_frame(chunk, values[count:], texts)
            except IrregularTableError:
                if parts := chunk.split():
                    pending += reversed(parts)
                else:
                    count += self._parse_cells(chunk, values, count, texts)
        tail = ends[head_length:]
        values[count : count + len(tail)] = tail
        values = values[: count + len(tail)]
        if self.deferred:
            self._parse_deferred(self.deferred, values)
        for column, end_cells in zip(texts, end_texts, strict=True):
            column += end_cells[head_length:]
        return values, texts

    def _parse_frame(self, chunk: Chunk, out: Array, texts: list[list[str]]) -> int:
        """Write a chunk to the start of `out` and the end of `texts`, and return its length."""
        frame = chunk.to_frame(self.layout.line_width, self.texts_in_file, self.mark)
        numbers = frame[self.numbers_in_file]
        kinds = {dtype.kind for dtype in set(numbers.dtypes)}
        if not kinds <= set("biuf") or frame[self.blanks_in_file].notna().any(axis=None):
            raise IrregularTableError
        values = out[: len(frame)]
        values[...] = numbers.to_numpy(float)
        is_empty = np.isnan(values[:, 0])
        is_empty[is_empty] = np.isnan(values[is_empty]).all(axis=1)
        if (frame[self.texts_in_file][is_empty] == "").all(axis=1).any():  # a row of empty cells
            raise IrregularTableError
        if self.deferred is not None and "f" in kinds and not _are_integers(values):
            raise IrregularTableError
        for column, j in zip(texts, self.texts_in_file, strict=True):
            column += frame[j].tolist()
        return len(frame)

    def _parse_cells(self, chunk: Chunk, values: Array, first: int, texts: list[list[str]]) -> int:
        """Like `_parse_frame`, from the row `first` of `values`."""
        rows = list(map(self._select_cells, chunk.to_rows()))
        for index, row in enumerate(rows, first):
            if self.deferred is None:
                values[index] = self._parse_numbers(row)
            else:
                values[index] = np.nan
                self.deferred[index] = row
                if len(self.deferred) * self.layout.width > MAX_DEFERRED_CELLS:
                    raise IrregularTableError
        for column, j in zip(texts, self.text_columns, strict=True):
            column += [row.cells[j] for row in rows]
        return len(rows)

    def _select_cells(self, row: Row) -> Row:
        layout = self.layout
        line, cells = row
        has_remark = any(cells[j] for j in self.blanks_in_file if j < len(cells))
        if COMMENT.match(cells[0]) or has_remark:
            raise IrregularTableError
        if len(cells) <= layout.file_columns[-1] or trimmed_length(cells) > layout.line_width:
            raise ValueError(
                f"line {line} has {len(cells)} cells, but line {layout.body[0].line} has "
                f"{layout.line_width}."
            )
        return Row(line, [cells[j] for j in layout.file_columns])

    def _parse_numbers(self, row: Row) -> list[float | None]:
        try:
            return _parse_row(row, self.number_columns, self.mark)
        except ValueError:
            if self._may_change_inference(row):
                raise IrregularTableError from None
            raise

    def _may_change_inference(self, row: Row) -> bool:
        """Whether a row that did not parse is a total, or suggests another type or decimal mark."""
        for position, j in enumerate(self.number_columns):
            cell = row.cells[j]
            if parse_cell(cell, self.mark) is not None:
                continue
            fits_other_mark = any(parse_cell(cell, mark) is not None for mark in NUMBER_MARKS)
            if np.isnan(self.ends[:, position]).all() or (
                fits_other_mark and self.is_mark_inferred
            ):
                return True
        return is_total_line(row.cells)

    def _parse_deferred(self, rows: dict[int, Row], values: Array) -> None:
        # Each column's largest integer shows whether it uses a thousands separator.
        largest = np.fmax.reduce(values, axis=0, initial=0)
        cells = [(j, f"{x:.0f}") for j, x in zip(self.number_columns, largest, strict=True)]
        cells += _list_cells([*self.layout.body, *rows.values()], self.number_columns)
        mark = infer_decimal_mark(cells, self.separator)
        end_cells = (cell for _, cell in _list_cells(self.layout.body, self.number_columns))
        if mark != self.mark and any("." in cell or "," in cell for cell in end_cells):
            raise IrregularTableError
        self.mark = mark
        self.is_mark_inferred = False
        for index, row in rows.items():
            values[index] = self._parse_numbers(row)
