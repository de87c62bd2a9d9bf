"""Reading Parquet by its schema, through Arrow."""

import functools
import io
import json
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from palmrun import limits
from palmrun.data.detection import Format, match_file_signature
from palmrun.data.images.folders import natural_sort_key
from palmrun.data.reading import Reading
from palmrun.data.tables.bulk import HEAD_LINES, HEAD_SIZE, TAIL_LINES, Bulk, Row
from palmrun.data.tables.text import ColumnTypes, Grid
from palmrun.data.tables.workbooks import format_cell

NOTE_SUFFIXES = ".md", ".txt", ".json"  # of the files that may lie beside a data set's parts


def _import_arrow() -> Any:
    try:
        import pyarrow.dataset
        import pyarrow.parquet
    except ImportError:
        raise ValueError(
            'Parquet needs an optional dependency. Run `pip install ".[parquet]"` in the '
            "palmrun repository."
        ) from None
    return pyarrow


def list_parquet_files(folder: Path) -> list[Path]:
    """Return the parts of a Parquet data set in natural order, or none for any other folder."""
    files = []
    for path in folder.rglob("*"):
        if path.is_file() and not any(
            p.startswith((".", "_")) for p in path.relative_to(folder).parts
        ):
            if match_file_signature(path) is Format.PARQUET:
                files.append(path)
            elif path.suffix.lower() not in NOTE_SUFFIXES:
                return []
    return sorted(files, key=lambda path: natural_sort_key(path.as_posix()))


def read_parquet_grid(content: bytes, reading: Reading, *, split_all: bool = False) -> Grid:
    """Return the header and the rows. Unless `split_all` is set, the middle rows form the bulk."""
    file = _import_arrow().parquet.ParquetFile(io.BytesIO(content))
    _require_memory(file.metadata.num_rows, file.metadata.num_columns)
    return _to_grid(file.read(), set(), reading, split_all)


def read_parquet_folder(
    folder: Path, files: Sequence[Path], reading: Reading, *, split_all: bool = False
) -> Grid:
    """Like `read_parquet_grid`, for the parts of a data set. Its partition keys are labels."""
    arrow = _import_arrow()
    schemas = [arrow.parquet.read_schema(file) for file in files]
    for file, schema in zip(files, schemas, strict=True):
        if set(schema.names) != set(schemas[0].names):
            raise ValueError(f"{file.name} has other columns than {files[0].name}.")
    open_parts = functools.partial(
        arrow.dataset.dataset,
        [file.absolute().as_posix() for file in files],
        partitioning="hive",
        partition_base_dir=folder.absolute().as_posix(),
    )
    # A column may hold integers in one part and floats in another.
    schema = arrow.unify_schemas([open_parts().schema, *schemas], promote_options="permissive")
    parts = open_parts(schema=schema)
    _require_memory(parts.count_rows(), len(parts.schema))
    partition_keys = set(parts.schema.names) - set(schemas[0].names)
    return _to_grid(parts.to_table(), partition_keys, reading, split_all)


def _require_memory(rows: int, columns: int) -> None:
    limits.require_memory_for_floats(3 * rows * columns, f"A {rows}x{columns} table")


def _to_grid(table: Any, label_fields: set[str], reading: Reading, split_all: bool) -> Grid:
    import pandas as pd

    metadata = table.schema.pandas_metadata or {}
    # Arrow restores a category of numbers as plain numbers, so only pandas's record shows it.
    label_fields = label_fields | {
        column.get("field_name", column["name"])
        for column in metadata.get("columns", ())
        if column["pandas_type"] == "categorical"
    }
    is_numeric = [
        _is_numeric(field.type) and field.name not in label_fields
        for field in table.schema
        if field.name not in metadata.get("index_columns", ())
    ]
    if any(level["pandas_type"] == "categorical" for level in metadata.get("column_indexes", ())):
        # Arrow cannot restore such a header, and only its names are needed.
        table = table.replace_schema_metadata(
            {"pandas": json.dumps(metadata | {"column_indexes": []})}
        )
    frame = table.to_pandas()
    names = [
        " ".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in frame.columns
    ]
    index_count = 0
    if frame.index.name or not frame.index.equals(pd.RangeIndex(len(frame))):
        index_count = frame.index.nlevels
        names = [str(name or "") for name in frame.index.names] + names
        frame = frame.reset_index(allow_duplicates=True)
    frame.columns = range(len(names))
    notes = []
    types = None
    if any(is_numeric):
        text = {j for j in range(index_count) if frame[j].dtype.kind not in "iuf"}
        text |= {j for j, numeric in enumerate(is_numeric, index_count) if not numeric}
        types = ColumnTypes(frozenset(text), index_count)
        for j, dtype in frame.dtypes.items():
            # Decimals and booleans with gaps are objects, and nullable columns hold pd.NA.
            is_plain = dtype.kind in "biuf" and not hasattr(dtype, "numpy_dtype")
            if j >= index_count and j not in text and not is_plain:
                frame[j] = frame[j].astype(float)
    elif nested := [field.name for field in table.schema if field.type.num_fields]:
        raise ValueError(
            f"its column {nested[0]!r} holds lists or records. Save a column for each number."
        )
    else:
        notes.append("no column has a numeric type, so its text was parsed")

    start = max(HEAD_LINES, HEAD_SIZE // (8 * len(names)))
    end = len(frame) - TAIL_LINES - (reading.footer or 0)
    rows = [Row(1, names)]
    bulk = None
    if split_all or end <= start or types is None:
        rows += FrameChunk(frame, 0, len(frame)).to_rows()
    else:
        rows += FrameChunk(frame, 0, start).to_rows() + FrameChunk(frame, end, len(frame)).to_rows()
        bulk = Bulk(start + 2, end - start, [FrameChunk(frame, start, end)])
    return Grid(rows, None, notes, has_header=True, bulk=bulk, types=types)


def _is_numeric(kind: Any) -> bool:
    from pyarrow import types

    tests = types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null
    return any(test(kind) for test in tests)


@dataclass(frozen=True)
class FrameChunk:
    """The rows of a data frame from `start` to `end`."""

    frame: Any
    start: int
    end: int

    def to_frame(self, width: int, text_columns: Collection[int], decimal: str) -> Any:
        part = self.frame.iloc[self.start : self.end].copy(deep=False)
        for j in text_columns:
            part[j] = [*map(str, _format_cells(part[j].astype(object)))]
        return part

    def split(self) -> list["FrameChunk"]:
        if self.end - self.start <= HEAD_LINES:
            return []
        middle = (self.start + self.end) // 2
        return [
            FrameChunk(self.frame, self.start, middle),
            FrameChunk(self.frame, middle, self.end),
        ]

    def to_rows(self) -> list[Row]:
        lines = self.frame.iloc[self.start : self.end].astype(object).to_numpy()
        return [Row(line, _format_cells(cells)) for line, cells in enumerate(lines, self.start + 2)]


def _format_cells(values: Any) -> list[str]:
    import pandas as pd

    return ["" if pd.isna(value) is True else format_cell(value) for value in values]
