"""Writing tables as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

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

    def lines() -> Iterable[list[str]]:
        if labels.columns is not None:
            corner = [] if labels.rows is None else [""]
            yield [*corner, *map(escape_formula, labels.columns)]
        for i, row in enumerate(values):
            label = [escape_formula(labels.rows[i])] if labels.rows else []
            yield [*label, *map(str, row)]

    return format_lines(lines())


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
