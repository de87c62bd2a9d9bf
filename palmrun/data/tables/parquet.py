"""From a Parquet file to the rows of a table."""

import io
from collections.abc import Collection, Iterator
from typing import Any

from palmrun.data.reading import Reading
from palmrun.data.tables.bulk import HEAD_LINES, HEAD_SIZE, TAIL_LINES, Bulk
from palmrun.data.tables.text import Grid, Row
from palmrun.data.tables.workbooks import as_cell

PARQUET_MARK = b"PAR1"


def parquet_grid(content: bytes, reading: Reading, *, whole: bool = False) -> Grid:
    """Return the header and the rows. Unless they are wanted `whole`, most stay in the frame."""
    import pandas as pd

    try:
        frame = pd.read_parquet(io.BytesIO(content))
    except ImportError:
        raise ValueError(
            'Parquet needs an extra: run `pip install ".[parquet]"` in the clone.'
        ) from None
    names = [" ".join(map(str, k)) if isinstance(k, tuple) else str(k) for k in frame.columns]
    if frame.index.name or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [str(name or "") for name in frame.index.names] + names
        frame = frame.reset_index(allow_duplicates=True)
    frame.columns = range(len(names))

    def cells(values: Any) -> list[str]:
        return ["" if pd.isna(value) is True else as_cell(value) for value in values]

    def rows(first: int, stop: int) -> list[Row]:
        lines = frame.iloc[first:stop].astype(object).to_numpy()
        return [Row(line, cells(values)) for line, values in enumerate(lines, first + 2)]

    start = max(HEAD_LINES, HEAD_SIZE // (8 * len(names)))
    end = len(frame) - TAIL_LINES - (reading.footer or 0)
    if whole or end <= start:
        return Grid([Row(1, names), *rows(0, len(frame))], None, [], has_header=True)

    def frames(width: int, texts: Collection[int], decimal: str) -> Iterator[Any]:
        middle = frame.iloc[start:end].copy(deep=False)
        for j in texts:
            middle[j] = [*map(str, cells(middle[j].astype(object)))]
        for j in [j for j, kind in middle.dtypes.items() if hasattr(kind, "numpy_dtype")]:
            if j not in texts and middle[j].dtype.kind in "biuf":  # these hold pandas's own NA
                middle[j] = middle[j].astype(float)
        yield middle

    ends = [Row(1, names), *rows(0, start), *rows(end, len(frame))]
    return Grid(ends, None, [], has_header=True, bulk=Bulk(start + 2, end - start, frames))
