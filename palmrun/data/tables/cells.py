"""What one cell of a table holds, however its numbers are written."""

import enum
import functools
import math
import re
import unicodedata
from collections.abc import Iterable

MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "#nv", "missing"}
MISSING |= {"?", "-", "--", "–", "—", ".", "..", "#div/0!", "#value!", "#num!", "#ref!", "#name?"}
TRUTHS = dict.fromkeys(("true", "wahr", "vrai"), 1.0) | dict.fromkeys(
    ("false", "falsch", "faux"), 0.0
)
PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
MARKS = {"point": (".", ","), "comma": (",", ".")}  # the decimal one, and that of thousands


class Stored(str):
    """A spreadsheet's own number, which is in no notation of the user's."""


class Kind(enum.Enum):
    NUMBER = enum.auto()
    GAP = enum.auto()
    WORD = enum.auto()


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    point, thousands = re.escape(decimal), f"[{group} '’]"
    whole = rf"\d+|[1-9]\d{{0,2}}(?:{thousands}\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:{point}\d+)?|{point}\d+)(?:e[+-]?\d+)?", re.I | re.A)


PATTERNS = {name: _pattern(*marks) for name, marks in MARKS.items()}


def value_of(cell: str, decimal: str) -> float | None:
    """Return the cell's number, NaN for a gap, or None if it is neither in this notation."""
    if (decimal == "point" or isinstance(cell, Stored)) and PLAIN.fullmatch(cell):
        return float(cell)
    return _written(cell, decimal)


@functools.lru_cache(maxsize=4096)
def _written(cell: str, decimal: str) -> float | None:
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").lower()
    if text in MISSING or text in TRUTHS:
        return TRUTHS.get(text, math.nan)
    if text.lstrip("+-") in ("inf", "infinity") and PLAIN.fullmatch(text):
        return float(text)
    if text.startswith("(") and text.endswith(")") and re.search(r"[.,$€£¥]", text):
        text = f"-{text[1:-1]}"  # as accountants write it; a bare (1) is more likely a footnote
    divisor = 100 if text.endswith("%") else 1
    text = re.sub(r"^([+-]?)[$€£¥₹] ?| ?[$€£¥₹%]$", r"\1", text)
    if not PATTERNS[decimal].fullmatch(text):
        return None
    mark, group = MARKS[decimal]
    return float(re.sub(f"[{group} '’]", "", text).replace(mark, ".")) / divisor


@functools.lru_cache(maxsize=1 << 16)
def kind_of(cell: str) -> Kind:
    if PLAIN.fullmatch(cell):
        return Kind.NUMBER
    if cell.lower() in MISSING:
        return Kind.GAP
    return Kind.WORD if all(_written(cell, name) is None for name in MARKS) else Kind.NUMBER


def decimal_mark(cells: Iterable[tuple[int, str]], separator: str | None) -> str:
    """Tell whether 1.234 and 1,234 are about one or about a thousand, from (column, cell) pairs."""
    votes = dict.fromkeys(MARKS, 0)
    unclear = list[tuple[int, str]]()
    largest = dict[int, float]()
    for column, cell in cells:
        if isinstance(cell, Stored):
            continue
        if "." not in cell and "," not in cell:
            if cell.isdecimal():
                largest[column] = max(largest.get(column, 0), float(cell))
            continue
        fitting = [name for name in MARKS if value_of(cell, name) is not None]
        if len(fitting) == 1:
            votes[fitting[0]] += 1
            if votes[fitting[0]] > 100:
                break
        elif fitting:
            unclear.append((column, cell))
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if not unclear or separator == "comma":
        return "point"
    marks = {"comma" if "," in cell else "point" for _, cell in unclear}
    wholes = [largest[column] for column, _ in unclear if column in largest]
    is_ungrouped = max(wholes, default=0) >= 1000  # so in that column the mark groups nothing
    is_usual = marks == {"comma" if separator == "semicolon" else "point"}
    if len(marks) == 1 and (is_ungrouped or (is_usual and (not wholes or len(unclear) < 3))):
        return marks.pop()
    raise ValueError(
        f"{unclear[0][1]!r} may have decimals or thousands, and no other cell tells. "
        "Give dataset.decimal=point or dataset.decimal=comma."
    )
