"""Missing values, fill values, and the rows and columns that `dataset.drop` excludes."""

import dataclasses
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from palmrun import limits
from palmrun.core.arrays import Array
from palmrun.data.chunked.array import ChunkedArray
from palmrun.data.labels import format_names
from palmrun.data.matrix import Matrix
from palmrun.data.reading import Reading
from palmrun.data.tables.metadata import UNASSIGNED_READS
from palmrun.errors import InputError
from palmrun.settings import unknown_name_error

# Runs of nines, the limits of the integer types, and the fill values of well logs and censuses.
COMMON_FILL_VALUE = re.compile(
    r"-99+(\.9+|\.25)?|9999+(\.9+)?|-?(3276[78]|214748364[78])|65535|4294967295|-666+"
)
MIN_FLOAT_FILL = 1e20  # NetCDF and GDAL use fill values of at least this magnitude for floats
MIN_FILL_RATIO = 2  # a fill value's magnitude, divided by that of the largest measurement


def match_values(values: Array, targets: Sequence[float]) -> Array:
    """Return a mask of the entries that equal one of `targets`, rounded to the array's dtype."""
    with np.errstate(over="ignore"):
        rounded = np.array(targets, values.dtype if values.dtype.kind == "f" else float)
    if values.dtype != np.float32:
        return np.isin(values, rounded)
    matches = np.zeros(values.shape, bool)
    for target in np.nan_to_num(rounded, nan=np.nan):
        if abs(target) < MIN_FLOAT_FILL:
            matches |= values == target
        else:  # files write the largest float32 with varying numbers of digits
            matches |= np.abs(values / target - 1) < 1e-4
    return matches


def mask_with_nan(values: Array, is_missing: Array) -> Array:
    """Return the values with NaN where they are missing. If none is, the dtype is unchanged."""
    return np.where(is_missing, np.nan, values) if is_missing.any() else values


def mark_missing(matrix: Matrix, reading: Reading) -> Matrix:
    """Replace the values of `dataset.missing` by NaN. If it is unset, reject likely fill values."""
    values = matrix.values
    if values.dtype.kind not in "iuf":
        return matrix
    if isinstance(values, ChunkedArray):
        return _mark_missing_in_chunks(matrix, reading)
    if reading.missing is None and values.size:
        entries = values.tocoo().data if sparse.issparse(values) else values
        for extreme in np.fmin.reduce(entries, axis=None), np.fmax.reduce(entries, axis=None):
            reject_fill_value(extreme, functools.partial(compare_with_extreme, entries))
    targets = reading.missing_numbers
    if not targets:
        return matrix
    if sparse.issparse(values) and 0 in targets:
        size = np.prod(values.shape, dtype=float)
        limits.require_memory_for_floats(
            6 * size, "Marking the zeros of a sparse matrix as missing"
        )
        values = values.toarray()
    if sparse.issparse(values):
        values = sparse.coo_array(values, copy=True)
        is_missing = match_values(values.data, targets)
        values.data = mask_with_nan(values.data, is_missing)
    else:
        is_missing = match_values(values, targets)
        values = mask_with_nan(values, is_missing)
    return matrix.with_note(f"{is_missing.sum()} entries match dataset.missing", values=values)


def _mark_missing_in_chunks(matrix: Matrix, reading: Reading) -> Matrix:
    values = matrix.values
    if reading.missing is None:
        return dataclasses.replace(
            matrix, values=dataclasses.replace(values, rejects_fill_values=True)
        )
    targets = reading.missing_numbers
    if not targets:
        return matrix
    if values.is_sparse and 0 in targets:
        raise InputError(
            "dataset.missing=0 would make a sparse matrix dense, so it needs dataset.stream=false."
        )
    values = values.map_values(functools.partial(_mask_targets, targets))
    return matrix.with_note("applied dataset.missing", values=values)


def _mask_targets(targets: Sequence[float], values: Array) -> Array:
    return mask_with_nan(values, match_values(values, targets))


class ExtremeValue(NamedTuple):
    """How the minimum or the maximum relates to the other values."""

    occurrences: int
    largest_other: float
    has_other_negatives: bool


def compare_with_extreme(values: Array, extreme: Any) -> ExtremeValue:
    """Count the entries that equal `extreme`, and describe the others."""
    is_extreme = values == extreme
    others = values[~is_extreme]
    largest = np.fmax.reduce(np.abs(others.astype(float)), initial=0)
    return ExtremeValue(int(is_extreme.sum()), float(largest), bool((others < 0).any()))


def reject_fill_value(extreme: Any, compare: Callable[[Any], ExtremeValue]) -> None:
    """Raise InputError if the data's minimum or maximum is a common fill value and an outlier."""
    text = str(extreme).removesuffix(".0") if extreme.dtype == np.float32 else f"{extreme:.10g}"
    magnitude = abs(float(extreme))
    if not (COMMON_FILL_VALUE.fullmatch(text) or MIN_FLOAT_FILL <= magnitude < np.inf):
        return
    count, largest_other, has_other_negatives = compare(extreme)
    is_outlier = 0 < MIN_FILL_RATIO * largest_other < magnitude
    is_only_negative = extreme < 0 < largest_other and not has_other_negatives
    min_count = 2 if extreme > 0 else 1
    if (is_outlier and count >= min_count) or is_only_negative:
        raise InputError(
            f"{count} entries are {text}, which is far from all other values and looks like a "
            f"fill value for missing data. Give dataset.missing={text} if it is one, or "
            "dataset.missing=[] if it is a real measurement."
        )


def drop_rows_and_columns(matrix: Matrix, reading: Reading) -> Matrix:
    """Drop the rows and columns that `dataset.drop` names, and counts of unassigned reads."""
    if reading.drop == ():
        return matrix
    if matrix.values.ndim != 2:
        if reading.drop:
            raise InputError("dataset.drop needs a matrix, or a cube that problem=nmf unfolds.")
        return matrix
    all_names = list(matrix.dropped_names)
    for axis, noun in enumerate(("row", "column")):
        names = matrix.names(axis)
        if names is None and reading.drop:
            names = [f"{noun}_{i + 1}" for i in range(matrix.values.shape[axis])]
        if not names:
            continue
        all_names += names
        dropped = dict.fromkeys(
            name for name in names if reading.matches_drop(name) or UNASSIGNED_READS.fullmatch(name)
        )
        if not dropped:
            continue
        kept = [i for i, name in enumerate(names) if name not in dropped]
        if not kept:
            raise InputError(f"dataset.drop matches every {noun}. Drop fewer of them.")
        note = f"dropped the {noun}(s) {format_names(list(dropped))} (dataset.drop)"
        matrix = matrix.select(axis, kept, note)
    _reject_unmatched_patterns(reading.drop or (), all_names)
    return matrix


def _reject_unmatched_patterns(patterns: Sequence[str], names: list[str]) -> None:
    for pattern in patterns:
        if not any(map(Reading(drop=(pattern,)).matches_drop, names)):
            error = unknown_name_error("row or column named", pattern, names[:100_000])
            raise InputError(f"dataset.drop: {str(error)[:300]}")
