"""Tables of numbers, with optional row and column labels: reading them, and writing CSV."""

import csv
import io
import re
import unicodedata
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.cells import PLAIN, decimal_mark, value_of
from palmrun.data.layout import CLASS_NAMES, Layout, find_layout
from palmrun.data.reading import Reading
from palmrun.data.text import Grid

TOTAL = re.compile(
    r"(grand |sub-?|column |row )?(totals?|sum|(zwischen)?summe|gesamt|totale|totaal|suma"
    r"|итого|всего|合計|合计|总计|합계):?",
    re.IGNORECASE,
)
SUMMARY = re.compile(r"all|(total|sum|gesamt|mean|average|mittel)\w*\b.*", re.IGNORECASE)
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Labels:
    """A table's labels; None where it has none."""

    rows: list[str] | None = None
    columns: list[str] | None = None


class Table(NamedTuple):
    values: Array
    labels: Labels

    notes: list[str]
    """What was guessed or left out."""


def parse_table(grid: Grid, reading: Reading, *, of_samples: bool = False) -> Table:
    """Read the numbers of a grid. In a table `of_samples`, the row labels are their classes.

    Raises ValueError, with the place, for anything that could be read in two ways.
    """
    if reading.header is None and grid.quotes_header:
        reading = reading.model_copy(update={"header": True})
    layout = find_layout(grid.rows, reading)
    notes = [*grid.notes, *layout.notes]
    names = layout.names
    width = len(layout.body[0].cells)
    totals = [
        row for row in layout.body if any(map(TOTAL.fullmatch, row.cells[:2] + row.cells[-1:]))
    ]
    if reading.footer is None and not of_samples and totals and len(layout.body) > len(totals) + 1:
        layout.body = [row for row in layout.body if row not in totals]
        lines = ", ".join(str(row.line) for row in totals[:5])
        notes.append(f"the totals in line {lines} left out (dataset.footer)")
    texts = [] if reading.labels is False else [j for j in range(width) if layout.is_text(j)]
    index = [0] if reading.labels or (reading.labels is None and layout.has_index()) else []
    if of_samples:
        label = _class_column(layout, texts, reading.key)
        notes += (
            []
            if label is None
            else [f"classes from column {names[label] if names else label + 1!r}"]
        )
    else:
        label = next(iter(texts + index if reading.labels is None else index), None)
    unnamed = [j for j in range(1, width) if names and not names[j] and reading.labels is not False]
    unnamed = unnamed if 2 * len(unnamed) < width - 1 else []  # a second index, or a side note
    if others := sorted({*texts, *index, *unnamed} - {label}):
        listed = ", ".join(repr(names[j]) if names and names[j] else str(j + 1) for j in others[:5])
        notes.append(f"{len(others)} column(s) of text or numbering left out: {listed}")
    kept = [j for j in range(width) if j not in (*others, label)]
    if not kept:
        raise ValueError("it holds no column of numbers. Name its dataset.separator.")

    cells = ((j, row.cells[j]) for row in layout.body for j in kept)
    decimal = reading.decimal or decimal_mark(cells, grid.separator)
    notes += ["decimal commas"] * (decimal == "comma")
    values = np.array([_numbers(line, cells, kept, decimal) for line, cells in layout.body])
    if reading.footer is None and not of_samples:
        while label is not None and _is_summary(layout.body[-1].cells[label], values):
            notes.append(f"the summary in line {layout.body.pop().line} left out (dataset.footer)")
            values = values[:-1]
        while names and _is_summary(names[kept[-1]], values.T):
            notes.append(f"the totals in column {names[kept.pop()]!r} left out (dataset.footer)")
            values = values[:, :-1].copy()
        if len(values) > 4 and len(kept) > 1 and _last_is_sum(values):
            raise ValueError(
                f"line {layout.body[-1].line} is the sum of the lines above it. Give "
                "dataset.footer=1 if it holds totals, or dataset.footer=0 if it is data."
            )
    rows = None if label is None else _composed(layout.column(label))
    return Table(values, Labels(rows, names and _composed([names[j] for j in kept])), notes)


def _composed(names: list[str]) -> list[str]:
    return [unicodedata.normalize("NFC", name) for name in names]  # macOS keeps accents apart


def _is_summary(name: str, values: Array) -> bool:
    """Whether the last row is named like the sum or the mean of the others, and is that."""
    if len(values) < 3 or not (TOTAL.fullmatch(name) or SUMMARY.fullmatch(name)):
        return False
    counts = np.maximum(np.sum(~np.isnan(values[:-1]), axis=0), 1)
    with np.errstate(all="ignore"):
        sums = np.nansum(values[:-1], axis=0)
        return any(
            np.allclose(values[-1], each, rtol=5e-3, atol=0) for each in (sums, sums / counts)
        )


def _last_is_sum(values: Array) -> bool:
    with np.errstate(all="ignore"):
        sums = np.nansum(values[:-1], axis=0)
        is_mixed = np.count_nonzero(np.nan_to_num(values[:-1]), axis=0).min() > 1
        return bool(is_mixed and np.allclose(values[-1], sums, rtol=1e-5, atol=0))


def _class_column(layout: Layout, texts: list[int], key: str | int | None) -> int | None:
    """Take the column that `key` names or numbers from 1, one of a usual name, or of words."""
    lowered = [name.lower() for name in layout.names or ()]
    width = len(layout.body[0].cells)
    if key is None:
        repeated = [j for j in texts if len({*layout.column(j)}) < len(layout.body)]
        found = [j for j, name in enumerate(lowered) if name in CLASS_NAMES] or repeated
        if len(found) > 1:
            raise ValueError("several columns could hold the classes. Name one with dataset.key.")
        return next(iter(found), None)
    if isinstance(key, int) and 1 <= key <= width:
        return key - 1
    if str(key).lower() not in lowered:
        raise ValueError(f"it has no column {key}. Give dataset.key a name or a number from 1.")
    return lowered.index(str(key).lower())


def _numbers(line: int, cells: list[str], kept: list[int], decimal: str) -> Array:
    values = [value_of(cells[j], decimal) for j in kept]
    if None in values:
        j = kept[values.index(None)]
        example = "1234.5" if decimal == "point" else "1234,5"
        raise ValueError(
            f"{cells[j][:40]!r} at line {line}, column {j + 1} is not a number like {example}. "
            "Correct it, or empty the cell if it is missing. If it is a name, give "
            "dataset.header=true (first line) or dataset.labels=true (first column)."
        )
    return np.array(values)


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a user's text for a formula."""
    return f"'{cell}" if cell.startswith(FORMULA_MARKS) and not PLAIN.fullmatch(cell) else cell


def format_table(values: Array, labels: Labels) -> bytes:
    """Write CSV with every digit."""
    file = io.StringIO()
    writer = csv.writer(file, lineterminator="\n")
    if labels.columns is not None:
        writer.writerow([""] * (labels.rows is not None) + [*map(as_text, labels.columns)])
    for i, row in enumerate(values):
        writer.writerow(([as_text(labels.rows[i])] if labels.rows else []) + [*map(str, row)])
    return encoded(file.getvalue())


def encoded(text: str) -> bytes:
    """Encode CSV. A byte-order mark tells Excel if it is not ASCII."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def numbered(word: str, count: int, like: Labels) -> list[str] | None:
    """Return names such as atom_1, if the user's table had any labels."""
    return [f"{word}_{k + 1}" for k in range(count)] if like != Labels() else None


def as_tables(**named: tuple[Array, Labels]) -> dict[str, bytes]:
    """Return CSV files by name. A vector is a column."""
    return {
        f"{name}.csv": format_table(values.reshape(len(values), -1), labels)
        for name, (values, labels) in named.items()
    }
