"""Parsing one cell of a table, in any of the supported number formats."""

import enum
import functools
import math
import re
import unicodedata
from collections.abc import Iterable

MISSING_WORDS = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "#nv", "missing"}
MISSING_WORDS |= {
    "?",
    "-",
    "--",
    "–",
    "—",
    ".",
    "..",
    "#div/0!",
    "#value!",
    "#num!",
    "#ref!",
    "#name?",
}
BOOLEANS = {"true": 1.0, "wahr": 1.0, "vrai": 1.0, "false": 0.0, "falsch": 0.0, "faux": 0.0}
PLAIN_NUMBER = re.compile(
    r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII
)
NUMBER_MARKS = {"point": (".", ","), "comma": (",", ".")}  # decimal, thousands
MAX_VOTES = 100  # unambiguous cells after which the decimal mark is decided


class StoredNumber(str):
    """A number that the file stores as a number, so that the decimal mark does not apply."""


class CellKind(enum.Enum):
    """What a cell contains."""

    NUMBER = enum.auto()
    MISSING = enum.auto()
    TEXT = enum.auto()


def _compile_number_pattern(decimal: str, group: str) -> re.Pattern[str]:
    point = re.escape(decimal)
    thousands = f"[{group} '’]"
    in_threes = rf"[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+"  # 1,234,567
    in_lakhs = rf"[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"  # 12,34,567
    mantissa = rf"(?:\d+|{in_threes}|{in_lakhs})(?:{point}\d+)?|{point}\d+"
    return re.compile(rf"[+-]?(?:{mantissa})(?:e[+-]?\d+)?", re.IGNORECASE | re.ASCII)


NUMBER_PATTERNS = {name: _compile_number_pattern(*marks) for name, marks in NUMBER_MARKS.items()}


def parse_cell(cell: str, decimal: str) -> float | None:
    """Return the cell's number, NaN if it is missing, or None if it is not a valid number."""
    if (decimal == "point" or isinstance(cell, StoredNumber)) and PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    return _parse_formatted(cell, decimal)


@functools.lru_cache(maxsize=4096)
def _parse_formatted(cell: str, decimal: str) -> float | None:
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").lower()
    if text in BOOLEANS:
        return BOOLEANS[text]
    if text in MISSING_WORDS:
        return math.nan
    if text.lstrip("+-") in ("inf", "infinity") and PLAIN_NUMBER.fullmatch(text):
        return float(text)
    if text.startswith("(") and text.endswith(")") and re.search(r"[.,$€£¥]", text):
        text = f"-{text[1:-1]}"  # accounting notation; a bare (1) is more likely a footnote
    divisor = 100 if text.endswith("%") else 1
    text = re.sub(r"^([+-]?)[$€£¥₹] ?| ?[$€£¥₹%]$", r"\1", text)
    if not NUMBER_PATTERNS[decimal].fullmatch(text):
        return None
    mark, group = NUMBER_MARKS[decimal]
    return float(re.sub(f"[{group} '’]", "", text).replace(mark, ".")) / divisor


@functools.lru_cache(maxsize=1 << 16)
def classify_cell(cell: str) -> CellKind:
    """Classify a cell. It is a number if it is one with either decimal mark."""
    if PLAIN_NUMBER.fullmatch(cell):
        return CellKind.NUMBER
    if cell.lower() in MISSING_WORDS:
        return CellKind.MISSING
    if all(_parse_formatted(cell, decimal) is None for decimal in NUMBER_MARKS):
        return CellKind.TEXT
    return CellKind.NUMBER


def infer_decimal_mark(cells: Iterable[tuple[int, str]], separator: str | None) -> str:
    """Return "point" or "comma", from (column, cell) pairs.

    Raises ValueError if cells such as 1.234 could be either about one or about a thousand.
    """
    votes = dict.fromkeys(NUMBER_MARKS, 0)
    ambiguous: list[tuple[int, str]] = []
    largest_integer: dict[int, float] = {}
    for column, cell in cells:
        if isinstance(cell, StoredNumber):
            continue
        if "." not in cell and "," not in cell:
            if cell.isdecimal():
                largest_integer[column] = max(largest_integer.get(column, 0), float(cell))
            continue
        valid_marks = [decimal for decimal in NUMBER_MARKS if parse_cell(cell, decimal) is not None]
        if len(valid_marks) == 1:
            votes[valid_marks[0]] += 1
            if votes[valid_marks[0]] > MAX_VOTES:
                break
        elif valid_marks:
            ambiguous.append((column, cell))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if not ambiguous or separator == "comma":
        return "point"
    marks = {"comma" if "," in cell else "point" for _, cell in ambiguous}
    integers = [largest_integer[column] for column, _ in ambiguous if column in largest_integer]
    is_ungrouped = max(integers, default=0) >= 1000  # so that column has no thousands separator
    is_conventional = marks == {"comma" if separator == "semicolon" else "point"}
    mixes_with_integers = bool(integers) and len(ambiguous) >= 3
    if len(marks) == 1 and (is_ungrouped or (is_conventional and not mixes_with_integers)):
        return marks.pop()
    raise ValueError(
        f"{ambiguous[0][1]!r} could have a decimal mark or a thousands separator, and no other "
        "cell shows which. Give dataset.decimal=point or dataset.decimal=comma."
    )
