"""Parsing a grid of cells into a matrix with row and column labels."""

import dataclasses
import unicodedata

from palmrun.data.labels import Labels, are_distinct, format_names, join_label_columns
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables import metadata
from palmrun.data.tables.body import read_body
from palmrun.data.tables.bulk import Row
from palmrun.data.tables.cells import CellKind
from palmrun.data.tables.headers import CLASS_COLUMN_NAMES
from palmrun.data.tables.layout import Layout, find_layout
from palmrun.data.tables.long_tables import parse_long_table, reject_if_long
from palmrun.data.tables.patterns import count_cells
from palmrun.data.tables.repeated_axes import drop_repeated_axes
from palmrun.data.tables.text import Grid
from palmrun.data.tables.totals import drop_summaries, drop_total_lines


@dataclasses.dataclass
class ColumnRoles:
    """The indices of the columns that are not measurements. A column may have several roles."""

    dropped: list[int]
    """Matched by `dataset.drop`."""

    text: list[int]

    index: list[int]
    """The first column if it is a row index or a coordinate axis, or a typed file's index."""

    unnamed: list[int] = dataclasses.field(default_factory=list)
    """With no name in the header, such as a second index or a remark."""

    metadata: list[int] = dataclasses.field(default_factory=list)
    """Numeric, but named like metadata."""

    @property
    def label_like(self) -> set[int]:
        return {*self.text, *self.index, *self.unnamed}


def parse_table(grid: Grid, reading: Reading, *, of_samples: bool = False) -> Matrix:
    """Parse a table in wide or long format. With `of_samples`, the row labels are the classes.

    Raises ValueError, with the line or column, for anything that is ambiguous.
    """
    if reading.header is None and grid.has_header:
        reading = reading.model_copy(update={"header": True})
    if reading.missing_words:
        grid = _replace_missing_words(grid, reading.missing_words)
    layout = find_layout(grid, reading)
    notes = [*grid.notes, *layout.notes]
    roles = _find_column_roles(layout, reading, notes)

    if reading.long is not False and not of_samples:
        table = _try_long_format(grid, layout, reading, roles)
        if table is not None:
            return dataclasses.replace(table, notes=(*notes, *table.notes))

    drops_totals = reading.footer is None and not of_samples
    if drops_totals:
        drop_total_lines(layout, notes)
    if reading.labels is not False and not layout.types:
        roles.unnamed = _find_unnamed_columns(layout)
    if reading.drop != () and not of_samples:
        _detect_axis_and_metadata(layout, reading, roles, notes)
    if of_samples:
        label_columns = _find_class_column(layout, roles.text, reading.key)
        for j in label_columns:
            notes.append(f"classes from column {layout.names[j] if layout.names else j + 1!r}")
    else:
        label_columns = _find_label_columns(layout, reading, roles)
    if reading.long is None and not of_samples:
        numeric = [j for j in range(layout.width) if j not in {*roles.label_like, *roles.dropped}]
        reject_if_long(layout, [j for j in roles.text if j not in roles.dropped], numeric)
    table = _parse_wide_table(grid, layout, reading, roles, label_columns, notes)
    if reading.drop is None and not of_samples:
        is_unnamed = layout.names is not None and not layout.names[0]
        table = drop_repeated_axes(table, has_unnamed_index=is_unnamed and label_columns == [0])
    return drop_summaries(table, layout) if drops_totals else table


def _replace_missing_words(grid: Grid, words: set[str]) -> Grid:
    rows = [
        Row(line, ["NA" if cell in words else cell for cell in cells]) for line, cells in grid.rows
    ]
    return grid._replace(rows=rows)


def _find_column_roles(layout: Layout, reading: Reading, notes: list[str]) -> ColumnRoles:
    """Find the dropped, text and index columns, which matter in both wide and long format."""
    names = layout.names
    columns = range(layout.width)
    dropped = [j for j in columns if names and reading.matches_drop(names[j])]
    if names and dropped:
        notes.append(
            f"dropped the column(s) {format_names([names[j] for j in dropped])} (dataset.drop)"
        )
    text = [] if reading.labels is False else [j for j in columns if layout.is_text(j)]
    if layout.types:
        index = [] if reading.labels is False else list(range(layout.types.index_count))
        text = sorted(layout.types.text)
        if index:
            # Several levels can be the coordinates of a long table, whatever their types.
            return ColumnRoles(dropped, sorted({*text, *index}) if len(index) > 1 else text, index)
    has_index = metadata.has_index(layout) if reading.labels is None else reading.labels
    return ColumnRoles(dropped, text, [0] if has_index else [])


def _try_long_format(
    grid: Grid, layout: Layout, reading: Reading, roles: ColumnRoles
) -> Matrix | None:
    names = layout.names
    row_numbers = [
        j for j in roles.index if names and not names[j] and are_distinct(layout.column(j))
    ]
    table = parse_long_table(grid, layout, reading, roles.text, roles.dropped + row_numbers)
    if table is None or not names:
        return table
    return dataclasses.replace(table, dropped_names=tuple(names[j] for j in roles.dropped))


def _find_unnamed_columns(layout: Layout) -> list[int]:
    """Return the columns after the first that have no name, if they are a minority."""
    unnamed = [j for j in range(1, layout.width) if layout.names and not layout.names[j]]
    return unnamed if 2 * len(unnamed) < layout.width - 1 else []


def _detect_axis_and_metadata(
    layout: Layout, reading: Reading, roles: ColumnRoles, notes: list[str]
) -> None:
    """Add a coordinate axis and metadata columns to `roles`, with a note for each."""
    if reading.labels is None and not roles.index and metadata.has_axis(layout):
        roles.index = [0]
        notes.append("its first column is an axis, and was used as row labels (dataset.labels)")
    if not layout.names:
        return
    roles.metadata = metadata.find_metadata_columns(
        layout.names, roles.label_like | set(roles.dropped), reject_ambiguous=reading.drop is None
    )
    if roles.metadata:
        names = format_names([layout.names[j] for j in roles.metadata], 8)
        notes.append(f"dropped the metadata column(s) {names} (dataset.drop=[] keeps them)")


def _find_label_columns(layout: Layout, reading: Reading, roles: ColumnRoles) -> list[int]:
    """Return the columns that can supply row labels, best first."""
    has_named_index = layout.types and layout.types.index_count and layout.names and layout.names[0]
    has_distinct_text = roles.text and are_distinct(layout.column(roles.text[0]))
    if reading.labels is None and has_distinct_text and not has_named_index:
        candidates = roles.text + roles.index
    else:
        candidates = roles.index + roles.text
    columns = [j for j in dict.fromkeys(candidates) if j not in roles.dropped]
    return columns if columns else roles.metadata[:3]


def _find_class_column(layout: Layout, text_columns: list[int], key: str | int | None) -> list[int]:
    """Return a list of the column of classes, which is empty if there is none.

    `key` is its name or its 1-based index. The default is a column with a name such as "label", or
    else a text column with repeated values.
    """
    names = [name.lower() for name in layout.names or ()]
    if key is None:
        candidates = [j for j, name in enumerate(names) if name in CLASS_COLUMN_NAMES]
        if not candidates:
            candidates = [j for j in text_columns if not are_distinct(layout.column(j))]
        if len(candidates) > 1:
            raise ValueError("several columns could hold the classes. Name one with dataset.key.")
        return candidates
    if isinstance(key, int) and 1 <= key <= layout.width:
        return [key - 1]
    if str(key).lower() not in names:
        raise ValueError(f"it has no column {key}. Give dataset.key a name or a number from 1.")
    return [names.index(str(key).lower())]


def _parse_wide_table(
    grid: Grid,
    layout: Layout,
    reading: Reading,
    roles: ColumnRoles,
    label_columns: list[int],
    notes: list[str],
) -> Matrix:
    names = layout.names
    excluded = {*roles.label_like, *roles.metadata, *roles.dropped, *label_columns}
    value_columns = [j for j in range(layout.width) if j not in excluded]
    if not value_columns:
        raise ValueError("it holds no column of numbers. If it should, set dataset.separator.")
    if layout.types and layout.names:
        quoted = [
            j
            for j in label_columns
            if j in layout.types.text and count_cells(CellKind.NUMBER, layout.column(j))
        ]
        if quoted:
            titles = format_names([layout.names[j] for j in quoted])
            notes.append(f"{titles} are labels, since they are not stored as numbers")
    body = read_body(grid, layout, value_columns, label_columns, reading.decimal)

    row_labels = _normalise_unicode(join_label_columns(body.texts)) if label_columns else None
    is_joined = row_labels and row_labels != _normalise_unicode(body.texts[0])
    used = label_columns if is_joined else label_columns[:1]
    unused = sorted(roles.label_like - {*used, *roles.dropped})
    if unused:
        titles = ", ".join(repr(names[j]) if names and names[j] else str(j + 1) for j in unused[:5])
        notes.append(f"dropped {len(unused)} text or index column(s): {titles}")
    column_labels = _normalise_unicode([names[j] for j in value_columns]) if names else None
    return Matrix(
        body.values,
        labels=Labels(row_labels, column_labels),
        notes=(*notes, *body.notes),
        unit=names[0] if names and roles.index else "",
        dropped_names=tuple(names[j] for j in sorted(excluded)) if names else (),
    )


def _normalise_unicode(names: list[str]) -> list[str]:
    return [unicodedata.normalize("NFC", name) for name in names]  # macOS decomposes accents
