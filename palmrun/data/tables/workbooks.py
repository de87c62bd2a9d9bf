"""Reading one sheet of an .xlsx, .xls or .ods workbook as rows of cells."""

import datetime
import io
import re
import zipfile
from typing import Any

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from palmrun import limits
from palmrun.data.detection import Format, match_signature
from palmrun.data.tables.bulk import Row
from palmrun.data.tables.cells import CellKind, StoredNumber, classify_cell
from palmrun.data.tables.text import Grid

BYTES_PER_CELL = 150  # in memory, once read
# A formula cell's reference, attributes and value. A text result has a type, and may be empty.
FORMULA = re.compile(rb'<c r="(\w+)"([^>]*)><f\b(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v>([^<]*)</v>)?')


def read_sheet_grid(content: bytes, key: str | int | None) -> Grid:
    """Read the sheet with the name or 0-based index `key`, or else the only one with a table."""
    if match_signature(content) is Format.ZIP:
        _validate_archive(zipfile.ZipFile(io.BytesIO(content)))
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    candidates = _find_candidate_sheets(book, key)
    sheets = {name: _to_rows(book.get_sheet_by_name(name).to_python(False)) for name in candidates}
    tables = [name for name, rows in sheets.items() if key is not None or _holds_table(rows)]
    if len(tables) > 1:
        raise ValueError(f"choose a sheet with dataset.key=NAME, from: {', '.join(tables)}.")
    non_empty = [name for name in candidates if sheets[name]]
    name = [*tables, *non_empty, *candidates][0]
    notes = [f"sheet '{name}'"] if len(book.sheet_names) > 1 else []
    return Grid(sheets[name], None, notes)


def _find_candidate_sheets(book: CalamineWorkbook, key: str | int | None) -> list[str]:
    """Return the sheet that `key` selects, or else all visible worksheets."""
    if key is None:
        return [
            sheet.name
            for sheet in book.sheets_metadata
            if sheet.typ == SheetTypeEnum.WorkSheet and sheet.visible == SheetVisibleEnum.Visible
        ]
    names = book.sheet_names
    if str(key) in names:
        return [str(key)]
    if isinstance(key, int) and 0 <= key < len(names):
        return [names[key]]
    raise ValueError(f"it has no sheet {key}. Give dataset.key one of: {', '.join(names)}.")


def _validate_archive(archive: zipfile.ZipFile) -> None:
    """Reject a sheet that is too large, or whose formulas have no calculated values."""
    size = sum(member.file_size for member in archive.infolist())
    limits.require_memory(3 * size, "The workbook")
    book = "xl/workbook.xml"
    is_stale = book in archive.namelist() and b'fullCalcOnLoad="1"' in archive.read(book)
    for name in archive.namelist():
        if not re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
            continue
        xml = archive.read(name)
        if cell := _find_uncalculated_formula(xml, is_stale):
            raise ValueError(
                f"the formula in {cell} has never been calculated. Open the workbook "
                "in a spreadsheet program and save it."
            )
        filled_cells = re.findall(rb'<c r="([A-Z]+)(\d+)"[^>/]*>', xml)
        if filled_cells:
            columns = {column for column, _ in filled_cells}
            last_column = max(columns, key=lambda letters: (len(letters), letters))
            width = sum(26**i * (letter - 64) for i, letter in enumerate(reversed(last_column)))
            height = int(filled_cells[-1][1])
            limits.require_memory(BYTES_PER_CELL * width * height, "The sheet")


def _find_uncalculated_formula(xml: bytes, is_stale: bool) -> str | None:
    """Return the reference of a formula cell that has no value.

    XlsxWriter gives every formula the value 0, and marks the workbook as stale.
    """
    cells = FORMULA.findall(xml)
    are_placeholders = is_stale and all(value == b"0" for *_, value in cells)
    for reference, attributes, value in cells:
        has_value = value or b't="str"' in attributes
        if are_placeholders or not has_value:
            return reference.decode()
    return None


def _holds_table(rows: list[Row]) -> bool:
    """Whether a sheet holds a table. A cover sheet has few numbers, and no two in one row."""
    counts = [
        sum(classify_cell(cell) is CellKind.NUMBER for cell in cells) for _, cells in rows[:100]
    ]
    return max(counts, default=0) > 1 or sum(counts) > 4


def _to_rows(values: list[list[Any]]) -> list[Row]:
    rows = (Row(line, [*map(format_cell, cells)]) for line, cells in enumerate(values, 1))
    return [row for row in rows if any(row.cells)]


def format_cell(value: Any) -> str:
    """Convert a typed value to a cell's text."""
    if isinstance(value, int | float):
        is_integer = value % 1 == 0 and abs(value) < 1e15
        return StoredNumber(f"{value:.0f}" if is_integer else repr(value))
    return value.isoformat() if isinstance(value, datetime.date) else str(value).strip()
