"""Reading a Parquet file as rows of cells."""

import io
from collections.abc import Collection, Iterator
from typing import Any

from palmrun.data.reading import Reading
from palmrun.data.tables.bulk import HEAD_LINES, HEAD_SIZE, TAIL_LINES, Bulk
from palmrun.data.tables.text import Grid, Row
from palmrun.data.tables.workbooks import format_cell


def read_parquet_grid(content: bytes, reading: Reading, *, split_all: bool = False) -> Grid:
    """Return the header and the rows. Unless `split_all` is set, the middle rows form the bulk."""
    import pandas as pd

    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise ValueError(
            'Parquet needs an optional dependency. Run `pip install ".[parquet]"` in the '
            "palmrun repository."
        ) from None
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    if frame.index.name or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [str(name or "") for name in frame.index.names] + names
        frame = frame.reset_index(allow_duplicates=True)
    frame.columns = range(len(names))

    def format_cells(values: Any) -> list[str]:
        return ["" if pd.isna(value) is True else format_cell(value) for value in values]

    def read_rows(first: int, stop: int) -> list[Row]:
        lines = frame.iloc[first:stop].astype(object).to_numpy()
        return [Row(line, format_cells(values)) for line, values in enumerate(lines, first + 2)]

    start = max(HEAD_LINES, HEAD_SIZE // (8 * len(names)))
    end = len(frame) - TAIL_LINES - (reading.footer or 0)
    if split_all or end <= start:
        return Grid([Row(1, names), *read_rows(0, len(frame))], None, [], has_header=True)

    def read_frames(width: int, text_columns: Collection[int], decimal: str) -> Iterator[Any]:
        middle = frame.iloc[start:end].copy(deep=False)
        for j in text_columns:
            middle[j] = [*map(str, format_cells(middle[j].astype(object)))]
        for j, dtype in middle.dtypes.items():
            is_nullable = hasattr(dtype, "numpy_dtype")  # such a column holds pd.NA, not NaN
            if is_nullable and j not in text_columns and dtype.kind in "biuf":
                middle[j] = middle[j].astype(float)
        yield middle

    ends = [Row(1, names), *read_rows(0, start), *read_rows(end, len(frame))]
    return Grid(ends, None, [], has_header=True, bulk=Bulk(start + 2, end - start, read_frames))
