"""Validates the data, and splits its entries into fitted, missing and held-out ones."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.errors import InputError
from palmrun.problems.factorisation.data import DenseData, SparseData, StoredData
from palmrun.problems.factorisation.entries import predict_entries
from palmrun.problems.factorisation.losses import LOSSES, Loss
from palmrun.warning_codes import Code, CodedWarning

Coordinates = tuple[Array, ...]


@dataclass(frozen=True)
class HeldOutEntries:
    """Held-out entries with their true values. Each one represents `weights` entries."""

    coordinates: Coordinates
    values: Array
    weights: Array | float = 1.0

    def error(self, blocks: Blocks) -> float:
        """Return the model's relative error on these entries."""
        values = self.values.astype(np.float64)
        squared_error = np.sum(
            self.weights * (predict_entries(self.coordinates, blocks) - values) ** 2
        )
        return relative_error(float(squared_error), float(np.sum(self.weights * values**2)))


@dataclass(frozen=True)
class DataSplit:
    """The entries that are fitted, those that are missing and those that are held out."""

    data: StoredData

    training: Any
    """The array behind `data`, with zeros at the entries that are not fitted."""

    missing: Coordinates
    """Where the input had NaN."""

    empty_slices: list[Array]
    """For each axis, the indices of the slices in which no entry is fitted."""

    holdout: HeldOutEntries | None
    warnings: tuple[str, ...]


def relative_error(squared_error: float, energy: float) -> float:
    """Return √(squared_error/energy), which is 0 for an exact fit to zeros."""
    if energy:
        return math.sqrt(squared_error / energy)
    return math.inf if squared_error else 0.0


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
    if len(missing) < size:
        _check_signs(values, loss)
    held_out = _draw_held_out(values, fraction, rng, loss)
    holdout = HeldOutEntries(_locate(array, held_out), values[held_out]) if fraction else None
    excluded = np.concatenate([missing, held_out])
    if len(excluded) == size:
        raise InputError("The data has no entry left to fit: all are missing or held out.")
    if len(excluded) or not values.flags.writeable:
        values = values.copy()
        values[excluded] = 0

    missing_coordinates = _locate(array, missing)
    if holdout and is_sparse and loss.beta > 0:
        holdout = _hold_out_zeros(holdout, array, fraction, rng)
        excluded_coordinates = _concatenate(missing_coordinates, holdout.coordinates)
    else:
        excluded_coordinates = _locate(array, excluded)

    values, warnings = _ensure_safe_range(values)
    empty_slices = [
        np.flatnonzero(np.bincount(indices) == size // length)
        for indices, length in zip(excluded_coordinates, array.shape, strict=True)
    ]
    warnings += _warn_of_unfitted_entries(values, size - len(excluded), empty_slices, loss)
    if is_sparse:
        array.data = values
        data: StoredData = SparseData(array, excluded_coordinates)
    else:
        array = values.reshape(array.shape)
        data = DenseData(array, excluded_coordinates)
    return DataSplit(data, array, missing_coordinates, empty_slices, holdout, tuple(warnings))


def _convert_array(array: Any, loss: Loss) -> Any:
    """Return a contiguous array, or a canonical sparse copy. Only least squares keeps float32."""
    if not sparse.issparse(array):
        array = np.asarray(array)
    if array.ndim < 2 or 0 in array.shape:
        raise InputError(f"The data has shape {array.shape}; it must be a matrix or a tensor.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"The data must hold real numbers, not {array.dtype}.")
    dtype = choose_float_type(array) if loss.beta == 2 else np.float64
    if not sparse.issparse(array):
        return np.ascontiguousarray(array, dtype)
    sparse_type = sparse.csr_array if array.ndim == 2 else sparse.coo_array
    array = sparse_type(array, dtype=dtype, copy=True)
    array.sum_duplicates()
    array.eliminate_zeros()
    return array


def _locate(array: Any, indices: Array) -> Coordinates:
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
        position = tuple(int(axis[0]) for axis in _locate(array, infinite[:1]))
        raise InputError(
            f"The data is infinite at {position}, counting from 0. Use NaN for a missing entry."
        )
    return indices


def _check_signs(values: Array, loss: Loss) -> None:
    lowest = np.fmin.reduce(values, initial=0)
    highest = np.fmax.reduce(values, initial=0)
    if highest == 0 and (lowest < 0 or loss.beta < 2):
        message = "Nothing in the data is positive, so its nonnegative factors would be zero."
        if lowest < 0:
            message += " If it is in decibels or logarithms, convert it to a linear scale first."
        raise InputError(message)
    if lowest < 0 and loss.beta < 2:
        raise InputError(
            f"{np.count_nonzero(values < 0)} entries are negative, down to {lowest:g}, and this "
            "problem.loss needs counts or powers. Use the raw values, or problem.loss=frobenius."
        )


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


def _ensure_safe_range(values: Array) -> tuple[Array, list[str]]:
    """Return the values in a type that can hold their sums of squares, and any warning."""
    peak = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    if peak and not 1e-100 < peak < 1e100:
        raise InputError(
            f"The data's largest magnitude is {peak:g}. Rescale it to between 1e-100 and 1e100."
        )
    if peak and values.dtype == np.float32 and not 1e-14 < peak < 1e15:
        message = f"float64 was used, because float32 cannot hold sums of squares of {peak:.3g}"
        return values.astype(np.float64), [CodedWarning(Code.PRECISION_RAISED, message)]
    return values, []


def _warn_of_unfitted_entries(
    values: Array, observed_count: int, empty_slices: list[Array], loss: Loss
) -> list[str]:
    warnings: list[str] = []
    negative_count = np.count_nonzero(values < 0)
    if negative_count:
        message = f"{negative_count} entries are negative; they are kept, and cannot be fitted"
        min_error = relative_error(squared_norm(np.minimum(values, 0)), squared_norm(values))
        if min_error > 0.1:
            message += f", so the relative error cannot fall below {min_error:.2f}"
        warnings.append(CodedWarning(Code.NEGATIVE_ENTRIES, message))
    if loss.beta == 0:
        zero_count = observed_count - int(np.count_nonzero(values))
        if zero_count:
            message = f"{zero_count} zeros are left out, since problem.loss=is is infinite at them"
            warnings.append(CodedWarning(Code.ZEROS_IGNORED, message))
    for axis, indices in enumerate(empty_slices):
        if len(indices):
            message = f"{len(indices)} slice(s) along axis {axis} have no data, and get zero weight"
            warnings.append(CodedWarning(Code.EMPTY_SLICES, message))
    return warnings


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
