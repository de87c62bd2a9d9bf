"""A table's cells as numbers, with its row and column labels."""

import dataclasses
import re
import unicodedata

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import Labels, are_distinct, joined, listed
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables import metadata
from palmrun.data.tables.body import read_body
from palmrun.data.tables.layout import CLASS_NAMES, Layout, find_layout
from palmrun.data.tables.long_tables import long_matrix
from palmrun.data.tables.text import Grid, Row

TOTAL = re.compile(
    r"(grand |sub-?|column |row )?(totals?|sum|(zwischen)?summe|gesamt|totale|totaal|suma"
    r"|итого|всего|合計|合计|总计|합계):?",
    re.IGNORECASE,
)
SUMMARY = re.compile(r"all|(total|sum|gesamt|mean|average|mittel)\w*\b.*", re.IGNORECASE)


def parse_table(grid: Grid, reading: Reading, *, of_samples: bool = False) -> Matrix:
    """Read the numbers of a grid. In a table `of_samples`, the row labels are their classes.

    Raises ValueError, with the place, for anything that could be read in two ways.
    """
    if reading.header is None and grid.has_header:
        reading = reading.model_copy(update={"header": True})
    if words := reading.missing_words:
        rows = [Row(line, ["NA" if c in words else c for c in cells]) for line, cells in grid.rows]
        grid = grid._replace(rows=rows)
    layout = find_layout(grid, reading)
    names, notes, every = layout.names, [*grid.notes, *layout.notes], range(layout.width)
    guesses = reading.drop != () and not of_samples
    dropped = [j for j in every if names and reading.drops(names[j])]
    if names and dropped:
        notes.append(f"left out by dataset.drop: {listed([names[j] for j in dropped])}")
    texts = [] if reading.labels is False else [j for j in every if layout.is_text(j)]
    index = [0] if reading.labels or (reading.labels is None and metadata.has_index(layout)) else []
    if reading.long is not False and not of_samples:
        numbering = [j for j in index if are_distinct(layout.column(j)) and names and not names[j]]
        if entries := long_matrix(grid, layout, reading, texts, dropped + numbering):
            gone = tuple(names[j] for j in dropped) if names else ()
            return dataclasses.replace(entries, notes=(*notes, *entries.notes), left_out=gone)
    if reading.footer is None and not of_samples:
        _leave_out_totals(layout, notes)
    if guesses and reading.labels is None and not index and metadata.has_axis(layout):
        index = [0]
        notes.append("its first column is an axis, and names the rows (dataset.labels)")

    unnamed = [j for j in every[1:] if names and not names[j] and reading.labels is not False]
    unnamed = unnamed if 2 * len(unnamed) < layout.width - 1 else []  # a second index, or a note
    known = {*texts, *index, *unnamed}
    describing = []
    if names and guesses:
        describing = metadata.describing(names, {*known, *dropped}, may_ask=reading.drop is None)
    if names and describing:
        shown = listed([names[j] for j in describing], 8)
        notes.append(f"left out as no measurements: {shown} (dataset.drop=[] keeps them)")
    if of_samples:
        naming = _class_column(layout, texts, reading.key)
        notes += [f"classes from column {names[j] if names else j + 1!r}" for j in naming]
    else:
        are_names = reading.labels is None and texts and are_distinct(layout.column(texts[0]))
        naming = texts + index if are_names else index + texts
        naming = [j for j in dict.fromkeys(naming) if j not in dropped] or describing[:3]
    kept = [j for j in every if j not in {*known, *describing, *dropped, *naming}]
    if not kept:
        raise ValueError("it holds no column of numbers. Name its dataset.separator.")

    body = read_body(grid, layout, kept, naming, reading.decimal)
    labels = _composed(joined(body.texts)) if naming else None
    used = naming if labels and labels != _composed(body.texts[0]) else naming[:1]
    if others := sorted(known - {*used, *dropped}):
        shown = ", ".join(repr(names[j]) if names and names[j] else str(j + 1) for j in others[:5])
        notes.append(f"{len(others)} column(s) of text or numbering left out: {shown}")
    table = Matrix(
        body.values,
        labels=Labels(labels, names and _composed([names[j] for j in kept])),
        notes=(*notes, *body.notes),
        unit=names[0] if names and index else "",
        left_out=tuple(names[j] for j in {*every} - {*kept}) if names else (),
    )
    return table if of_samples or reading.footer is not None else _without_summaries(table, layout)


def _composed(names: list[str]) -> list[str]:
    return [unicodedata.normalize("NFC", name) for name in names]  # macOS keeps accents apart


def _leave_out_totals(layout: Layout, notes: list[str]) -> None:
    """These go before the numbers are read, since the word may stand in a column of numbers."""
    totals = [
        line for line, cells in layout.body if any(map(TOTAL.fullmatch, cells[:2] + cells[-1:]))
    ]
    if totals and len(layout.body) > len(totals) + 1:
        layout.body = [row for row in layout.body if row.line not in totals]
        lines = ", ".join(map(str, totals[:5]))
        notes.append(f"the totals in line {lines} left out (dataset.footer)")


def _without_summaries(table: Matrix, layout: Layout) -> Matrix:
    rows = table.names(0) or []
    if 0 < len(totals := [name for name in rows if TOTAL.fullmatch(name)]) < len(rows) - 1:
        kept = [i for i, name in enumerate(rows) if name not in totals]
        table = table.keeping(0, kept, f"the rows {listed(totals)} left out (dataset.footer)")
    for axis, what in enumerate(("row", "column")):
        while (names := table.names(axis)) and _is_summary(
            names[-1], table.values.swapaxes(0, axis)
        ):
            note = f"the summary in {what} {names[-1]!r} left out (dataset.footer)"
            table = table.keeping(axis, [*range(len(names) - 1)], note)
    if len(table.values) > 4 and table.values.shape[1] > 1 and _last_is_sum(table.values):
        raise ValueError(
            f"line {layout.body[-1].line} is the sum of the lines above it. Give "
            "dataset.footer=1 if it holds totals, or dataset.footer=0 if it is data."
        )
    return table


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
    def is_sum(column: Array) -> bool:
        is_mixed = np.count_nonzero(np.nan_to_num(column[:-1])) > 1
        return bool(is_mixed and np.isclose(column[-1], np.nansum(column[:-1]), rtol=1e-5, atol=0))

    with np.errstate(all="ignore"):
        return all(map(is_sum, values.T))


def _class_column(layout: Layout, texts: list[int], key: str | int | None) -> list[int]:
    """Take the column that `key` names or numbers from 1, one of a usual name, or of words."""
    lowered = [name.lower() for name in layout.names or ()]
    if key is None:
        repeated = [j for j in texts if not are_distinct(layout.column(j))]
        found = [j for j, name in enumerate(lowered) if name in CLASS_NAMES] or repeated
        if len(found) > 1:
            raise ValueError("several columns could hold the classes. Name one with dataset.key.")
        return found
    if isinstance(key, int) and 1 <= key <= layout.width:
        return [key - 1]
    if str(key).lower() not in lowered:
        raise ValueError(f"it has no column {key}. Give dataset.key a name or a number from 1.")
    return [lowered.index(str(key).lower())]
