"""From a workbook's bytes to the rows of one sheet."""

import datetime
import io
import re
import zipfile
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from palmrun import limits
from palmrun.data.tables.cells import Kind, Stored, kind_of
from palmrun.data.tables.text import Grid, Row

OLD_EXCEL = b"\xd0\xcf\x11\xe0"
CELL_SIZE = 150  # bytes, once read
# A formula's cell: its place, its attributes and its value. Text has a type, and may be empty.
FORMULA = re.compile(rb'<c r="(\w+)"([^>]*)><f\b(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v>([^<]*)</v>)?')


def is_workbook(content: bytes) -> bool:
    """Whether a file is an .xlsx, .xls or .ods workbook."""
    if not content.startswith(b"PK\3\4"):
        return content.startswith(OLD_EXCEL)
    try:
        names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except zipfile.BadZipFile:
        return False
    return "[Content_Types].xml" in names or "content.xml" in names


def sheet_grid(content: bytes, key: str | int | None) -> Grid:
    """Read the sheet that `key` names or numbers from 0, or else the only one with a table."""
    if not content.startswith(OLD_EXCEL):
        _inspect(zipfile.ZipFile(io.BytesIO(content)))
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = book.sheet_names
    if key is not None:
        if str(key) not in names and not (isinstance(key, int) and 0 <= key < len(names)):
            raise ValueError(f"it has no sheet {key}. Give dataset.key one of: {', '.join(names)}.")
        chosen = [str(key) if str(key) in names else names[int(key)]]
    else:
        shown = (SheetTypeEnum.WorkSheet, SheetVisibleEnum.Visible)
        chosen = [each.name for each in book.sheets_metadata if (each.typ, each.visible) == shown]
    sheets = {name: _rows(book.get_sheet_by_name(name).to_python(False)) for name in chosen}
    tables = [name for name, rows in sheets.items() if key is not None or _holds_table(rows)]
    if len(tables) > 1:
        raise ValueError(f"choose a sheet with dataset.key=NAME, from: {', '.join(tables)}.")
    name = (tables or [name for name in chosen if sheets[name]] or chosen)[0]
    return Grid(sheets[name], None, [f"sheet '{name}'"] * (len(names) > 1))


def _inspect(archive: zipfile.ZipFile) -> None:
    """Refuse a sheet that is too large, or whose formulas would be read as gaps."""
    limits.require_memory(3 * sum(each.file_size for each in archive.infolist()), "The workbook")
    book = "xl/workbook.xml"
    is_stale = book in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read(book)
    for name in archive.namelist():
        if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            continue
        xml = archive.read(name)
        if cell := _uncalculated(xml, is_stale):
            raise ValueError(
                f"the formula in {cell} has never been calculated. Open the workbook "
                "in a spreadsheet program and save it."
            )
        places = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', xml)  # the cells that are not blank
        if places:
            letters = max({column for column, _ in places}, key=lambda each: (len(each), each))
            width = sum(26**i * (letter - 64) for i, letter in enumerate(reversed(letters)))
            limits.require_memory(CELL_SIZE * width * int(places[-1][1]), "The sheet")


def _uncalculated(xml: bytes, is_stale: bool) -> str | None:
    """Return a formula with no value. XlsxWriter gives each a 0, and marks the workbook stale."""
    cells = FORMULA.findall(xml)
    are_all_zero = is_stale and all(value == b"0" for *_, value in cells)
    empty = (c for c, kind, value in cells if are_all_zero or not (value or b't="str"' in kind))
    return next(empty, b"").decode() or None


def _holds_table(rows: list[Row]) -> bool:
    """A cover sheet has a number or two at most, and no two in a row."""
    counts = [sum(kind_of(cell) is Kind.NUMBER for cell in cells) for _, cells in rows[:100]]
    return max(counts, default=0) > 1 or sum(counts) > 4


def _rows(values: list[list[Any]]) -> list[Row]:
    rows = (Row(line, [*map(as_cell, cells)]) for line, cells in enumerate(values, 1))
    return [row for row in rows if any(row.cells)]


def as_cell(value: Any) -> str:
    """Return a typed value as a table's cell."""
    if isinstance(value, int | float):
        return Stored(f"{value:.0f}" if value % 1 == 0 and abs(value) < 1e15 else repr(value))
    return value.isoformat() if isinstance(value, datetime.date) else str(value).strip()
