"""The long middle of a table, which pandas parses once its first and last lines have settled the
layout."""

import contextlib
import functools
import io
import itertools
import re
from collections.abc import Callable, Collection, Iterator
from csv import QUOTE_NONE
from typing import Any, NamedTuple

from palmrun.data.tables.cells import MARKS, MISSING
from palmrun.data.tables.integers import parse_counts

HEAD_SIZE, HEAD_LINES, TAIL_LINES = 1 << 16, 24, 8
CHUNK_SIZE = 1 << 21  # characters
WIDE, LEADING = 100, 10  # columns
EXACT_LENGTH = 15  # pandas's quick parser is exact for numbers of up to this many digits
GAPS = {form for word in MISSING for form in (word, word.upper(), word.title())} | {"NaN"}


class IrregularError(Exception):
    """The middle is not like the ends, so every cell must be looked at."""


class Bulk(NamedTuple):
    line: int
    """The number of its first line."""

    length: int
    """Its lines, of which some may be blank."""

    frames: Callable[[int, Collection[int], str], Iterator[Any]]
    """(cells in a line, the columns that stay text, the decimal mark) ↦ its pandas frames."""


def middle_of(text: str, skip: int, footer: int) -> tuple[int, int]:
    """Return where the middle starts and ends. It is empty in a short table."""
    start, end = 0, len(text)
    for _ in range(skip + HEAD_LINES):
        start = text.find("\n", start) + 1 or len(text)
    start = max(start, text.find("\n", HEAD_SIZE) + 1 or len(text))
    for _ in range(footer + TAIL_LINES):
        end = text.rfind("\n", 0, max(end - 1, 0)) + 1
    splits_cell = text.count('"', 0, start) % 2 or text.count('"', end) % 2
    return (len(text), len(text)) if end <= start or splits_cell else (start, end)


def text_bulk(text: str, start: int, end: int, mark: str, gaps: Collection[str]) -> Bulk:
    """Return the lines between these places, whose cells are separated by `mark`."""
    cuts = (text.find("\n", place, end) + 1 for place in range(start + CHUNK_SIZE, end, CHUNK_SIZE))
    spans = list(itertools.pairwise(sorted({start, *cuts, end})))
    cells = text[:start].replace("\n", mark).split(mark)
    is_long = any(len(cell) > EXACT_LENGTH and cell[-1].isdigit() for cell in cells[-1000:])
    parse = functools.partial(_frame, mark=mark, gaps=GAPS | {*gaps}, is_long=is_long)
    return Bulk(
        text.count("\n", 0, start) + 1,
        text.count("\n", start, end),
        lambda *layout: (parse(text[a:b].encode(), *layout) for a, b in spans),
    )


def read_frame(source: Any, texts: Collection[int] = (), *, exact: bool = True, **keys: Any) -> Any:
    """Call `pandas.read_csv` on lines with no header. The columns in `texts` stay as written."""
    import pandas as pd

    if exact and tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # later, all are exact
        keys["float_precision"] = "round_trip"
    # As bytes, a gene that is called NA is not taken for a gap.
    frame = pd.read_csv(source, header=None, converters=dict.fromkeys(texts, str.encode), **keys)
    for j in {*texts} & {*frame}:
        frame[j] = [cell.decode().strip() if isinstance(cell, bytes) else "" for cell in frame[j]]
    return frame


def _frame(
    chunk: bytes,
    width: int,
    texts: Collection[int],
    decimal: str,
    *,
    mark: str,
    gaps: set[str],
    is_long: bool,
) -> Any:
    read = functools.partial(
        read_frame,
        exact=is_long,
        sep=r"\s+" if mark == " " else mark,
        decimal=MARKS[decimal][0],
        na_values=gaps,
        keep_default_na=False,
        skipinitialspace=True,
        low_memory=False,
    )
    if width > WIDE and mark != " " and max(texts, default=0) < LEADING:
        with contextlib.suppress(ValueError):
            return _wide_frame(chunk, width, texts, mark, read)
    try:
        frame = read(io.BytesIO(chunk), texts)
    except (ValueError, IndexError):
        raise IrregularError from None
    if frame.shape[1] != width:
        raise IrregularError
    last = frame[width - 1]
    if last.isna().any() or (width - 1 in texts and (last == "").any()):  # pandas pads short lines
        found = len(chunk.split()) if mark == " " else chunk.count(mark.encode()) + len(frame)
        if found != frame.size:
            raise IrregularError
    return frame


def _wide_frame(
    chunk: bytes, width: int, texts: Collection[int], mark: str, read: Callable[..., Any]
) -> Any:
    """Parse all but the leading columns as one, since pandas spends long on setting up each.

    Raises ValueError unless those are bare numbers and gaps, as many in each line.
    """
    import pandas as pd

    separator, count = mark.encode(), width - LEADING
    cell = rb'(?:"(?:[^"]|"")*"|[^"%b]*)[%b]' % (separator, separator)
    opening, heads, rests = re.compile(rb"(?:%b){%d}" % (cell, LEADING)), [], []
    for line in filter(None, chunk.split(b"\n")):
        if not (head := opening.match(line)) or line.count(separator, head.end()) != count - 1:
            raise ValueError
        heads.append(head[0][:-1])
        rests.append(line[head.end() :])
    cells = separator.join([*rests, b"0"])  # the 0 keeps a last gap from being lost
    # The first line spares a table of decimals from being scanned for counts in vain.
    is_whole = rests[0].replace(separator, b"").isdigit() if rests else False
    if (column := parse_counts(cells, separator) if is_whole else None) is None:
        keys = {"lineterminator": mark, "skip_blank_lines": False, "quoting": QUOTE_NONE}
        column = read(io.BytesIO(cells), sep="\a", **keys)[0].to_numpy()
    if column.dtype.kind not in "iuf":
        raise ValueError
    values = column[:-1].reshape(len(heads), count)
    rest = pd.DataFrame(values, columns=range(LEADING, width), copy=False)
    return pd.concat([read(io.BytesIO(b"\n".join(heads)), texts), rest], axis=1)
