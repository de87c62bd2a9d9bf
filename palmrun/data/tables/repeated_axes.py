"""Tables with a pair of columns for each spectrum: its axis, and its values."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import format_names, parse_coordinates
from palmrun.data.matrix import Matrix
from palmrun.data.tables.patterns import MIN_AXIS_LENGTH

MAX_SHIFT = 0.05  # between two calibrations of one axis, as a fraction of its range


def drop_repeated_axes(table: Matrix) -> Matrix:
    """Drop the columns that repeat the axis in the row labels.

    Raises ValueError for columns that only resemble it, or that repeat an unnamed first column.
    """
    values = table.values
    if len(values) < MIN_AXIS_LENGTH or values.shape[1] < 2:
        return table
    labels = table.names(0) or []
    axis = parse_coordinates([label.replace(",", ".") for label in labels])
    names = table.names(1) or [f"column_{j + 1}" for j in range(values.shape[1])]
    if axis is None:
        if _is_monotonic(values[:, 0]):
            _reject_periodic(values, values[:, 0], names, first=0)
        return table
    is_copy = values[0] == axis[0]
    is_copy[is_copy] = (values[:, is_copy] == axis[:, np.newaxis]).all(axis=0)
    namesakes = [
        name for name in np.array(names)[~is_copy] if table.unit and _is_named(name, table.unit)
    ]
    if namesakes:
        raise _ambiguity_error(namesakes)
    if not is_copy.any():
        _reject_periodic(values, axis, names, first=1)
    if not is_copy.any() or is_copy.all():
        return table
    note = f"dropped {is_copy.sum()} repeat(s) of its first column (dataset.drop=[] keeps them)"
    return table.select(1, np.flatnonzero(~is_copy).tolist(), note)


def _is_named(name: str, axis_name: str) -> bool:
    """pandas and R make a repeated name unique by appending .1, .2 and so on."""
    stem, _, number = name.rpartition(".")
    return name == axis_name or (stem == axis_name and number.isdecimal())


def _is_monotonic(column: Array) -> bool:
    steps = np.diff(column)
    return bool((steps > 0).all() or (steps < 0).all())


def _reject_periodic(values: Array, axis: Array, names: list[str], first: int) -> None:
    """Refuse a table in which every second column from `first` is near the axis, and no other."""
    if values.shape[1] + first < 4:
        return
    tolerance = MAX_SHIFT * np.ptp(axis)

    def is_near(j: int) -> bool:
        return _is_monotonic(values[:, j]) and np.abs(values[:, j] - axis).max() <= tolerance

    columns = range(values.shape[1])
    if all(is_near(j) == (j % 2 == first) for j in columns):
        raise _ambiguity_error(names[first::2])


def _ambiguity_error(names: list[str]) -> ValueError:
    return ValueError(
        f"the column(s) {format_names(list(dict.fromkeys(names)))} look like an axis that is "
        "repeated for each spectrum. List them in dataset.drop to match the spectra line by line, "
        "or give dataset.drop=[] if they are measurements."
    )
