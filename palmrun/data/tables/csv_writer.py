"""Writing tables as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from palmrun.core.arrays import Array
from palmrun.data.labels import Labels
from palmrun.data.tables.cells import PLAIN

FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a user's text for a formula."""
    return f"'{cell}" if cell.startswith(FORMULA_MARKS) and not PLAIN.fullmatch(cell) else cell


def format_columns(columns: Mapping[str, Sequence[Any]]) -> bytes:
    """Write named columns of equal length, with NaN as an empty cell."""
    cells = [["" if x != x else x for x in column] for column in columns.values()]
    return format_lines([[as_text(str(name)) for name in columns], *zip(*cells, strict=True)])


def format_lines(lines: Iterable[Iterable[object]]) -> bytes:
    """Write CSV whose text is already safe."""
    csv.writer(file := io.StringIO(), lineterminator="\n").writerows(lines)
    return encoded(file.getvalue())


def format_table(values: Array, labels: Labels) -> bytes:
    """Write CSV with every digit."""

    def lines() -> Iterable[list[str]]:
        if labels.columns is not None:
            yield [""] * (labels.rows is not None) + [*map(as_text, labels.columns)]
        for i, row in enumerate(values):
            yield ([as_text(labels.rows[i])] if labels.rows else []) + [*map(str, row)]

    return format_lines(lines())


def encoded(text: str) -> bytes:
    """Encode CSV. A byte-order mark tells Excel if it is not ASCII."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def as_tables(**named: tuple[Array, Labels]) -> dict[str, bytes]:
    """Return CSV files by name. A vector is a column."""
    return {
        f"{name}.csv": format_table(values.reshape(len(values), -1), labels)
        for name, (values, labels) in named.items()
    }


def as_labelled_tables(
    arrays: Mapping[str, Array], labels: Mapping[str, Labels]
) -> dict[str, bytes]:
    """Return a CSV file for each of the arrays that has labels."""
    return as_tables(**{k: (array, labels[k]) for k, array in arrays.items() if k in labels})
