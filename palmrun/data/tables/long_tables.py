"""Tables in long (coordinate) format, with one entry per line."""

import itertools
import math
import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.images.folders import natural_sort_key
from palmrun.data.labels import Labels, are_distinct, format_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.body import read_body
from palmrun.data.tables.layout import Layout
from palmrun.data.tables.metadata import is_identifier, normalise_name
from palmrun.data.tables.text import Grid
from palmrun.data.tables.totals import find_total_entries, is_total_line

KEY_NAME = re.compile(
    r"[ijk]|(row|col|column)(index|idx)?|user|item|movie|doc|document|word|term|gene|cell|sample"
    r"|source|target|from|to"
)
VALUE_NAME = re.compile(r"n|x|val(ue)?|counts?|rating|weight|freq(uency)?|score|intensity")
MAX_AXES = 5
# Unique coordinates suggest long format only if measurements would repeat this often by chance.
MIN_EXPECTED_REPEATS = 7


def parse_long_table(
    grid: Grid,
    layout: Layout,
    reading: Reading,
    text_columns: Collection[int],
    ignored_columns: Collection[int],
) -> Matrix | None:
    """Return the table as a sparse array if it is in long format, and None otherwise.

    Raises ValueError if only the pattern of its numbers suggests long format.
    """
    names = layout.names or [""] * layout.width
    value_column, key_columns = _assign_columns(names, layout.width, text_columns, ignored_columns)
    if value_column is None or not 2 <= len(key_columns) <= MAX_AXES:
        if reading.long:
            raise ValueError(
                f"dataset.long=true needs one column of values and 2 to {MAX_AXES} columns of "
                "coordinates. List any other columns in dataset.drop."
            )
        return None
    numeric_keys = [j for j in key_columns if j not in text_columns]
    has_named_keys = all(
        KEY_NAME.fullmatch(normalise_name(names[j])) or is_identifier(names[j])
        for j in numeric_keys
    )
    if not reading.long:
        rows = [cells for _, cells in layout.body if not is_total_line(cells)]
        if not all(cells[j].isdecimal() for cells in rows for j in numeric_keys):
            return None
        if not (has_named_keys or _has_unique_keys(layout, key_columns)):
            return None

    body = read_body(grid, layout, [value_column], key_columns, reading.decimal)
    notes = list(body.notes)
    entries = body.values[:, 0]
    keys = dict(zip(key_columns, body.texts, strict=True))
    if reading.footer is None and (is_total := find_total_entries(entries, body.texts)).any():
        entries = entries[~is_total]
        keys = {j: list(itertools.compress(cells, ~is_total)) for j, cells in keys.items()}
        notes.append(f"dropped {is_total.sum()} line(s) of totals (dataset.footer)")

    def describe(columns: Iterable[int]) -> str:
        return format_names([names[j] or f"column {j + 1}" for j in columns])

    axes = {j: _encode_labels(cells) for j, cells in keys.items()}
    constant = [j for j, (labels, _) in axes.items() if len(labels) == 1]
    if constant and len(axes) - len(constant) >= 2 and has_named_keys and not reading.long:
        notes.append(f"dropped the constant column(s) {describe(constant)}")
        axes = {j: axis for j, axis in axes.items() if j not in constant}
    labels, coordinates = zip(*axes.values(), strict=True)
    shape = tuple(map(len, labels))
    values = sparse.coo_array((entries, coordinates), shape=shape)
    values.sum_duplicates()
    key_names = describe(axes)
    if not reading.long:
        has_repeats = values.nnz < len(entries)
        if max(shape) == len(entries) or min(shape) == 1:
            return None
        is_weak_evidence = has_repeats or _expected_repeats(coordinates) < MIN_EXPECTED_REPEATS
        if not has_named_keys and is_weak_evidence:
            return None
        if not has_named_keys or has_repeats:
            raise ValueError(
                f"it may be in long format, with {key_names} as the coordinates of each value. "
                "Give dataset.long=true if it is, which sums the values of repeated coordinates, "
                "or else dataset.long=false."
            )
        if unnamed := [j for j, (labels, _) in axes.items() if "" in labels]:
            raise ValueError(
                f"it is in long format, but some lines leave {describe(unnamed)} empty. Remove "
                "those lines if they are totals, list a remark in dataset.drop, or give "
                "dataset.long=true."
            )
        if redundant := _find_redundant_keys(axes):
            raise ValueError(
                f"it is in long format, but {describe(redundant)} may be a remark rather than a "
                "coordinate. List it in dataset.drop if so, or else give dataset.long=true."
            )
    note = (
        f"long format indexed by {key_names}, with unlisted entries as zero "
        "(dataset.long; dataset.missing=0 if they are unknown)"
    )
    return Matrix(values, labels=Labels.from_axes(labels), notes=(*notes, note))


def _find_redundant_keys(axes: dict[int, tuple[list[str], Array]]) -> list[int]:
    """Return the coordinates that describe an entry, since the ones before them identify it.

    In a very sparse tensor two coordinates can be unique by chance, which is no such sign.
    """
    columns = list(axes)
    for first, second in itertools.combinations(columns if len(columns) > 2 else (), 2):
        labels, codes = axes[first]
        # A gene's symbol, say, follows from its identifier.
        if 2 * len(labels) <= len(codes) and _count_distinct([codes, axes[second][1]]) == len(
            labels
        ):
            return [second]
    for count in range(2, len(columns)):
        leading = [axes[j][1] for j in columns[:count]]
        if _form_grid(leading):
            return columns[count:]
    return []


def reject_if_long(layout: Layout, text_columns: Sequence[int], value_columns: list[int]) -> None:
    """Refuse to read a table as wide if it looks like a long one with further columns."""
    names = layout.names or [""] * layout.width
    repeating = [j for j in text_columns if not are_distinct(layout.column(j))]
    named_keys = [j for j in repeating if KEY_NAME.fullmatch(normalise_name(names[j]))]
    has_named_value = any(VALUE_NAME.fullmatch(normalise_name(names[j])) for j in value_columns)
    has_long_names = len(named_keys) > 1 and has_named_value and len(value_columns) <= 3
    is_suspect = has_long_names or (len(value_columns) == 1 and len(repeating) > 1)
    columns = sorted([*text_columns, *value_columns])
    if not is_suspect and len(columns) > 2 and (len(value_columns) <= 2 or len(columns) == 3):
        repeating = columns[:2]  # coordinates may also be decimals, such as times
        is_suspect = _form_grid([_encode_labels(layout.column(j))[1] for j in repeating])
    if is_suspect:
        keys = format_names([names[j] or f"column {j + 1}" for j in repeating])
        raise ValueError(
            f"the entries of {keys} repeat like the coordinates of a long table. If they are, give "
            "dataset.long=true and list any further columns in dataset.drop. Otherwise give "
            "dataset.long=false."
        )


def _count_distinct(coordinates: Sequence[Array]) -> int:
    order = np.lexsort(coordinates)
    return 1 + int(np.any([np.diff(axis[order]) != 0 for axis in coordinates], axis=0).sum())


def _form_grid(coordinates: Sequence[Array]) -> bool:
    """Whether no combination repeats, although chance would make many do so."""
    is_unique = _count_distinct(coordinates) == len(coordinates[0])
    return is_unique and _expected_repeats(coordinates) >= MIN_EXPECTED_REPEATS


def _assign_columns(
    names: list[str], width: int, text_columns: Collection[int], ignored_columns: Collection[int]
) -> tuple[int | None, list[int]]:
    """Return the column of values, if there is one, and the columns of coordinates."""
    columns = [
        j
        for j in range(width)
        if j not in ignored_columns and normalise_name(names[j]) != "timestamp"
    ]
    numeric = [j for j in columns if j not in text_columns]
    if not numeric:
        return None, columns
    named_like_values = [j for j in numeric if VALUE_NAME.fullmatch(normalise_name(names[j]))]
    value_column = named_like_values[-1] if named_like_values else numeric[-1]
    return value_column, [j for j in columns if j != value_column]


def _has_unique_keys(layout: Layout, key_columns: Sequence[int]) -> bool:
    return are_distinct([tuple(row.cells[j] for j in key_columns) for row in layout.body])


def _expected_repeats(coordinates: Sequence[Array]) -> float:
    """Return the expected number of pairs of equal rows, if the columns were independent."""
    count = len(coordinates[0])
    match_probability = math.prod(np.sum((np.bincount(axis) / count) ** 2) for axis in coordinates)
    return count**2 / 2 * match_probability


def _encode_labels(cells: list[str]) -> tuple[list[str], Array]:
    """Return the distinct labels in natural order, and each cell's index among them."""
    labels = sorted(set(cells), key=natural_sort_key)
    index = {label: i for i, label in enumerate(labels)}
    return labels, np.fromiter(map(index.__getitem__, cells), np.int64, len(cells))
