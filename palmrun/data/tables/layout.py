"""Where a table's numbers are, among its title, header, labels, totals and notes."""

import collections
import itertools
import math
import operator
import re
import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import positions
from palmrun.data.reading import Reading
from palmrun.data.tables.cells import PLAIN, Kind, kind_of
from palmrun.data.tables.text import Grid, Row

DEPTH = 300  # the rows from which a column's kind is judged
NON_VALUE = re.compile(r"[<>≤≥~] ?[\d.,]+$")  # stands for a number, and names nothing
LONG = 8  # so many numbers do not fall in order by chance
YEAR = re.compile(r"(19|20)\d\d")
CLASS_NAMES = ("label", "class", "target")


@dataclass
class Layout:
    """A rectangle of cells, its columns' names, and what was left out around it."""

    names: list[str] | None
    body: list[Row]
    notes: list[str]

    places: list[int]
    """Each column's place in a line of the file, which has `line_width` cells."""

    line_width: int

    unbroken: float
    """The line up to which `body` skips none."""

    @property
    def width(self) -> int:
        return len(self.places)

    def column(self, j: int) -> list[str]:
        return [cells[j] for _, cells in self.body]

    def first_cells(self, j: int) -> list[str]:
        return [cells[j] for line, cells in self.body if line < self.unbroken]

    def is_text(self, j: int) -> bool:
        """Mostly words. A word among numbers is more likely a mistake, and is reported as one."""
        return _is_text(self.column(j)[:DEPTH])


def _count(kind: Kind, cells: Sequence[str]) -> int:
    return operator.countOf(map(kind_of, cells), kind)


def _is_text(cells: Sequence[str]) -> bool:
    words = [c for c in cells if kind_of(c) is Kind.WORD]
    numbers = _count(Kind.NUMBER, cells)
    are_stand_ins = len({*words}) == 1 or all(map(NON_VALUE.match, words))  # as "n.d." or "<0.1"
    return len(words) > numbers and not (numbers and are_stand_ins)


def counts_from(start: int, cells: Sequence[str]) -> bool:
    return all(cell == str(number) for number, cell in enumerate(cells, start))


def are_ordered(cells: Sequence[str]) -> bool:
    return _steps(cells) is not None


def are_evenly_spaced(cells: Sequence[str]) -> bool:
    return (steps := _steps(cells)) is not None and math.isclose(steps.min(), steps.max())


def is_axis(cells: Sequence[str]) -> bool:
    """Whether many numbers rise or fall by nearly even steps, as sorted measurements do not."""
    steps = _steps(cells)
    return steps is not None and len(cells) >= LONG and steps.max() < 3 * steps.min()


def _steps(cells: Sequence[str]) -> Array | None:
    values = positions([cell.replace(",", ".") for cell in cells])
    return None if values is None else np.abs(np.diff(values))


def _used(cells: Sequence[str]) -> int:
    return next((j for j in range(len(cells), 0, -1) if cells[j - 1]), 0)


def find_layout(grid: Grid, reading: Reading) -> Layout:
    """Tell the header and the body apart. Raises ValueError for what could be read in two ways."""
    rows = [row for row in grid.rows if row.line > (reading.skip or 0)]
    rows = rows[: len(rows) - (reading.footer or 0)]
    if not any(_count(Kind.NUMBER, cells) for _, cells in rows):
        raise ValueError("it holds no numbers. If it should, name its dataset.separator.")
    notes: list[str] = []
    if reading.footer is None:
        rows = _without_footnotes(rows, notes)
    names, body = _head_and_body(rows, reading, notes)
    if not body:
        raise ValueError("it holds no numbers below its header.")
    names, places, width = _rectangle(names, body)
    if any(len(cells) != len(places) for _, cells in body):
        body = [Row(line, [cells[j] for j in places]) for line, cells in body]
    if names is None and (reading.header or (reading.header is None and _is_headed(body))):
        names, body = body[0].cells, body[1:]
    if not body:
        raise ValueError("it holds no numbers below its header.")
    labels = [cells[0] for _, cells in body[:DEPTH]]
    is_doubtful = reading.skip is None and len(labels) > 2 and not labels[0] and all(labels[1:])
    if names and is_doubtful and not _count(Kind.NUMBER, body[0].cells):
        body = body[1:]
        notes.append("a line of units left out (dataset.skip)")
    elif names and is_doubtful and _is_text(labels):
        raise ValueError(
            f"line {body[0].line} has no label, so it may be a second header. Keep one header "
            "line, or give dataset.skip=0 if it is data."
        )
    return Layout(names, body, notes, places, width, grid.bulk.line if grid.bulk else math.inf)


def _without_footnotes(rows: list[Row], notes: list[str]) -> list[Row]:
    """Drop last lines of text. A label alone may instead be a row that is all missing."""
    end = len(rows)
    while end > 1 and not _count(Kind.NUMBER, (cells := rows[end - 1].cells)):
        is_apart = rows[end - 1].line > rows[end - 2].line + 1 or len(cells) < len(
            rows[end - 2].cells
        )
        is_prose = ":" in cells[0] or cells[0][:1] in ("*", "†") or len(cells[0].split()) > 3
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
    filled = [i for i in range(len(top)) if full[i]] or [len(top) - 1]
    settled = next((i for i in filled if full[i + 1]), filled[-1])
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
    while len(wordy) > 1 and not counts[wordy[0]]:
        last = top[wordy[-1]]
        if not counts[wordy[-1]] and not (last[0] and all(map(NON_VALUE.match, named(last)))):
            break
        wordy.pop()  # this is no line of units, but data with faults in it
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
    if not wordy and reading.header is not False and len(top) > start + 2:
        down = [cells[0] for cells in top[start + 1 :]]
        lengths = {*map(len, top[start + 1 :])}
        if lengths == {len(top[start]) + 1} and (counts_from(1, down) or _is_text(down)):
            return top[start], rows[start + 1 :]  # R's, of numbers
    if left_out := start - bool(wordy):
        notes.append(f"{left_out} line(s) above the numbers left out (dataset.skip)")
    return None if header is None else top[header], rows[start:]


def _is_caption(cells: list[str], width: int, following: list[list[str]]) -> bool:
    """A title, or a detail such as "Exported:", above a table whose header is not of words."""
    first = next(cell for cell in cells if cell)
    used = sum(map(bool, cells))
    if kind_of(first) is not Kind.WORD:
        return False
    if first.endswith(":") or len(cells) < width - 1:
        return True
    is_labelled = all(kind_of(other[0]) is Kind.WORD and any(other[1:]) for other in following)
    return used == 1 and width > 1 and (len(cells) < width or not is_labelled or " " in first)


def _rectangle(names: list[str] | None, body: list[Row]) -> tuple[list[str] | None, list[int], int]:
    """Check that no line is cut short or overlong.

    Return the names and the places of the columns that are not blank, and the cells in a line.
    """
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
    return names and [names[j] for j in kept], kept, usual


def _is_headed(body: list[Row]) -> bool:
    """Whether a first line of numbers names the columns."""
    if len(body) < 2:
        return False
    first, rest = body[0].cells, [cells for _, cells in body[1:DEPTH]]
    if first[0] == "" and len(first) > 1 and all(first[1:]):
        return _is_corner(first[1:], rest)
    columns = list(zip(*rest, strict=True))
    if any(name.lower() in CLASS_NAMES and name not in columns[j] for j, name in enumerate(first)):
        return True
    places = [j for j, cell in enumerate(first) if kind_of(cell) is Kind.NUMBER]
    numbers, below = [first[j] for j in places], [[cells[j] for j in places] for cells in rest]
    if not are_ordered(numbers):
        return False
    values = [cell for cells in below for cell in cells if cell]
    is_named = len(places) < sum(map(bool, first))  # a word stands beside the numbers
    is_counted = counts_from(0, numbers) or (is_named and counts_from(1, numbers))
    is_years = all(map(YEAR.fullmatch, numbers))
    if is_counted and len(values) > 2 and not any(map(str.isdecimal, values)):
        return True  # pandas numbers its columns so, and writes floats with a point
    if is_named and is_years and not any(map(YEAR.fullmatch, values)):
        return True
    is_unusual = 2 * sum(map(are_evenly_spaced, below)) < len(below)
    sizes = [abs(float(cell)) for cell in values if PLAIN.fullmatch(cell)]
    least = min(abs(float(cell.replace(",", "."))) for cell in numbers)
    is_unusual |= least > 10 * max(sizes, default=math.inf)
    is_even = len(numbers) > 2 and is_unusual and are_evenly_spaced(numbers)
    # An ordered line is no sign where it is short enough to be chance, or where most lines are.
    stands_out = len(numbers) > 4 and 2 * sum(map(are_ordered, below)) < len(below)
    is_long = len(rest) > 2 and (is_even or stands_out) and is_axis(numbers)
    if is_long and is_named and not _is_text(columns[0]):
        return True  # a word in the corner of two axes
    if is_years or is_long or (is_even and (is_named or is_counted)) or (is_named and stands_out):
        raise ValueError(
            f"line {body[0].line} may be a header of ordered numbers, such as years, or data. "
            "Give dataset.header=true or dataset.header=false."
        )
    return False


def _is_corner(across: list[str], rest: list[list[str]]) -> bool:
    """An empty corner marks names on both edges, unless it is one gap among others."""
    down = [cells[0] for cells in rest]
    if _is_text(down):
        return True
    if len(rest) == len(across) > 1 and across == down and not rest[0][1]:
        return all(cells[i] for i, cells in enumerate(rest[1:], 2)) or counts_from(0, across)
    is_index = all(map(str.isdecimal, down)) and len({*down}) == len(down)
    is_counted = len(across) > 1 and any(counts_from(start, across) for start in (0, 1))
    has_gaps = any(_count(Kind.GAP, cells) for cells in rest)
    return not _count(Kind.GAP, down) and (
        is_index or is_counted or are_ordered(down) or not has_gaps
    )
