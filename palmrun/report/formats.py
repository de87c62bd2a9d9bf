"""Formats tables as CSV, Markdown and LaTeX, escaping users' text in each."""

import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import pandas as pd

from palmrun.data.tables.csv_writer import encode_csv, escape_formula
from palmrun.report import latex

NUMERIC_CELL = re.compile(r"(?:[-+–\d.,()\[\] ]|(?<=\d)e|inf)*")


class Bold(str):
    """The text of a cell that is set in bold."""


class Power(str):
    """A heading such as "τ = 1e-3", which LaTeX output typesets as a power of ten."""


def format_cell(cell: Any) -> str:
    """Format a cell for display, with about four significant digits for a float."""
    if cell is None or (isinstance(cell, float) and pd.isna(cell)):
        return ""
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return f"{cell:.0f}" if 1e4 <= abs(float(cell)) < 1e6 else f"{cell:z.4g}"
    text = " ".join(str(cell).split())
    return type(cell)(text) if isinstance(cell, Bold | Power) else text


def format_parameter(key: str, value: Any) -> str:
    """Format a config value with the last part of its key, as in "gamma = 1.1"."""
    return f"{key.rpartition('.')[2]} = {format_cell(value) or 'null'}"


def pivot_wide(data: pd.DataFrame, rows: list[str], column: str, value: str) -> pd.DataFrame:
    """Return the mean `value` with a column for each value of `column`."""
    table = data.pivot_table(value, rows, column, sort=False).sort_index(axis=1)
    return table.rename(columns=lambda level: f"{column} {level:g}").reset_index()


def text_table(columns: Mapping[str, Iterable[Any]]) -> pd.DataFrame:
    """Return a table whose cells and headings keep their types, such as `Bold`."""
    table = pd.DataFrame(
        {
            index: pd.Series(list(cells), dtype=object)
            for index, cells in enumerate(columns.values())
        }
    )
    return table.set_axis(pd.Index(list(columns), dtype=object), axis=1)


def format_rows(table: pd.DataFrame) -> list[list[str]]:
    """Return the header and the rows as text."""
    columns = ([format_cell(name), *_format_column(cells)] for name, cells in table.items())
    return [list(row) for row in zip(*columns, strict=True)]


def _format_column(cells: pd.Series) -> list[str]:
    """Format a column. One that was rounded to two decimals shows both in every row."""
    known = cells.dropna()
    if known.dtype.kind == "f" and (known == known.round(2)).all() and (known % 1).any():
        return ["" if pd.isna(cell) else f"{cell:z.2f}" for cell in cells]
    return [format_cell(cell) for cell in cells]


def as_csv(table: pd.DataFrame) -> bytes:
    """Return CSV at full precision, escaping text that a spreadsheet would read as a formula."""
    escaped = table.rename(columns=lambda name: escape_formula(str(name)))
    for index, dtype in enumerate(escaped.dtypes):
        if not pd.api.types.is_numeric_dtype(dtype):
            column = escaped.iloc[:, index]
            cells = [escape_formula(cell) if isinstance(cell, str) else cell for cell in column]
            escaped.isetitem(index, pd.Series(cells, escaped.index, object))
    return encode_csv(escaped.to_csv(index=False, lineterminator="\n"))


def as_markdown(table: pd.DataFrame) -> bytes:
    """Return a Markdown pipe table."""
    lines = (f"| {' | '.join(map(_format_markdown_cell, row))} |" for row in format_rows(table))
    header, *rows = lines
    rule = "|---" * table.shape[1] + "|"
    return "\n".join([header, rule, *rows, ""]).encode(errors="replace")


def _format_markdown_cell(cell: str) -> str:
    text = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", cell)
    text = text.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
    return f"**{text}**" if isinstance(cell, Bold) else text


def as_latex(table: pd.DataFrame) -> bytes:
    """Return a LaTeX tabular that needs no package."""
    cells = format_rows(table)
    header, *rows = (" & ".join(map(_format_latex_cell, row)) + r" \\" for row in cells)
    alignment = ""
    for column in zip(*cells, strict=True):
        is_numeric = all(NUMERIC_CELL.fullmatch(cell) for cell in column[1:])
        alignment += "r" if is_numeric else "l"
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""]).encode()


def _format_latex_cell(cell: str) -> str:
    if isinstance(cell, Power):
        name, _, exponent = cell.partition(" = 1e")
        return f"{latex.escape_text(name)} = $10^{{{exponent}}}$"
    text = latex.escape_text(cell)
    return rf"\textbf{{{text}}}" if isinstance(cell, Bold) else text
