"""Matching the labels of a known factor to those of the data."""

import itertools
from pathlib import Path
from typing import Any

import numpy as np

from palmrun.core.arrays import Array
from palmrun.data.labels import are_distinct, format_names
from palmrun.data.matrices import read_matrix
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.csv_writer import escape_formula
from palmrun.errors import InputError


def order_like_data(
    source: str, factor: Array, names: list[str] | None, data_names: list[str] | None
) -> Array:
    """Return a factor's rows in the order of the data's names, if both have names."""
    if not names or not data_names or to_keys(names) == to_keys(data_names):
        return factor
    rows = {key: row for row, key in enumerate(to_keys(names))}
    keys = to_keys(data_names)
    unknown = [name for name, key in zip(data_names, keys, strict=True) if key not in rows]
    if unknown:
        raise InputError(f"{source} lacks the data's {format_names(unknown)}.")
    if len(rows) < len(names):
        raise InputError(f"{source} repeats a name, so it cannot be matched to the data.")
    return factor[[rows[key] for key in keys]]


def find_shared_axes(factor: Matrix, data: Matrix) -> tuple[int, int] | None:
    """Return the axis of a factor and that of the data that share the most names, if any do."""

    def count_shared(axes: tuple[int, int]) -> int:
        own, other = factor.names(axes[0]), data.names(axes[1])
        return len({*to_keys(own)} & {*to_keys(other)}) if own and other else 0

    pairs = list(itertools.product((0, 1), range(data.values.ndim)))
    best = max(pairs, key=count_shared)  # a tie goes to the rows
    # A few components that are numbered 1, 2, 3 do not make their axis the shared one.
    covers_longer_side = 2 * count_shared(best) >= min(
        max(factor.values.shape), data.values.shape[best[1]]
    )
    return best if count_shared(best) and covers_longer_side else None


def to_keys(names: list[str]) -> list[object]:
    """Return keys under which 400 equals 400.0, and a name equals its escaped form in a CSV."""
    try:
        numbers: list[object] = [f"{float(name):.12g}" for name in names]
    except ValueError:
        numbers = []
    return (
        numbers if numbers and are_distinct(numbers) else [escape_formula(name) for name in names]
    )


def read_factor_table(solution: Path, name: str, factor: Any) -> Matrix | None:
    """Return the CSV file beside a solution that labels this factor, if it has the same values."""
    try:
        table = read_matrix(solution.with_name(f"{name}.csv"), Reading(long=False))
    except InputError:  # the solution can still be used without labels
        return None
    is_same = np.shape(factor) == table.values.shape and np.allclose(factor, table.values)
    return table if is_same else None
