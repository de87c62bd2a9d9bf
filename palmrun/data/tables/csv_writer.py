"""Writing tables as CSV."""

import codecs
import csv
import io
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import Labels
from palmrun.data.tables.cells import PLAIN_NUMBER

FORMULA_PREFIXES = ("=", "+", "-", "@", "\t", "\r")


def escape_formula(cell: str) -> str:
    """Escape text that a spreadsheet would evaluate as a formula."""
    return (
        f"'{cell}"
        if cell.startswith(FORMULA_PREFIXES) and not PLAIN_NUMBER.fullmatch(cell)
        else cell
    )


def format_columns(columns: Mapping[str, Sequence[Any]]) -> bytes:
    """Write named columns of equal length, with NaN as an empty cell."""
    header = [escape_formula(str(name)) for name in columns]
    cells = [["" if value != value else value for value in column] for column in columns.values()]
    return format_lines([header, *zip(*cells, strict=True)])


def format_lines(lines: Iterable[Iterable[object]]) -> bytes:
    """Write rows as CSV. Their text must already be escaped."""
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerows(lines)
    return encode_csv(file.getvalue())


def format_table(values: Array, labels: Labels) -> bytes:
    """Write a matrix and its labels as CSV, at full precision."""
    return b"".join(format_table_lines(values, labels))


def format_table_lines(values: Array, labels: Labels) -> Iterator[bytes]:
    """Yield `format_table` line by line, so that a large table is never whole in memory."""
    if not all(map(str.isascii, itertools.chain(labels.rows or (), labels.columns or ()))):
        yield codecs.BOM_UTF8  # as in `encode_csv`
    if labels.columns is not None:
        corner = [] if labels.rows is None else [""]
        yield _format_text([*corner, *map(escape_formula, labels.columns)])
    for i, row in enumerate(values):
        label = _format_text([escape_formula(labels.rows[i]), ""])[:-1] if labels.rows else b""
        numbers = row.tolist() if row.dtype == np.float64 else row  # the same text, but faster
        yield label + ",".join(map(str, numbers)).encode() + b"\n"


def _format_text(cells: list[str]) -> bytes:
    file = io.StringIO()
    csv.writer(file, lineterminator="\n").writerow(cells)
    return file.getvalue().encode(errors="backslashreplace")


def encode_csv(text: str) -> bytes:
    """Encode CSV. Non-ASCII text gets a byte-order mark, which Excel needs to recognise UTF-8."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def format_tables(**named: tuple[Array, Labels]) -> dict[str, bytes]:
    """Return CSV files by name. A vector is a column."""
    return {
        f"{name}.csv": format_table(values.reshape(len(values), -1), labels)
        for name, (values, labels) in named.items()
    }


def format_labelled_tables(
    arrays: Mapping[str, Array], labels: Mapping[str, Labels]
) -> dict[str, bytes]:
    """Return a CSV file for each of the arrays that has labels."""
    labelled = {name: (array, labels[name]) for name, array in arrays.items() if name in labels}
    return format_tables(**labelled)
