"""Finding a table's header, which may consist of words or of numbers."""

import collections
import itertools
import math
import re
import statistics

from palmrun.data.reading import Reading
from palmrun.data.tables.bulk import Row
from palmrun.data.tables.cells import PLAIN_NUMBER, CellKind, classify_cell
from palmrun.data.tables.patterns import (
    APPROXIMATE_VALUE,
    are_evenly_spaced,
    are_monotonic,
    count_cells,
    counts_from,
    is_axis,
    is_mostly_text,
)

MAX_INSPECTED_ROWS = 300  # the layout and the column types are inferred from this many rows
DIGITS = re.compile(r"\d+")
YEAR = re.compile(r"(19|20)\d\d")
CLASS_COLUMN_NAMES = ("label", "class", "target")


def split_text_header(
    rows: list[Row], reading: Reading, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    """Return a header of words, or None, and the body. Other lines above the body are skipped."""
    if reading.skip is not None and reading.header is not None:
        return (rows[0].cells, rows[1:]) if reading.header else (None, rows)
    top = [cells for _, cells in rows[:MAX_INSPECTED_ROWS]]
    number_counts = [count_cells(CellKind.NUMBER, cells) for cells in top]
    typical_count = statistics.median([count for count in number_counts if count] or [1])
    first_data_row = _find_first_data_row(number_counts, typical_count)
    width = collections.Counter(map(len, top[first_data_row:])).most_common(1)[0][0]
    candidates = {}
    if reading.header is not False:
        candidates = _find_header_candidates(top, number_counts, first_data_row, width)

    start = 0
    if candidates:
        start = max(candidates) + 1
    elif reading.skip is None:
        while start + 1 < len(top) and _is_caption(top[start], width, top[start + 1 : start + 3]):
            start += 1
    for (line, cells), count in zip(rows[:start], number_counts, strict=False):
        is_full = count >= max(typical_count, 2) and len(cells) == width
        if is_full and not count_cells(CellKind.TEXT, cells[1:]):
            if not candidates:
                raise ValueError(
                    f"line {line} starts like a caption, but holds a full row of numbers. Give "
                    "dataset.skip=0 if it is data, or else the number of lines above the table."
                )
            raise ValueError(
                f"line {line} holds numbers, but line {rows[max(candidates)].line} holds names. If "
                "the table starts there, give the number of lines above it as dataset.skip."
            )

    def score_header(i: int) -> float:
        # Group headings repeat or leave gaps. A tie goes to the first line, since units come later.
        width_bonus = 0.5 if len(top[i]) == width else 0
        return len(set(candidates[i])) + width_bonus

    header = None
    skipped = start
    if candidates:
        header = top[max(candidates, key=score_header)]
        skipped -= 1
    elif reading.header is not False and _has_r_style_header(top[start:]):
        return top[start], rows[start + 1 :]
    if skipped:
        notes.append(f"skipped {skipped} line(s) above the numbers (dataset.skip)")
    return header, rows[start:]


def _find_first_data_row(number_counts: list[int], typical_count: float) -> int:
    """Return the first row that is mostly numbers, and is followed by another or by the end."""
    is_full = [2 * count > typical_count or count == typical_count for count in number_counts]
    full_rows = [i for i, full in enumerate(is_full) if full]
    for i in full_rows:
        if i + 1 == len(is_full) or is_full[i + 1]:
            return i
    return full_rows[-1] if full_rows else len(is_full) - 1


def _find_header_candidates(
    top: list[list[str]], number_counts: list[int], first_data_row: int, width: int
) -> dict[int, list[str]]:
    """Return the rows that have words above most numeric columns, as {index: those words}."""
    columns = list(itertools.zip_longest(*top[first_data_row:], fillvalue=""))
    numeric_columns = [
        j
        for j, cells in enumerate(columns)
        if count_cells(CellKind.NUMBER, cells) and not is_mostly_text(cells)
    ]
    candidates: dict[int, list[str]] = {}
    for i, cells in enumerate(top[: first_data_row + 1]):
        shift = 1 if len(cells) == width - 1 else 0  # R omits the corner cell
        above_numbers = [cells[j - shift] for j in numeric_columns if 0 <= j - shift < len(cells)]
        words = [cell for cell in above_numbers if classify_cell(cell) is CellKind.TEXT]
        if 2 * len(words) <= len(numeric_columns):
            continue
        is_repeated = cells in top[i + 1 :]  # as a header is where files were joined
        may_be_data = len(cells) == width and not is_repeated
        if may_be_data and _has_labels_of_data(cells, columns, 1 if candidates else 2):
            break  # this is data with an invalid cell, and so is every line below it
        candidates[i] = words
    while len(candidates) > 1 and not number_counts[min(candidates)]:
        last = max(candidates)
        is_approximate_data = top[last][0] and all(map(APPROXIMATE_VALUE.match, candidates[last]))
        if not number_counts[last] and not is_approximate_data:
            break
        del candidates[last]  # this is data with invalid cells, not a line of units
    return candidates


def _has_labels_of_data(cells: list[str], columns: list[tuple[str, ...]], min_count: int) -> bool:
    """Whether each label of a row recurs in its column, apart from its digits.

    With few numeric columns, one word among them would otherwise make the row a line of units.
    """
    labels = [pair for pair in zip(cells, columns, strict=False) if is_mostly_text(pair[1])]
    return len(labels) >= min_count and all(
        classify_cell(label) is CellKind.TEXT
        and DIGITS.sub("0", label) in {DIGITS.sub("0", cell) for cell in column if cell}
        and sum(map(bool, column)) > 1
        for label, column in labels
    )


def _has_r_style_header(rows: list[list[str]]) -> bool:
    """Whether the first row lacks only the corner cell above the row labels, as R writes it."""
    if len(rows) <= 2:
        return False
    if any(len(cells) != len(rows[0]) + 1 for cells in rows[1:]):
        return False
    labels = [cells[0] for cells in rows[1:]]
    return counts_from(1, labels) or is_mostly_text(labels)


def _is_caption(cells: list[str], width: int, following: list[list[str]]) -> bool:
    """Whether a row is a title, or a detail such as "Exported:", above a table of numbers."""
    first = next(cell for cell in cells if cell)
    if classify_cell(first) is not CellKind.TEXT:
        return False
    if first.endswith(":") or len(cells) < width - 1:
        return True
    filled_count = sum(map(bool, cells))
    has_row_labels = all(
        classify_cell(row[0]) is CellKind.TEXT and any(row[1:]) for row in following
    )
    return (
        filled_count == 1
        and width > 1
        and (len(cells) < width or not has_row_labels or " " in first)
    )


def has_numeric_header(body: list[Row]) -> bool:
    """Whether a first line of numbers names the columns. Raises ValueError if that is ambiguous."""
    if len(body) < 2:
        return False
    first = body[0].cells
    rest = [cells for _, cells in body[1:MAX_INSPECTED_ROWS]]
    if first[0] == "" and len(first) > 1 and all(first[1:]):
        return _is_empty_corner(first[1:], rest)
    columns = list(zip(*rest, strict=True))
    for j, name in enumerate(first):
        if name.lower() in CLASS_COLUMN_NAMES and name not in columns[j]:
            return True
    numeric_columns = [j for j, cell in enumerate(first) if classify_cell(cell) is CellKind.NUMBER]
    numbers = [first[j] for j in numeric_columns]
    if not are_monotonic(numbers):
        return False

    below = [[cells[j] for j in numeric_columns] for cells in rest]
    values = [cell for cells in below for cell in cells if cell]
    has_word = len(numeric_columns) < sum(map(bool, first))
    is_counter = counts_from(0, numbers) or (has_word and counts_from(1, numbers))
    are_years = all(map(YEAR.fullmatch, numbers))
    if is_counter and len(values) > 2 and not any(map(str.isdecimal, values)):
        return True  # pandas numbers its columns like this, and writes floats with a point
    if has_word and are_years and not any(map(YEAR.fullmatch, values)):
        return True

    is_unusual = _is_unlike_rows(numbers, below)
    is_grid = len(numbers) > 2 and is_unusual and are_evenly_spaced(numbers)
    # Being sorted means nothing if the line is short enough for chance, or if most lines are.
    stands_out = len(numbers) > 4 and 2 * sum(map(are_monotonic, below)) < len(below)
    is_long_axis = len(rest) > 2 and (is_grid or stands_out) and is_axis(numbers)
    if is_long_axis and has_word and not is_mostly_text(columns[0]):
        return True  # a word in the corner between two axes
    is_labelled_grid = is_grid and (has_word or is_counter)
    if are_years or is_long_axis or is_labelled_grid or (has_word and stands_out):
        raise ValueError(
            f"line {body[0].line} may be a header of ordered numbers, such as years, or it may be "
            "data. Give dataset.header=true or dataset.header=false."
        )
    return False


def _is_unlike_rows(numbers: list[str], rows: list[list[str]]) -> bool:
    """Whether most rows are unevenly spaced, or `numbers` are far larger than all their values."""
    are_mostly_uneven = 2 * sum(map(are_evenly_spaced, rows)) < len(rows)
    magnitudes = [
        abs(float(cell)) for cells in rows for cell in cells if PLAIN_NUMBER.fullmatch(cell)
    ]
    smallest = min(abs(float(cell.replace(",", "."))) for cell in numbers)
    return are_mostly_uneven or smallest > 10 * max(magnitudes, default=math.inf)


def _is_empty_corner(first_row: list[str], rest: list[list[str]]) -> bool:
    """Whether an empty first cell marks labels on both edges, rather than a missing value."""
    first_column = [cells[0] for cells in rest]
    if is_mostly_text(first_column):
        return True
    if len(rest) == len(first_row) > 1 and first_row == first_column and not rest[0][1]:
        # This may be a symmetric matrix whose diagonal is empty.
        has_diagonal = all(cells[i] for i, cells in enumerate(rest[1:], 2))
        return has_diagonal or counts_from(0, first_row)
    if count_cells(CellKind.MISSING, first_column):
        return False
    is_index = all(map(str.isdecimal, first_column)) and len(set(first_column)) == len(first_column)
    is_counter = len(first_row) > 1 and any(counts_from(start, first_row) for start in (0, 1))
    has_missing = any(count_cells(CellKind.MISSING, cells) for cells in rest)
    return is_index or is_counter or are_monotonic(first_column) or not has_missing
