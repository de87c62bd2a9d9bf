"""Where a table's numbers are, among its title, header, labels, totals and notes."""

import collections
import itertools
import math
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

from palmrun.data.cells import PLAIN, Kind, kind_of
from palmrun.data.reading import Reading
from palmrun.data.text import Row

DEPTH = 300  # the rows from which a column's kind is judged
INDEX_NAMES = {"id", "index", "idx", "#", "no", "no.", "nr", "row", "unnamed: 0", "year", "date"}
TOTAL = re.compile(
    r"(grand |column |row )?(totals?|sum|summe|gesamt|totale|totaal|suma"
    r"|итого|всего|合計|合计|总计|합계):?",
    re.IGNORECASE,
)


@dataclass
class Layout:
    """A rectangle of cells, its columns' names, and what was left out around it."""

    names: list[str] | None
    body: list[Row]
    notes: list[str]

    def column(self, j: int) -> list[str]:
        return [cells[j] for _, cells in self.body]

    def is_text(self, j: int) -> bool:
        """Mostly words. A word among numbers is more likely a mistake, and is reported as one."""
        return _is_text(self.column(j)[:DEPTH])

    def has_index(self) -> bool:
        """Whether a first column of numbers only names the rows."""
        if self.names is None or len(self.names) < 2:
            return False
        name, cells = self.names[0].lower(), self.column(0)
        if name == "":
            return True
        if not all(map(str.isdecimal, cells)) or len({*cells}) < len(cells):
            return False
        counts_up = len(cells) > 4 and any(_counts_from(start, cells) for start in (0, 1))
        return counts_up or name in INDEX_NAMES or bool(re.search(r"[ _]id$", name))


def _count(kind: Kind, cells: Sequence[str]) -> int:
    return sum(kind_of(cell) is kind for cell in cells)


def _is_text(cells: Sequence[str]) -> bool:
    return _count(Kind.WORD, cells) > _count(Kind.NUMBER, cells)


def _counts_from(start: int, cells: Sequence[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def _are_ordered(cells: Sequence[str]) -> bool:
    if len(cells) < 2 or not all(map(PLAIN.fullmatch, cells)):
        return False
    pairs = list(itertools.pairwise(map(float, cells)))
    return all(a < b for a, b in pairs) or all(a > b for a, b in pairs)


def _used(cells: Sequence[str]) -> int:
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)


def find_layout(rows: list[Row], reading: Reading) -> Layout:
    """Tell the header and the body apart. Raises ValueError for what could be read in two ways."""
    rows = [row for row in rows if row.line > (reading.skip or 0)]
    rows = rows[: len(rows) - (reading.footer or 0)]
    if not any(_count(Kind.NUMBER, cells) for _, cells in rows):
        raise ValueError("it holds no numbers. If it should, name its dataset.separator.")
    notes: list[str] = []
    if reading.footer is None:
        rows = _without_footnotes(rows, notes)
    names, body = _head_and_body(rows, reading, notes)
    names, body = _rectangle(names, body)
    if names is None and (reading.header or (reading.header is None and _is_headed(body))):
        names, body = body[0].cells, body[1:]
    if not body:
        raise ValueError("it holds no numbers below its header.")
    return Layout(names, body, notes)


def _without_footnotes(rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop last lines of text. A label alone may instead be a row that is all missing."""
    end = len(rows)
    while end > 1 and not _count(Kind.NUMBER, (cells := rows[end - 1].cells)):
        is_apart = rows[end - 1].line > rows[end - 2].line + 1 or len(cells) < len(
            rows[end - 2].cells
        )
        is_prose = ":" in cells[0] or len(cells[0].split()) > 3
        if not _count(Kind.WORD, cells) or not (is_apart or is_prose):
            break
        end -= 1
    if end < len(rows):
        notes.append(f"{len(rows) - end} line(s) of text below it left out")
    return rows[:end]


def _head_and_body(
    rows: list[Row], reading: Reading, notes: list[str]
) -> tuple[list[str] | None, list[Row]]:
    """Split off a header of words, and whatever stands above it or between it and the numbers."""
    if reading.skip is not None and reading.header is not None:
        return (rows[0].cells, rows[1:]) if reading.header else (None, rows)
    top = [cells for _, cells in rows[:DEPTH]]
    counts = [_count(Kind.NUMBER, cells) for cells in top]
    usual = statistics.median([count for count in counts if count] or [1])
    full = [2 * count > usual or count == usual for count in counts] + [True]
    settled = next((i for i in range(len(top)) if full[i] and full[i + 1]), len(top) - 1)
    below = list(itertools.zip_longest(*top[settled:], fillvalue=""))
    numeric = [
        j for j, cells in enumerate(below) if _count(Kind.NUMBER, cells) and not _is_text(cells)
    ]
    width = collections.Counter(map(len, top[settled:])).most_common(1)[0][0]

    def named(cells: list[str]) -> list[str]:
        shift = int(len(cells) == width - 1)  # R writes no corner
        own = (cells[j - shift] for j in numeric if 0 <= j - shift < len(cells))
        return [cell for cell in own if kind_of(cell) is Kind.WORD]

    wordy = [i for i in range(min(settled + 1, len(top))) if 2 * len(named(top[i])) > len(numeric)]
    wordy = [] if reading.header is False else wordy
    start = wordy[-1] + 1 if wordy else 0
    if reading.skip is None and not wordy:
        while start + 1 < len(top) and _is_caption(top[start], width, top[start + 1 : start + 3]):
            start += 1
    for (line, cells), count in zip(rows[:start], counts, strict=False):
        if count >= max(usual, 2) and len(cells) == width and not _count(Kind.WORD, cells[1:]):
            raise ValueError(
                f"line {line} holds numbers, but line {rows[wordy[-1]].line} holds names. If the "
                "table starts there, give the number of lines above it as dataset.skip."
            )
    # Of several lines of words, groups repeat or leave gaps, and units come after the names.
    header = max(
        wordy, key=lambda i: len({*named(top[i])}) + (len(top[i]) == width) / 2, default=None
    )
    if left_out := start - bool(wordy):
        notes.append(f"{left_out} line(s) above the numbers left out (dataset.skip)")
    return None if header is None else top[header], rows[start:]


def _is_caption(cells: list[str], width: int, following: list[list[str]]) -> bool:
    """A title, or a detail such as "Exported:", above a table whose header is not of words."""
    first, used = next(cell for cell in cells if cell), sum(map(bool, cells))
    if kind_of(first) is not Kind.WORD:
        return False
    if first.endswith(":") or len(cells) < width - 1:
        return True
    is_labelled = all(kind_of(other[0]) is Kind.WORD and any(other[1:]) for other in following)
    return used == 1 and width > 1 and (len(cells) < width or not is_labelled or " " in first)


def _rectangle(names: list[str] | None, body: list[Row]) -> tuple[list[str] | None, list[Row]]:
    """Check that no line is cut short or overlong, and trim the blank columns around them."""
    if not body:
        return names, body
    usual = collections.Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    usual = max(usual, len(body[0].cells)) if len(body) == 2 else usual
    model = next(line for line, cells in body if len(cells) == usual)
    width = min(max(_used(cells) for _, cells in body), usual)
    if names is not None:
        names = ["", *names] if len(names) == width - 1 == usual - 1 else names
        width = max(width, min(_used(names), usual))
        if _used(names) > usual or len(names) < width:
            raise ValueError(f"its header has {len(names)} cells, but line {model} has {usual}.")
    for line, cells in body:
        if len(cells) < width or _used(cells) > usual:
            raise ValueError(f"line {line} has {len(cells)} cells, but line {model} has {usual}.")
    is_blank = [not any(cells[j] for _, cells in body) for j in range(width)]
    if names is None:
        kept = list(range(is_blank.index(False), width))
    else:
        kept = [j for j in range(width) if names[j] or not is_blank[j]]
    if len(kept) == usual and all(len(cells) == usual for _, cells in body):
        return names and names[:usual], body
    trimmed = [Row(line, [cells[j] for j in kept]) for line, cells in body]
    return names and [names[j] for j in kept], trimmed


def _is_headed(body: list[Row]) -> bool:
    """Whether a first line of numbers names the columns."""
    if len(body) < 2:
        return False
    (corner, *across), rest = body[0].cells, [cells for _, cells in body[1:DEPTH]]
    down = [cells[0] for cells in rest]
    if corner == "" and across and all(across):  # unless it looks like data, and that like a gap
        is_index = all(map(str.isdecimal, down)) and len({*down}) == len(down)
        return _is_text(down) or is_index or _are_ordered(down)
    is_labelled = kind_of(corner) is Kind.WORD and _is_text(down)
    numbers = across if is_labelled else [corner, *across]
    is_whole = [cell.isdecimal() for cells in rest for cell in cells[is_labelled:] if cell]
    if len(numbers) > 1 and _counts_from(0, numbers) and not any(is_whole):
        return True  # pandas numbers its columns so, and writes floats with a point
    is_plain_count = _counts_from(len(numbers), rest[0][is_labelled:])
    is_numbered = len(numbers) > 3 and _counts_from(0, numbers) and not is_plain_count
    is_years = all(re.fullmatch(r"(19|20)\d\d", cell) for cell in numbers) and _are_ordered(numbers)
    others = sum(_are_ordered(cells[is_labelled:]) for cells in rest)
    # An ordered line is no sign where it is short enough to be chance, or where most lines are.
    stands_out = math.factorial(min(len(numbers), 9)) > 100 and 2 * others < len(rest)
    if is_numbered or is_years or (is_labelled and _are_ordered(numbers) and stands_out):
        raise ValueError(
            f"line {body[0].line} may be a header of ordered numbers, such as years, or data. "
            "Give dataset.header=true or dataset.header=false."
        )
    return False
