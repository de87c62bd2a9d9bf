"""Values that stand for "no data", and the rows and columns that are no measurements."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.labels import listed
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.metadata import TALLY
from palmrun.errors import InputError
from palmrun.settings import unknown

# Runs of nines, the limits of the integer types, and the fill values of well logs and censuses.
FILL = re.compile(
    r"-99+(\.9+|\.25)?|9999+(\.9+)?|-?(3276[78]|214748364[78])|65535|4294967295|-666+"
)
HUGE = 1e20  # NetCDF and GDAL fill floats with values from here on
APART = 2  # a fill value is at least this many times as large as any measurement


def matching(values: Array, wanted: Sequence[float]) -> Array:
    """Return where an array holds one of these values, once they are rounded to its type."""
    with np.errstate(over="ignore"):
        rounded = np.array(wanted, values.dtype if values.dtype.kind == "f" else float)
    if values.dtype != np.float32:
        return np.isin(values, rounded)
    found = np.zeros(values.shape, bool)
    for value in np.nan_to_num(rounded, nan=np.nan):  # its limit is written with any digits
        found |= values == value if abs(value) < HUGE else np.abs(values / value - 1) < 1e-4
    return found


def hidden(values: Array, absent: Array) -> Array:
    """Return the values with NaN where they are absent."""
    return np.where(absent, np.nan, values) if absent.any() else values


def with_missing(matrix: Matrix, reading: Reading) -> Matrix:
    """Turn the values of `dataset.missing` into NaN. With none given, refuse a fill value."""
    values, wanted = matrix.values, reading.missing_numbers
    if values.dtype.kind not in "iuf":
        return matrix
    if reading.missing is None:
        _refuse_fill(values.tocoo().data if sparse.issparse(values) else values)
    if not wanted:
        return matrix
    if sparse.issparse(values) and 0 in wanted:
        limits.require_numbers(6 * np.prod(values.shape, dtype=float), "Marking its zeros missing")
        values = values.toarray()
    if sparse.issparse(values):
        values = sparse.coo_array(values, copy=True)
        values.data = hidden(values.data, absent := matching(values.data, wanted))
    else:
        values = hidden(values, absent := matching(values, wanted))
    return matrix.changed(f"{absent.sum()} entries match dataset.missing", values=values)


def _refuse_fill(values: Any) -> None:
    if values.size == 0:
        return
    for extreme in np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None):
        written = (
            f"{extreme:.10g}" if values.dtype != np.float32 else str(extreme).removesuffix(".0")
        )
        if not (FILL.fullmatch(written) or HUGE <= abs(float(extreme)) < np.inf):
            continue
        is_extreme = values == extreme
        rest = np.abs(values[~is_extreme].astype(float))
        largest = np.fmax.reduce(rest, initial=0)
        is_apart = 0 < APART * largest < abs(float(extreme))
        is_only_negative = extreme < 0 < largest and not (values[~is_extreme] < 0).any()
        if (is_apart and is_extreme.sum() > (extreme > 0)) or is_only_negative:
            raise InputError(
                f"{is_extreme.sum()} entries are {written}, far from all the others, which looks "
                f"like a mark for no data. Give dataset.missing={written} if it is one, or "
                "dataset.missing=[] if it is a measurement."
            )


def without_dropped(matrix: Matrix, reading: Reading) -> Matrix:
    """Leave out the rows and columns that `dataset.drop` names, and the rows of tallies."""
    if reading.drop == () or (matrix.values.ndim != 2 and not reading.drop):
        return matrix
    if matrix.values.ndim != 2:
        raise InputError("dataset.drop needs a matrix, or a cube that problem=nmf unfolds.")
    every = [*matrix.left_out]
    for axis, what in enumerate(("row", "column")):
        names = matrix.names(axis)
        if names is None and reading.drop:
            names = [f"{what}_{i + 1}" for i in range(matrix.values.shape[axis])]
        every += names or []
        gone = {name: None for name in names or () if reading.drops(name) or TALLY.fullmatch(name)}
        if names and gone:
            if not (kept := [i for i, name in enumerate(names) if name not in gone]):
                raise InputError(f"dataset.drop leaves no {what}.")
            matrix = matrix.keeping(
                axis, kept, f"the {what}s {listed([*gone])} left out (dataset.drop)"
            )
    for pattern in reading.drop or ():
        if not any(map(Reading(drop=(pattern,)).drops, every)):
            error = unknown("row or column named", pattern, every[:100_000])
            raise InputError(f"dataset.drop: {str(error)[:300]}")
    return matrix
