"""Axes among a table's values, as in a pair of columns for each spectrum."""

import dataclasses
import re

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import Labels, format_names, parse_coordinates
from palmrun.data.matrix import Matrix
from palmrun.data.tables.metadata import AXIS_NAME, normalise_name
from palmrun.data.tables.patterns import MIN_AXIS_LENGTH

NAME_NUMBER = re.compile(r"[._ ]\d+$")  # which makes a repeated name unique, as in nm.1
MAX_SHIFT = 0.05  # between two calibrations of one axis, as a fraction of its range


def drop_repeated_axes(table: Matrix, *, has_unnamed_index: bool) -> Matrix:
    """Make an axis among the values the row labels, and drop the columns that repeat it.

    Raises ValueError for columns that only resemble the axis.
    """
    values = table.values
    if len(values) < MIN_AXIS_LENGTH or values.shape[1] < 2:
        return table
    names = table.names(1) or [f"column_{j + 1}" for j in range(values.shape[1])]
    axis = parse_coordinates([label.replace(",", ".") for label in table.names(0) or ()])
    suspects = [] if axis is None else _find_repeats_of_labels(table, axis, names)
    is_labelled = bool(suspects)
    if not is_labelled:
        suspects = _find_alternating(values, values[:, 0], 0) or _find_alternating(
            values, values[:, 1], 1
        )
        is_named_axis = AXIS_NAME.fullmatch(normalise_name(names[0])) or names[0].lower() == "year"
        if not suspects and has_unnamed_index and is_named_axis and _is_monotonic(values[:, 0]):
            suspects = [0]
        if not suspects:
            return table
        axis = np.fmax.reduce(values[:, suspects], axis=1)  # a spectrum may be shorter
    assert axis is not None
    kept = sorted(set(range(len(names))) - set(suspects))
    if not kept:
        return table
    copies = values[:, suspects]
    if not ((copies == axis[:, np.newaxis]) | np.isnan(copies)).all() or np.isnan(axis).any():
        raise _ambiguity_error([names[j] for j in suspects], [names[j] for j in kept])
    note = f"dropped {len(suspects)} column(s) that hold the axis (dataset.drop=[] keeps them)"
    table = table.select(1, kept, note)
    if is_labelled or (table.names(0) and not has_unnamed_index):
        return table
    labels = Labels([f"{x:.15g}" for x in axis], table.names(1))
    return dataclasses.replace(
        table, labels=labels, unit=names[suspects[0]] if labels.columns else ""
    )


def _find_repeats_of_labels(table: Matrix, axis: Array, names: list[str]) -> list[int]:
    """Return the columns that equal the axis, share its name, or are near it in every pair."""
    values = table.values
    found = set(_find_alternating(values, axis, 1))
    stem = NAME_NUMBER.sub("", table.unit)
    for j, name in enumerate(names):
        is_namesake = stem and NAME_NUMBER.sub("", name) == stem
        is_copy = values[0, j] == axis[0] and np.array_equal(values[:, j], axis)
        if is_copy or (is_namesake and _is_monotonic(values[:, j])):
            found.add(j)
    return sorted(found)


def _is_monotonic(column: Array) -> bool:
    steps = np.diff(column[~np.isnan(column)])
    return len(steps) >= MIN_AXIS_LENGTH - 1 and bool((steps > 0).all() or (steps < 0).all())


def _find_alternating(values: Array, axis: Array, first: int) -> list[int]:
    """Return every second column from `first`, if those are near the axis and no other is."""
    columns = range(values.shape[1])
    is_own_column = np.shares_memory(axis, values)
    if len(columns[first::2]) <= is_own_column or len(columns) < 3 or not _is_monotonic(axis):
        return []
    tolerance = MAX_SHIFT * (np.nanmax(axis) - np.nanmin(axis))

    def is_near(j: int) -> bool:
        return _is_monotonic(values[:, j]) and not (np.abs(values[:, j] - axis) > tolerance).any()

    return list(columns[first::2]) if all(is_near(j) == (j % 2 == first) for j in columns) else []


def _ambiguity_error(axis_names: list[str], other_names: list[str]) -> ValueError:
    remedy = "List them in dataset.drop"
    if not set(axis_names).isdisjoint(other_names):
        remedy = "Give them names of their own, and list those in dataset.drop"
    return ValueError(
        f"the column(s) {format_names(list(dict.fromkeys(axis_names)))} look like an axis that is "
        f"repeated for each spectrum. {remedy} to match the spectra line by line, or give "
        "dataset.drop=[] if they are measurements."
    )
