"""Dropping a table's totals and averages, which are not measurements."""

import re

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import format_names
from palmrun.data.matrix import Matrix
from palmrun.data.tables.layout import Layout

TOTAL_NAME = re.compile(
    r"(grand |sub-?|column |row )?(totals?|sum|(zwischen)?summe|gesamt|totale|totaal|suma"
    r"|итого|всего|合計|合计|总计|합계):?",
    re.IGNORECASE,
)
SUMMARY_NAME = re.compile(r"all|(total|sum|gesamt|mean|average|mittel)\w*\b.*", re.IGNORECASE)


def is_total_line(cells: list[str]) -> bool:
    """Whether a cell at either end of a line labels it as a total."""
    return any(map(TOTAL_NAME.fullmatch, cells[:2] + cells[-1:]))


def find_total_entries(values: Array, keys: list[list[str]]) -> Array:
    """Return a mask of the totals in a long table, which has these columns of coordinates.

    "total" and "sum" are also words of a vocabulary. So a label marks totals only if its entries
    add up to all the others, or if each lacks another coordinate. SQL leaves the label empty.
    """
    is_total = np.zeros(len(values), bool)
    for column in keys:
        for label in set(column):
            if label and not (TOTAL_NAME.fullmatch(label) or SUMMARY_NAME.fullmatch(label)):
                continue
            is_labelled = np.array([cell == label for cell in column])
            rows = np.flatnonzero(is_labelled)
            lacks_coordinate = label and all(not all(key[row] for key in keys) for row in rows)
            own, others = np.nansum(values[is_labelled]), np.nansum(values[~is_labelled])
            is_sum = len(set(column)) > 2 and others and np.isclose(own, others, rtol=1e-4, atol=0)
            if lacks_coordinate or is_sum:
                is_total |= is_labelled
    return is_total


def drop_total_lines(layout: Layout, notes: list[str]) -> None:
    """Remove the lines that are labelled as totals from `layout.body`, and add a note.

    This precedes parsing, since the label may be in a numeric column.
    """
    total_lines = [line for line, cells in layout.body if is_total_line(cells)]
    if total_lines and len(layout.body) > len(total_lines) + 1:
        layout.body = [row for row in layout.body if row.line not in total_lines]
        line_numbers = ", ".join(map(str, total_lines[:5]))
        notes.append(f"dropped the totals in line(s) {line_numbers} (dataset.footer)")


def drop_summaries(table: Matrix, layout: Layout) -> Matrix:
    """Drop the rows named as totals, and any last rows or columns that summarise the others.

    Raises ValueError if the last row is the sum of the others but is not labelled as such.
    """
    row_names = table.names(0) or []
    totals = [name for name in row_names if TOTAL_NAME.fullmatch(name)]
    if 0 < len(totals) < len(row_names) - 1:
        kept = [i for i, name in enumerate(row_names) if name not in totals]
        table = table.select(0, kept, f"dropped the row(s) {format_names(totals)} (dataset.footer)")
    for axis, noun in enumerate(("row", "column")):
        names = table.names(axis)
        while names and _is_summary(names[-1], table.values.swapaxes(0, axis)):
            note = f"dropped the summary {noun} {names[-1]!r} (dataset.footer)"
            table = table.select(axis, list(range(len(names) - 1)), note)
            names = table.names(axis)
    if len(table.values) > 4 and table.values.shape[1] > 1 and _last_row_is_sum(table.values):
        raise ValueError(
            f"line {layout.body[-1].line} is the sum of the lines above it. Give "
            "dataset.footer=1 if it holds totals, or dataset.footer=0 if it is data."
        )
    return table


def _is_summary(name: str, values: Array) -> bool:
    """Whether the last row is named like a summary, and equals the sum or mean of the others."""
    if len(values) < 3 or not (TOTAL_NAME.fullmatch(name) or SUMMARY_NAME.fullmatch(name)):
        return False
    counts = np.maximum(np.sum(~np.isnan(values[:-1]), axis=0), 1)
    with np.errstate(all="ignore"):
        sums = np.nansum(values[:-1], axis=0)
        means = sums / counts
        return any(np.allclose(values[-1], summary, rtol=5e-3, atol=0) for summary in (sums, means))


def _last_row_is_sum(values: Array) -> bool:
    def ends_in_sum(column: Array) -> bool:
        if np.count_nonzero(np.nan_to_num(column[:-1])) < 2:
            return False
        return bool(np.isclose(column[-1], np.nansum(column[:-1]), rtol=1e-5, atol=0))

    with np.errstate(all="ignore"):
        return all(map(ends_in_sum, values.T))
