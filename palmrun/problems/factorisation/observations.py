"""Validates the data, and splits its entries into fitted, missing and held-out ones."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, squared_norm
from palmrun.errors import InputError
from palmrun.problems.factorisation import data_checks
from palmrun.problems.factorisation.data import DenseData, SparseData, StoredData
from palmrun.problems.factorisation.holdout import Coordinates, HeldOutEntries, Holdout
from palmrun.problems.factorisation.losses import LOSSES, Loss


@dataclass(frozen=True)
class DataSplit:
    """The entries that are fitted, those that are missing and those that are held out."""

    data: StoredData

    training: Any
    """The array behind `data`, with zeros at the entries that are not fitted. For chunks, it only
    stands in for that array."""

    missing: Coordinates | None
    """Where the input had NaN. They are not listed for data in chunks."""

    missing_count: int

    empty_slices: list[Array]
    """For each axis, the indices of the slices in which no entry is fitted."""

    holdout: Holdout | None
    warnings: tuple[str, ...]


class Exclusion(NamedTuple):
    """The outcome of `exclude_entries`."""

    values: Array
    """The array's stored values, with zeros at the excluded entries."""

    coordinates: Coordinates
    """Of the entries that are missing or held out."""

    holdout: HeldOutEntries | None


def choose_float_type(array: Any) -> type:
    """Return the type of an array's factors: float32 for short floats, and otherwise float64."""
    return np.float32 if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else np.float64


def split_entries(
    array: Any, fraction: float, rng: np.random.Generator, loss: Loss = LOSSES["frobenius"]
) -> DataSplit:
    """Validate the data, and hold out a `fraction` of its entries."""
    array = _convert_array(array, loss)
    is_sparse = sparse.issparse(array)
    size = math.prod(array.shape)
    values = array.data if is_sparse else array.reshape(-1)

    missing = _find_missing(array, values)
    lowest = float(np.fmin.reduce(values, initial=0))
    highest = float(np.fmax.reduce(values, initial=0))
    if len(missing) < size:
        negative_count = int(np.count_nonzero(values < 0)) if lowest < 0 else 0
        data_checks.check_signs(lowest, highest, negative_count, loss)
    values, excluded, holdout = exclude_entries(array, missing, fraction, rng, loss)
    if len(excluded[0]) == size:
        raise InputError(data_checks.NOTHING_TO_FIT)

    dtype, warnings = data_checks.choose_safe_type(max(highest, -lowest), values.dtype)
    values = values.astype(dtype, copy=False)
    if is_sparse:
        array.data = values
        data: StoredData = SparseData(array, excluded)
    else:
        array = values.reshape(array.shape)
        data = DenseData(array, excluded)

    empty_slices = [
        np.flatnonzero(np.bincount(indices) == size // length)
        for indices, length in zip(excluded, array.shape, strict=True)
    ]
    if lowest < 0:
        negatives = values[values < 0]
        warnings += data_checks.warn_of_negatives(
            len(negatives), squared_norm(negatives), data.energy
        )
    zero_count = size - len(excluded[0]) - data.nonzeros
    warnings += data_checks.warn_of_ignored_entries(zero_count, empty_slices, loss)
    return DataSplit(
        data, array, locate(array, missing), len(missing), empty_slices, holdout, tuple(warnings)
    )


def exclude_entries(
    array: Any, missing: Array, fraction: float, rng: np.random.Generator, loss: Loss
) -> Exclusion:
    """Exclude the `missing` stored values of an array, and hold out a `fraction` of the others."""
    is_sparse = sparse.issparse(array)
    values = array.data if is_sparse else array.reshape(-1)
    held_out = _draw_held_out(values, fraction, rng, loss)
    holdout = HeldOutEntries(locate(array, held_out), values[held_out]) if fraction else None
    excluded = np.concatenate([missing, held_out])
    if len(excluded) or not values.flags.writeable:
        values = values.copy()
        values[excluded] = 0
    if holdout and is_sparse and array.nnz and loss.beta > 0:
        holdout = _hold_out_zeros(holdout, array, fraction, rng)
        return Exclusion(values, _concatenate(locate(array, missing), holdout.coordinates), holdout)
    return Exclusion(values, locate(array, excluded), holdout)


def choose_working_type(array: Any, loss: Loss) -> type:
    """Return the type in which an array is fitted. Only least squares keeps float32."""
    return choose_float_type(array) if loss.beta == 2 else np.float64


def _convert_array(array: Any, loss: Loss) -> Any:
    """Return a contiguous array, or a canonical sparse copy."""
    if not sparse.issparse(array):
        array = np.asarray(array)
    data_checks.check_layout(array)
    dtype = choose_working_type(array, loss)
    if not sparse.issparse(array):
        return np.ascontiguousarray(array, dtype)
    sparse_type = sparse.csr_array if array.ndim == 2 else sparse.coo_array
    array = sparse_type(array, dtype=dtype, copy=True)
    array.sum_duplicates()
    array.eliminate_zeros()
    return array


def locate(array: Any, indices: Array) -> Coordinates:
    """Convert indices into an array's stored values to coordinates."""
    if not sparse.issparse(array):
        return np.unravel_index(indices, array.shape)
    if array.ndim > 2:
        return tuple(axis[indices] for axis in array.coords)
    rows = np.searchsorted(array.indptr, indices, "right") - 1
    return rows, array.indices[indices]


def _concatenate(first: Coordinates, second: Coordinates) -> Coordinates:
    return tuple(np.concatenate(pair) for pair in zip(first, second, strict=True))


def _find_missing(array: Any, values: Array) -> Array:
    """Return the indices of NaN in an array's stored `values`. Infinity is an error."""
    indices = np.flatnonzero(~np.isfinite(values))
    infinite = indices[np.isinf(values[indices])]
    if len(infinite):
        data_checks.reject_infinity([int(axis[0]) for axis in locate(array, infinite[:1])])
    return indices


def _draw_held_out(values: Array, fraction: float, rng: np.random.Generator, loss: Loss) -> Array:
    if not fraction:
        return np.empty(0, int)
    candidates = np.flatnonzero(~np.isnan(values) if loss.beta > 0 else values > 0)
    return np.sort(rng.choice(candidates, math.ceil(fraction * len(candidates)), replace=False))


def _hold_out_zeros(
    holdout: HeldOutEntries, array: Any, fraction: float, rng: np.random.Generator
) -> HeldOutEntries:
    """Add about as many zeros as nonzeros, weighted to represent `fraction` of all the zeros."""
    size = math.prod(array.shape)
    if size >= 2**63:
        raise InputError(f"A tensor of shape {array.shape} has too many entries to hold some out.")
    density = array.nnz / size
    count = math.ceil(min(fraction * size, len(holdout.values) / max(1 - density, fraction)))
    drawn = rng.choice(size, count, replace=False)
    stored = np.sort(np.ravel_multi_index(array.tocoo().coords, array.shape))
    nearest = stored[np.minimum(np.searchsorted(stored, drawn), len(stored) - 1)]
    zeros = np.unravel_index(drawn[nearest != drawn], array.shape)
    zero_count = len(zeros[0])
    weight = fraction * (size - array.nnz) / max(zero_count, 1)
    return HeldOutEntries(
        _concatenate(holdout.coordinates, zeros),
        np.concatenate([holdout.values, np.zeros(zero_count)]),
        np.repeat([1.0, weight], [len(holdout.values), zero_count]),
    )


def replace_entries(array: Any, coordinates: Coordinates, values: Any, dtype: Any) -> Any:
    """Return a copy of a dense or sparse array, with `values` at these coordinates."""
    if not sparse.issparse(array):
        array = np.array(array, dtype)
        array[coordinates] = values
        return array
    old = sparse.coo_array(array)
    stored = np.ravel_multi_index(old.coords, old.shape)
    changed = np.ravel_multi_index(coordinates, old.shape)
    is_kept = ~np.isin(stored, changed)
    data = np.concatenate([old.data[is_kept], np.broadcast_to(values, changed.shape)], dtype=dtype)
    new_coordinates = np.unravel_index(np.concatenate([stored[is_kept], changed]), old.shape)
    new = sparse.coo_array((data, new_coordinates), shape=old.shape)
    return new.tocsr() if new.ndim == 2 else new
