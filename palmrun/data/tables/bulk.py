"""Fast parsing of the middle rows of a large table with pandas.

The layout is inferred beforehand from the first and last rows, which are parsed cell by cell.
"""

import contextlib
import dataclasses
import functools
import io
import itertools
import re
from collections.abc import Callable, Collection, Sequence
from csv import QUOTE_NONE
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

from palmrun.data.tables.cells import MISSING_WORDS, NUMBER_MARKS
from palmrun.data.tables.integers import parse_counts

HEAD_SIZE = 1 << 16  # characters
HEAD_LINES = 24
TAIL_LINES = 8
CHUNK_SIZE = 1 << 21  # characters
SPLIT_FACTOR = 16  # a chunk that pandas cannot parse is split into this many
MIN_SPLIT_SIZE = 1 << 14  # characters
MAX_NARROW_COLUMNS = 100  # a wider table is parsed by `_parse_wide_chunk`
LEADING_COLUMNS = 10  # the columns of a wide table that may hold text
MAX_EXACT_DIGITS = 15  # pandas's fast parser is exact for numbers of up to this many digits
DIGITS_TO_ZERO = bytes.maketrans(b"123456789E", b"000000000e")
NA_VALUES = {form for word in MISSING_WORDS for form in (word, word.upper(), word.title())} | {
    "NaN"
}


class IrregularTableError(Exception):
    """The middle rows do not match the first and last rows, so must be parsed cell by cell."""


class Row(NamedTuple):
    """The cells of one row, and its line number counted from 1."""

    line: int
    cells: list[str]


class Chunk(Protocol):
    """Consecutive rows from the middle of a table."""

    def to_frame(self, width: int, text_columns: Collection[int], decimal: str) -> Any:
        """Parse them with pandas. Raises IrregularTableError if they lack `width` cells each."""

    def split(self) -> Sequence["Chunk"]:
        """Return smaller chunks, or none if this one is small enough to parse cell by cell."""

    def to_rows(self) -> list[Row]:
        """Return the rows that are not blank."""


class Bulk(NamedTuple):
    """The middle rows of a table, not yet parsed."""

    first_line: int

    line_count: int
    """This includes any blank lines."""

    chunks: Sequence[Chunk]


@dataclass(frozen=True)
class TextChunk:
    """The lines of `text` between two offsets."""

    text: str
    start: int
    end: int
    first_line: int
    delimiter: str
    missing_words: frozenset[str]
    split_rows: Callable[[str], list[Row]]

    def cut(self, size: int) -> list["TextChunk"]:
        """Return chunks of whole lines, with about `size` characters each."""
        offsets = range(self.start + size, self.end, size)
        cuts = {self.text.find("\n", offset, self.end) + 1 for offset in offsets} - {0}
        chunks = []
        line = self.first_line
        for start, end in itertools.pairwise(sorted({self.start, *cuts, self.end})):
            chunks.append(dataclasses.replace(self, start=start, end=end, first_line=line))
            line += self.text.count("\n", start, end)
        return chunks

    def split(self) -> list["TextChunk"]:
        length = self.end - self.start
        parts = self.cut(length // SPLIT_FACTOR) if length > MIN_SPLIT_SIZE else []
        return parts if len(parts) > 1 else []

    def to_frame(self, width: int, text_columns: Collection[int], decimal: str) -> Any:
        content = self.text[self.start : self.end].encode()
        na_values = NA_VALUES | self.missing_words
        return _parse_chunk(content, width, text_columns, decimal, self.delimiter, na_values)

    def to_rows(self) -> list[Row]:
        text = self.text[self.start : self.end]
        if text.count('"') % 2:  # a quoted cell may continue in another chunk
            raise IrregularTableError
        missing = self.missing_words
        return [
            Row(self.first_line + line - 1, ["NA" if cell in missing else cell for cell in cells])
            for line, cells in self.split_rows(text)
        ]


def find_middle(text: str, skip: int, footer: int) -> tuple[int, int]:
    """Return the offsets at which the middle rows start and end. A small table has none."""

    def next_line(offset: int) -> int:
        newline = text.find("\n", offset)
        return len(text) if newline < 0 else newline + 1

    start = 0
    for _ in range(skip + HEAD_LINES):
        start = next_line(start)
    start = max(start, next_line(HEAD_SIZE))
    end = len(text)
    for _ in range(footer + TAIL_LINES):
        end = text.rfind("\n", 0, max(end - 1, 0)) + 1
    splits_quoted_cell = text.count('"', 0, start) % 2 or text.count('"', end) % 2
    if end <= start or splits_quoted_cell:
        return len(text), len(text)
    return start, end


def has_long_numbers(content: bytes) -> bool:
    """Whether some number has too many digits, or an exponent, for pandas's fast parser."""
    shapes = content.translate(DIGITS_TO_ZERO)
    return b"0" * (MAX_EXACT_DIGITS + 1) in shapes or b"0e" in shapes


def _pandas_is_always_exact() -> bool:
    import pandas as pd

    return tuple(map(int, pd.__version__.split(".")[:2])) >= (3, 1)


def read_frame(
    source: Any, text_columns: Collection[int] = (), *, exact: bool = True, **options: Any
) -> Any:
    """Call `pandas.read_csv` on lines with no header. The `text_columns` are kept as strings."""
    import pandas as pd

    if exact and not _pandas_is_always_exact():
        options["float_precision"] = "round_trip"
    # Converting to bytes keeps a gene named NA from being read as missing.
    converters = dict.fromkeys(text_columns, str.encode)
    frame = pd.read_csv(source, header=None, converters=converters, **options)
    for j in set(text_columns) & set(frame):
        frame[j] = [cell.decode().strip() if isinstance(cell, bytes) else "" for cell in frame[j]]
    return frame


def _parse_chunk(
    chunk: bytes,
    width: int,
    text_columns: Collection[int],
    decimal: str,
    delimiter: str,
    na_values: set[str],
) -> Any:
    point = NUMBER_MARKS[decimal][0]
    read = functools.partial(
        read_frame,
        # Removing the decimal mark joins the digits on its two sides.
        exact=not _pandas_is_always_exact()
        and has_long_numbers(chunk.replace(point.encode(), b"")),
        sep=r"\s+" if delimiter == " " else delimiter,
        decimal=point,
        na_values=na_values,
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
    )
    if (
        width > MAX_NARROW_COLUMNS
        and delimiter != " "
        and max(text_columns, default=0) < LEADING_COLUMNS
    ):
        with contextlib.suppress(ValueError):
            return _parse_wide_chunk(chunk, width, text_columns, delimiter, read)
    try:
        frame = read(io.BytesIO(chunk), text_columns)
    except (ValueError, IndexError):
        raise IrregularTableError from None
    if frame.shape[1] != width:
        raise IrregularTableError
    last = frame[width - 1]
    # pandas pads short lines, so count the cells if the last column has a gap.
    if last.isna().any() or (width - 1 in text_columns and (last == "").any()):
        if delimiter == " ":
            cell_count = len(chunk.split())
        else:
            cell_count = chunk.count(delimiter.encode()) + len(frame)
        if cell_count != frame.size:
            raise IrregularTableError
    return frame


def _parse_wide_chunk(
    chunk: bytes,
    width: int,
    text_columns: Collection[int],
    delimiter: str,
    read: Callable[..., Any],
) -> Any:
    """Parse all but the leading columns as one column, since pandas has a high cost per column.

    Raises ValueError unless those cells are unquoted numbers or missing, equally many in each line.
    """
    import pandas as pd

    separator = delimiter.encode()
    trailing_count = width - LEADING_COLUMNS
    cell = rb'(?:"(?:[^"]|"")*"|[^"%b]*)[%b]' % (separator, separator)
    leading_cells = re.compile(rb"(?:%b){%d}" % (cell, LEADING_COLUMNS))
    heads = []
    tails = []
    for line in filter(None, chunk.split(b"\n")):
        head = leading_cells.match(line)
        if not head or line.count(separator, head.end()) != trailing_count - 1:
            raise ValueError
        heads.append(head[0][:-1])
        tails.append(line[head.end() :])
    cells = separator.join([*tails, b"0"])  # the 0 keeps a final empty cell from being lost
    column = None
    # Checking the first line avoids scanning a whole table of floats for integers.
    has_counts = bool(tails) and tails[0].replace(separator, b"").isdigit()
    if has_counts:
        column = parse_counts(cells, separator)
    if column is None:
        can_split = len(chunk) > MIN_SPLIT_SIZE and len(tails) > 1
        if has_counts and can_split and _has_few_non_digits(cells, separator):
            raise IrregularTableError  # smaller chunks are parsed faster than this whole one
        options = {"lineterminator": delimiter, "skip_blank_lines": False, "quoting": QUOTE_NONE}
        column = read(io.BytesIO(cells), sep="\a", **options)[0].to_numpy()
    if column.dtype.kind not in "iuf":
        raise ValueError
    values = column[:-1].reshape(len(heads), trailing_count)
    trailing = pd.DataFrame(values, columns=range(LEADING_COLUMNS, width), copy=False)
    leading = read(io.BytesIO(b"\n".join(heads)), text_columns)
    return pd.concat([leading, trailing], axis=1)


def _has_few_non_digits(cells: bytes, separator: bytes) -> bool:
    return 0 < len(cells.translate(None, b"0123456789" + separator)) < 4 * SPLIT_FACTOR
