"""Fast parsing of the middle rows of a large table with pandas.

The layout is inferred beforehand from the first and last rows, which are parsed cell by cell.
"""

import contextlib
import functools
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from csv import QUOTE_NONE
from typing import Any, NamedTuple

from palmrun.data.tables.cells import MISSING_WORDS, NUMBER_MARKS
from palmrun.data.tables.integers import parse_counts

HEAD_SIZE = 1 << 16  # characters
HEAD_LINES = 24
TAIL_LINES = 8
CHUNK_SIZE = 1 << 21  # characters
MAX_NARROW_COLUMNS = 100  # a wider table is parsed by `_parse_wide_chunk`
LEADING_COLUMNS = 10  # the columns of a wide table that may hold text
MAX_EXACT_DIGITS = 15  # pandas's fast parser is exact for numbers of up to this many digits
NA_VALUES = {form for word in MISSING_WORDS for form in (word, word.upper(), word.title())} | {
    "NaN"
}


class IrregularTableError(Exception):
    """The middle rows do not match the first and last rows, so must be parsed cell by cell."""


class Bulk(NamedTuple):
    """The middle rows of a table, not yet parsed."""

    first_line: int

    line_count: int
    """This includes any blank lines."""

    read_frames: Callable[[int, Collection[int], str], Iterator[Any]]
    """Yields pandas frames, given the cells in a line, the text columns and the decimal mark."""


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


def make_text_bulk(
    text: str, start: int, end: int, delimiter: str, missing_words: Collection[str]
) -> Bulk:
    """Return the lines between these offsets, to be parsed in chunks."""
    cuts = [
        text.find("\n", offset, end) + 1 for offset in range(start + CHUNK_SIZE, end, CHUNK_SIZE)
    ]
    spans = list(itertools.pairwise(sorted({start, *cuts, end})))
    head_cells = text[:start].replace("\n", delimiter).split(delimiter)
    exact = any(len(cell) > MAX_EXACT_DIGITS and cell[-1].isdigit() for cell in head_cells[-1000:])
    na_values = NA_VALUES | set(missing_words)
    parse = functools.partial(_parse_chunk, delimiter=delimiter, na_values=na_values, exact=exact)

    def read_frames(width: int, text_columns: Collection[int], decimal: str) -> Iterator[Any]:
        for chunk_start, chunk_end in spans:
            yield parse(text[chunk_start:chunk_end].encode(), width, text_columns, decimal)

    return Bulk(text.count("\n", 0, start) + 1, text.count("\n", start, end), read_frames)


def read_frame(
    source: Any, text_columns: Collection[int] = (), *, exact: bool = True, **options: Any
) -> Any:
    """Call `pandas.read_csv` on lines with no header. The `text_columns` are kept as strings."""
    import pandas as pd

    version = tuple(map(int, pd.__version__.split(".")[:2]))
    if exact and version < (3, 1):  # later versions are always exact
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
    *,
    delimiter: str,
    na_values: set[str],
    exact: bool,
) -> Any:
    read = functools.partial(
        read_frame,
        exact=exact,
        sep=r"\s+" if delimiter == " " else delimiter,
        decimal=NUMBER_MARKS[decimal][0],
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
    if tails and tails[0].replace(separator, b"").isdigit():
        column = parse_counts(cells, separator)
    if column is None:
        options = {"lineterminator": delimiter, "skip_blank_lines": False, "quoting": QUOTE_NONE}
        column = read(io.BytesIO(cells), sep="\a", **options)[0].to_numpy()
    if column.dtype.kind not in "iuf":
        raise ValueError
    values = column[:-1].reshape(len(heads), trailing_count)
    trailing = pd.DataFrame(values, columns=range(LEADING_COLUMNS, width), copy=False)
    leading = read(io.BytesIO(b"\n".join(heads)), text_columns)
    return pd.concat([leading, trailing], axis=1)
