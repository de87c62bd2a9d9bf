"""From a text file's bytes to its rows of cells."""

import codecs
import collections
import csv
import io
import re
from typing import NamedTuple

from palmrun import limits
from palmrun.data.reading import Reading
from palmrun.data.tables.bulk import Bulk, middle_of, text_bulk
from palmrun.data.tables.cells import Kind, kind_of

SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = ["cp1251", "cp932", "cp949", "cp950", "gb18030"]
# One letter, or two inside a word as in "größe". 0x81 to 0x83 open Japanese kana instead.
ACCENTS = re.compile(
    rb"(?:(?<![\x80-\xff])[\x80\x84-\xff]|(?<=[a-z])[\xc0-\xff]{2})(?![\x80-\xff])"
)
CYRILLIC_WORD = re.compile(rb"[\xc0-\xff][\xe0-\xff]{3,}")  # small letters after the first
COMMENT = re.compile(r"^(?:[#%](?: .*)?|```.*)$", re.MULTILINE)
QUOTED_NUMBERS = re.compile(r'"[\d.]+"(?:[,;\t ]"[\d.]+")+\n[^"\n]+\n')
SAMPLE_SIZE, SAMPLE_ROWS = 1_000_000, 100
CELL_COST = 25  # bytes of memory for each character that is split into cells


class Row(NamedTuple):
    line: int
    cells: list[str]


class Grid(NamedTuple):
    """The rows that are not blank, and notes on any guess that was made."""

    rows: list[Row]
    separator: str | None
    notes: list[str]

    has_header: bool = False
    """Whether the first line is known to hold names, as when R has put it alone in quotes."""

    bulk: Bulk | None = None
    """The middle of a long table, which is not among the `rows`."""


def text_grid(content: bytes, reading: Reading, *, whole: bool = False) -> Grid:
    """Decode, and split both ends or the `whole`. Comments and a `sep=` line are left out."""
    text, notes = _decoded(content, reading.encoding)
    del content  # its memory is needed for the numbers
    text = text.replace("\0", "").lstrip("\ufeff")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    separator: str | None = reading.separator
    if told := re.match(r'"?sep=([\t;|, ])"?$', text, re.IGNORECASE | re.MULTILINE):
        named = {mark: name for name, mark in SEPARATORS.items()}
        text, separator = text[told.end() :], separator or named[told[1]]
    start, end = (
        [len(text)] * 2 if whole else middle_of(text, reading.skip or 0, reading.footer or 0)
    )
    limits.require_memory(CELL_COST * (len(text) - end + start), "Reading so large a table")
    sample = COMMENT.sub("", head := text[: min(start, SAMPLE_SIZE)])
    if sample != head and len(re.findall(r"(?m)^# name: ", text)) > 1:
        raise ValueError("it is Octave's text format, with several variables. Save it with -v7.")
    if not separator and re.fullmatch(r"[^\d,\n]+\n(?:-?\d+,\d+\n?)+", sample):
        raise ValueError(
            "it has one name, above what may be two columns or decimal commas. Give "
            "dataset.separator=comma for two columns, or dataset.separator=semicolon for one."
        )
    separator = separator or next((name for name in SEPARATORS if _fits(sample, name)), "comma")
    rows, bulk = _split(text[:start], separator), None
    if start < end:
        bulk = text_bulk(text, start, end, SEPARATORS[separator], reading.missing_words)
        above = bulk.line + bulk.length - 1
        rows += [Row(above + line, cells) for line, cells in _split(text[end:], separator)]
    kept = _without_comments(rows, separator) if reading.skip is None else rows
    if len(kept) < len(rows):
        notes.append(f"{len(rows) - len(kept)} comment line(s) left out")
    return Grid(kept, separator, notes, bool(QUOTED_NUMBERS.match(sample)), bulk)


def _without_comments(rows: list[Row], separator: str) -> list[Row]:
    """A line such as "% growth,3,4" is no comment if it is as wide as the table."""
    widths = collections.Counter(len(cells) for _, cells in rows if not COMMENT.match(cells[0]))
    usual = widths.most_common(1)[0][0] if widths and separator != "space" else 1
    return [row for row in rows if not COMMENT.match(row.cells[0]) or len(row.cells) == usual > 1]


def _decoded(content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    head = content[:2000]
    encoding = encoding or next(
        (v for k, v in BYTE_ORDER_MARKS.items() if head.startswith(k)), None
    )
    if not encoding and 3 * head.count(0) > len(head) and not re.search(rb"\0\0\0", head):
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    if encoding:
        return content.decode(encoding), []
    if 20 * len(re.findall(rb"[\0-\x08\x0e-\x19]", head)) > len(head) + 20:
        raise ValueError("it is not text, nor in any of the formats that docs/data.md lists.")
    try:
        return content.decode(), []
    except UnicodeDecodeError:
        encoding = _code_page(content)  # only names depend on it: every code page has ASCII digits
        return content.decode(encoding, "replace"), [
            f"names guessed to be in {encoding} (dataset.encoding)"
        ]


def _code_page(content: bytes) -> str:
    """Accents stand among ASCII letters. Other scripts come in runs, and a library tells."""
    sample = content[:SAMPLE_SIZE]
    as_utf8 = re.sub(r"[\0-\x7f]+", "", sample.decode(errors="replace"))
    if 3 * as_utf8.count("\ufffd") < len(as_utf8):
        return "utf-8"  # but for a stray byte
    runs = re.findall(rb"[\x80-\xff]+", sample)
    if 2 * len(ACCENTS.findall(sample)) > len(runs):
        return "cp1252"
    if 2 * sum(bool(CYRILLIC_WORD.fullmatch(run)) for run in runs) > len(runs):
        return "cp1251"
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[@-~]*[\x80-\xff][@-\xff]*", sample))
    best = from_bytes(words * 8, cp_isolation=CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def _fits(sample: str, separator: str) -> bool:
    """Whether most lines, past any title, split into several cells with a number among them."""
    rows = _split(sample, separator, SAMPLE_ROWS)
    rows = rows[len(rows) // 2 :]
    several = [cells for _, cells in rows if len(cells) > 1]
    is_used = any(sum(map(bool, cells)) > 1 for cells in several)
    has_number = any(kind_of(cell) is Kind.NUMBER for cells in several for cell in cells)
    words = (cell for cells in several for cell in cells[1:-1] if kind_of(cell) is Kind.WORD)
    if separator == "comma" and any(re.fullmatch(r"\d+ +-?\d+", cell) for cell in words):
        return False  # as in "1,5 2,5"
    return 2 * len(several) >= len(rows) and is_used and has_number


def _split(text: str, separator: str, most: int | None = None) -> list[Row]:
    if separator == "space":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    csv.field_size_limit(2**31 - 1)  # under a wrong separator, a cell is a whole line
    reader = csv.reader(io.StringIO(text), delimiter=SEPARATORS[separator], skipinitialspace=True)
    rows = []
    for cells in reader:
        if any(stripped := [cell.strip() for cell in cells]):
            rows.append(Row(reader.line_num, stripped))
        if len(rows) == most:
            break
    return rows
