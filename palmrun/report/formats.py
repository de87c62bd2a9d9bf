"""Tables as CSV, Markdown and LaTeX. In each, users' text stays text."""

import re
from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

import pandas as pd

from palmrun.data.tables.csv_writer import as_text, encoded
from palmrun.report import latex

NUMERIC = re.compile(r"(?:[-+–\d.,()\[\] ]|(?<=\d)e|inf)*")


class Bold(str):
    """The text of a cell that is set in bold."""


class Power(str):
    """A heading such as "τ = 1e-3", whose power of ten LaTeX sets as one."""


def shown(cell: Any) -> str:
    """Return a cell as people read it, with four digits or so."""
    if cell is None or (isinstance(cell, float) and pd.isna(cell)):
        return ""
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return f"{cell:.0f}" if 1e4 <= abs(float(cell)) < 1e6 else f"{cell:z.4g}"
    text = " ".join(str(cell).split())
    return type(cell)(text) if isinstance(cell, Bold | Power) else text


def wide(data: pd.DataFrame, rows: list[str], column: str, value: str) -> pd.DataFrame:
    """Return the mean `value` with a column for each value of `column`."""
    table = data.pivot_table(value, rows, column, sort=False).sort_index(axis=1)
    return table.rename(columns=lambda each: f"{column} {each:g}").reset_index()


def of_text(columns: Mapping[str, Iterable[Any]]) -> pd.DataFrame:
    """Return a table whose cells and headings keep their types, such as `Bold`."""
    table = pd.DataFrame(
        {k: pd.Series(list(v), dtype=object) for k, v in enumerate(columns.values())}
    )
    return table.set_axis(pd.Index(list(columns), dtype=object), axis=1)


def rows_of(table: pd.DataFrame) -> list[list[str]]:
    """Return the header and the rows as text."""
    columns = ([shown(name), *_shown_alike(cells)] for name, cells in table.items())
    return [list(row) for row in zip(*columns, strict=True)]


def _shown_alike(cells: pd.Series) -> list[str]:
    """A column that was rounded to two decimals keeps both in every row."""
    known = cells.dropna()
    if known.dtype.kind == "f" and (known == known.round(2)).all() and (known % 1).any():
        return ["" if pd.isna(cell) else f"{cell:z.2f}" for cell in cells]
    return [shown(cell) for cell in cells]


def as_csv(table: pd.DataFrame) -> bytes:
    """Write every digit, and nothing that a spreadsheet would take for a formula."""
    safe = table.rename(columns=lambda name: as_text(str(name)))
    for place, kind in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            cells = [
                as_text(cell) if isinstance(cell, str) else cell for cell in safe.iloc[:, place]
            ]
            safe.isetitem(place, pd.Series(cells, safe.index, object))
    return encoded(safe.to_csv(index=False, lineterminator="\n"))


def as_markdown(table: pd.DataFrame) -> bytes:
    def escaped(cell: str) -> str:
        plain = re.sub(r"[\\`*_\[\]|~$]", r"\\\g<0>", cell)
        plain = plain.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
        return f"**{plain}**" if isinstance(cell, Bold) else plain

    header, *rows = (f"| {' | '.join(map(escaped, row))} |" for row in rows_of(table))
    return "\n".join([header, "|---" * table.shape[1] + "|", *rows, ""]).encode(errors="replace")


def as_latex(table: pd.DataFrame) -> bytes:
    """Write a tabular that needs no package."""
    cells = rows_of(table)
    header, *rows = (" & ".join(map(_latex_cell, row)) + r" \\" for row in cells)
    are_numbers = (
        all(NUMERIC.fullmatch(cell) for cell in column[1:]) for column in zip(*cells, strict=True)
    )
    columns = "".join("r" if is_numeric else "l" for is_numeric in are_numbers)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""]).encode()


def _latex_cell(cell: str) -> str:
    if isinstance(cell, Power):
        name, _, exponent = cell.partition(" = 1e")
        return f"{latex.escaped(name)} = $10^{{{exponent}}}$"
    return rf"\textbf{{{latex.escaped(cell)}}}" if isinstance(cell, Bold) else latex.escaped(cell)
