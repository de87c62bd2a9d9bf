"""Splitting delimited text into rows of cells."""

import collections
import csv
import functools
import io
import re
from typing import NamedTuple

from palmrun import limits
from palmrun.data.reading import Reading
from palmrun.data.tables.bulk import CHUNK_SIZE, Bulk, Row, TextChunk, find_middle
from palmrun.data.tables.cells import CellKind, classify_cell
from palmrun.data.tables.text_encoding import decode_text

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
SEPARATOR_NAMES = {character: name for name, character in SEPARATORS.items()}
COMMENT = re.compile(r"^(?:[#%](?: .*)?|```.*)$", re.MULTILINE)
QUOTED_NUMERIC_HEADER = re.compile(r'"[\d.]+"(?:[,;\t ]"[\d.]+")+\n[^"\n]+\n')
SAMPLE_CHARACTERS = 1_000_000
SAMPLE_ROWS = 100
BYTES_PER_CHARACTER = 25  # the memory that text needs once it is split into cells


class ColumnTypes(NamedTuple):
    """What a typed file says about its columns."""

    text: frozenset[int]
    """The columns that do not hold numbers."""

    index_count: int
    """The number of leading columns that are row labels."""


class Grid(NamedTuple):
    """The rows that are not blank, and notes on what was inferred."""

    rows: list[Row]
    separator: str | None
    notes: list[str]

    has_header: bool = False
    """Whether the first line is known to hold names, as when R has quoted only that line."""

    bulk: Bulk | None = None
    """The middle rows of a large table, which are not in `rows`."""

    types: ColumnTypes | None = None
    """Set for a typed file. Its first row is the header, and all other rows are data."""


def read_text_grid(content: bytes, reading: Reading, *, split_all: bool = False) -> Grid:
    """Decode text and split it into cells, without comments or a `sep=` line.

    Unless `split_all` is set, only the first and last rows of a large table are split.
    """
    text, notes = decode_text(content, reading.encoding)
    del content  # its memory is needed for the numbers
    text = text.replace("\0", "").lstrip("\ufeff")
    if "\r" in text:
        text = text.replace("\r\n", "\n").replace("\r", "\n")
    separator: str | None = reading.separator
    declaration = re.match(r'"?sep=([\t;|, ])"?$', text, re.IGNORECASE | re.MULTILINE)
    if declaration:
        text = text[declaration.end() :]
        if not separator:
            separator = SEPARATOR_NAMES[declaration[1]]

    if split_all:
        start = end = len(text)
    else:
        start, end = find_middle(text, reading.skip or 0, reading.footer or 0)
    split_length = len(text) - end + start
    limits.require_memory(BYTES_PER_CHARACTER * split_length, "Reading the table")
    head = text[: min(start, SAMPLE_CHARACTERS)]
    sample = COMMENT.sub("", head)
    if sample != head and len(re.findall(r"(?m)^# name: ", text)) > 1:
        raise ValueError("it is Octave's text format, with several variables. Save it with -v7.")
    if not separator:
        separator = _infer_separator(sample)

    rows = _split_rows(text[:start], separator)
    bulk = None
    if start < end:
        first_line = text.count("\n", 0, start) + 1
        missing = frozenset(reading.missing_words)
        split_rows = functools.partial(_split_rows, separator=separator)
        middle = TextChunk(text, start, end, first_line, SEPARATORS[separator], missing, split_rows)
        bulk = Bulk(first_line, text.count("\n", start, end), middle.cut(CHUNK_SIZE))
        lines_above = bulk.first_line + bulk.line_count - 1
        rows += [
            Row(lines_above + line, cells) for line, cells in _split_rows(text[end:], separator)
        ]
    kept = _drop_comments(rows, separator) if reading.skip is None else rows
    if len(kept) < len(rows):
        notes.append(f"skipped {len(rows) - len(kept)} comment line(s)")
    return Grid(kept, separator, notes, bool(QUOTED_NUMERIC_HEADER.match(sample)), bulk)


def _drop_comments(rows: list[Row], separator: str) -> list[Row]:
    """Drop comment lines. A line such as "% growth,3,4" is data if it is as wide as the table."""
    widths = collections.Counter(len(cells) for _, cells in rows if not COMMENT.match(cells[0]))
    width = widths.most_common(1)[0][0] if widths and separator != "space" else 1
    return [row for row in rows if not COMMENT.match(row.cells[0]) or len(row.cells) == width > 1]


def _infer_separator(sample: str) -> str:
    if re.fullmatch(r"[^\d,\n]+\n(?:-?\d+,\d+\n?)+", sample):
        raise ValueError(
            "its header has one name, and the commas below could be separators or decimal marks. "
            "Give dataset.separator=comma for two columns, or dataset.separator=semicolon for one."
        )
    return next((name for name in SEPARATORS if _separator_fits(sample, name)), "comma")


def _separator_fits(sample: str, separator: str) -> bool:
    """Whether most lines, past any title, split into several cells with a number among them."""
    rows = _split_rows(sample, separator, SAMPLE_ROWS)
    rows = rows[len(rows) // 2 :]
    split_rows = [cells for _, cells in rows if len(cells) > 1]
    separates_values = any(sum(map(bool, cells)) > 1 for cells in split_rows)
    has_number = any(
        classify_cell(cell) is CellKind.NUMBER for cells in split_rows for cell in cells
    )
    words = (
        cell for cells in split_rows for cell in cells[1:-1] if classify_cell(cell) is CellKind.TEXT
    )
    if separator == "comma" and any(re.fullmatch(r"\d+ +-?\d+", cell) for cell in words):
        return False  # these are decimal commas, as in "1,5 2,5"
    return 2 * len(split_rows) >= len(rows) and separates_values and has_number


def _split_rows(text: str, separator: str, max_rows: int | None = None) -> list[Row]:
    if separator == "space":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    csv.field_size_limit(2**31 - 1)  # under a wrong separator, a cell is a whole line
    reader = csv.reader(io.StringIO(text), delimiter=SEPARATORS[separator], skipinitialspace=True)
    rows = []
    for cells in reader:
        stripped = [cell.strip() for cell in cells]
        if any(stripped):
            rows.append(Row(reader.line_num, stripped))
        if len(rows) == max_rows:
            break
    return rows
