"""Tables of numbers as text, with optional row and column labels."""

import codecs
import csv
import io
import itertools
import math
import re
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array

MISSING = {"", "na", "n/a", "nan", "null", "none", "#n/a"}
NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
CLASS_COLUMNS = ("label", "class", "target")
FORMULA_MARKS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Labels:
    """A table's labels; None where it has none."""

    rows: list[str] | None = None
    columns: list[str] | None = None


def parse_table(content: bytes, header: bool | None, labels: bool | None) -> tuple[Array, Labels]:
    """Read delimited text. `header` and `labels` settle whether the first row and column are names.

    Raises ValueError, with the place, for anything that could be read in two ways.
    """
    return _as_table(*_split(_decode(content)), header, labels)


def parse_samples(
    content: bytes, header: bool | None, column: str | int | None
) -> tuple[Array, Labels]:
    """Read a table with a sample in each row, whose row labels are the classes if it has any.

    They are in `column`, a name or a number from 1; or else in one with a usual name, or of words.
    """
    lines, rows = _split(_decode(content))
    width = min(map(len, rows))
    names = [cell.lower() for cell in rows[0]]
    wordy = [j for j in range(width) if _are_names([row[j] for row in rows[1:]])]
    if column is None:
        found = [j for j, name in enumerate(names) if name in CLASS_COLUMNS] or wordy
    elif str(column).lower() in names and not isinstance(column, int):
        found = [names.index(str(column).lower())]
    elif isinstance(column, int) and 1 <= column <= width:
        found = [column - 1]
    else:
        raise ValueError(f"it has no column {column}. Give dataset.key a name or a number from 1.")
    if len(found) > 1:
        raise ValueError("several columns could hold the classes. Name one with dataset.key.")
    if not found:
        values, labels = _as_table(lines, rows, header, None)
        return values, Labels(None, labels.columns)
    is_index = rows[0][0] == "" and found != [0]
    kept = [j for j in range(width) if j not in (*found, *wordy) and not (j == 0 and is_index)]
    return _as_table(lines, [[row[j] for j in (*found, *kept)] for row in rows], header, True)


def _as_table(
    lines: list[int], rows: list[list[str]], header: bool | None, labels: bool | None
) -> tuple[Array, Labels]:
    # R writes no corner cell above its row names.
    if len(rows) > 1 and len(rows[0]) == len(rows[1]) - 1 and all(map(_is_word, rows[0])):
        rows[0].insert(0, "")
    for line, row in zip(lines, rows, strict=True):
        if len(row) != len(rows[0]):
            raise ValueError(
                f"line {line} has {len(row)} cells, but line {lines[0]} has {len(rows[0])}."
            )
    if len(rows[0]) > 1 and not any(row[-1] for row in rows):  # a separator ends every line
        rows = [row[:-1] for row in rows]

    across, down = rows[0][1:], [row[0] for row in rows[1:]]
    # An empty corner marks names on both edges, unless they look like data and it like a gap.
    blank_corner = rows[0][0] == "" and bool(across) and _could_be_names(down)
    if header is None:
        header = blank_corner or _are_names(across or rows[0])
        if not header and _is_word(rows[0][0]) and _are_names(down) and _are_ordered(across):
            raise ValueError(
                "its first line may be a header of ordered numbers, such as years, or data. "
                "Give dataset.header=true or dataset.header=false."
            )
    if labels is None:
        labels = (header and rows[0][0] == "") or _are_names(down or [rows[0][0]] * (not header))
    top, left = int(header), int(labels)
    values = [
        [_number(cell, line, column) for column, cell in enumerate(row[left:], left + 1)]
        for line, row in zip(lines[top:], rows[top:], strict=True)
    ]
    if not values or not values[0]:
        raise ValueError("it holds no numbers. Cells are split at commas, semicolons or spaces.")
    row_names = [row[0] for row in rows[top:]] if labels else None
    return np.array(values), Labels(row_names, rows[0][left:] if header else None)


def _decode(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16")
    if b"\0" in content:
        raise ValueError("it is not text, nor a .npy, .npz, .mat or Matrix Market file.")
    try:
        return content.decode("utf-8-sig")
    except UnicodeDecodeError:
        raise ValueError("it is not in UTF-8 or UTF-16. Save it again as CSV UTF-8.") from None


def _split(text: str) -> tuple[list[int], list[list[str]]]:
    """Return the numbers and the cells of the lines that are not blank."""
    sample = re.sub(r'"[^"]*"', "", text[:100_000]).strip().splitlines()[:20]
    marks = (mark for mark in "\t;," if all(mark in line for line in sample if line.strip()))
    separator = next(marks, " " if not set("\t;,") & set("".join(sample)) else None)
    separator = separator or max("\t;,", key="".join(sample).count)
    if separator == " ":
        text = "\n".join(line.strip() for line in text.splitlines())
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    found = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    found = [(line, row) for line, row in found if any(row)]
    if not found:
        raise ValueError("it holds only blank lines.")
    return [line for line, _ in found], [row for _, row in found]


def _is_word(cell: str) -> bool:
    """Text without a letter, such as 1,5 or 12%, may be a number written another way."""
    is_value = cell.lower() in MISSING or NUMBER.fullmatch(cell)
    return not is_value and bool(re.search(r"[^\W\d_]|\d-\d+-\d|\d/\d+/\d", cell))


def _are_names(cells: list[str]) -> bool:
    """Mostly words. A lone word among numbers is more likely a mistake, and is reported as one."""
    return 2 * sum(map(_is_word, cells)) > sum(cell.lower() not in MISSING for cell in cells)


def _could_be_names(cells: list[str]) -> bool:
    """Words, or an index as pandas and R write one: ordered numbers, or distinct whole ones."""
    is_whole = all(map(str.isdecimal, cells)) and len({*cells}) == len(cells)
    return _are_names(cells) or is_whole or _are_ordered(cells)


def _are_ordered(cells: list[str]) -> bool:
    if len(cells) < 2 or not all(map(NUMBER.fullmatch, cells)):
        return False
    pairs = list(itertools.pairwise(map(float, cells)))
    return all(a < b for a, b in pairs) or all(a > b for a, b in pairs)


def _number(cell: str, line: int, column: int) -> float:
    if NUMBER.fullmatch(cell):
        return float(cell)
    if cell.lower() in MISSING:
        return math.nan
    raise ValueError(
        f"{cell[:40]!r} at line {line}, column {column} is not a number like 1234.5. If it is a "
        "name, give dataset.header=true (first line) or dataset.labels=true (first column)."
    )


def as_text(cell: str) -> str:
    """Keep a spreadsheet from taking a user's text for a formula."""
    return f"'{cell}" if cell.startswith(FORMULA_MARKS) and not NUMBER.fullmatch(cell) else cell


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
