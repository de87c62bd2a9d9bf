"""Tables as CSV, Markdown and LaTeX. In each, users' text stays text."""

import re
from numbers import Integral, Real
from typing import Any

import pandas as pd

from palmrun.data.csv_files import as_text, encoded

LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},  # after a line's \\ they would be its arguments
    **{"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"},
    **{"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"},
    **{"σ": r"$\sigma$", "×": r"$\times$", "≥": r"$\geq$", "−": "$-$"},
}


def shown(cell: Any) -> str:
    """Return a cell as people read it, with four digits or so."""
    if cell is None or (isinstance(cell, float) and pd.isna(cell)):
        return ""
    if isinstance(cell, Real) and not isinstance(cell, Integral):
        return f"{cell:.0f}" if 1e4 <= abs(float(cell)) < 1e6 else f"{cell:z.4g}"
    return " ".join(str(cell).split())


def wide(data: pd.DataFrame, rows: list[str], column: str, value: str) -> pd.DataFrame:
    """Return the mean `value` with a column for each value of `column`."""
    table = data.pivot_table(value, rows, column, sort=False).sort_index(axis=1)
    return table.rename(columns=lambda each: f"{column} {each:g}").reset_index()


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
        return plain.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")

    header, *rows = (f"| {' | '.join(map(escaped, row))} |" for row in rows_of(table))
    return "\n".join([header, "|---" * table.shape[1] + "|", *rows, ""]).encode(errors="replace")


def as_latex(table: pd.DataFrame) -> bytes:
    """Write a tabular that needs no package."""
    header, *rows = (
        " & ".join("".join(LATEX.get(mark, mark) for mark in cell) for cell in row) + r" \\"
        for row in rows_of(table)
    )
    columns = "".join("r" if pd.api.types.is_numeric_dtype(kind) else "l" for kind in table.dtypes)
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline"]
    return "\n".join([*lines, r"\end{tabular}", ""]).encode(errors="replace")
