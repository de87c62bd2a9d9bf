"""From a user's array to the entries that are fitted, those that are missing and those held out."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Blocks
from palmrun.errors import InputError
from palmrun.problems.factorisation.data import Data, Dense, Sparse
from palmrun.problems.factorisation.entries import model_at

Coordinates = tuple[Array, ...]


@dataclass(frozen=True)
class Holdout:
    """Hidden entries with their true values. One stands for `weights` entries of its kind."""

    coordinates: Coordinates
    values: Array
    weights: Array | float = 1.0

    def error(self, blocks: Blocks) -> float:
        """Return the model's relative error on these entries."""
        values = self.values.astype(np.float64)
        misfit = np.sum(self.weights * (model_at(self.coordinates, blocks) - values) ** 2)
        return relative_error(float(misfit), float(np.sum(self.weights * values**2)))


@dataclass(frozen=True)
class Observations:
    data: Data

    training: Array | sparse.csr_array
    """The array behind `data`, with zeros at the entries that are not fitted."""

    missing: Coordinates
    """Where the input had NaN."""

    holdout: Holdout | None
    warnings: tuple[str, ...]


def relative_error(misfit: float, energy: float) -> float:
    """Return √(misfit/energy), which is 0 for an exact fit to zeros."""
    return math.sqrt(misfit / energy) if energy else math.inf if misfit else 0.0


def observe(array: Any, share: float, rng: np.random.Generator) -> Observations:
    """Check the data and hide a `share` of it. Floats keep their type; the rest become float64."""
    is_sparse = sparse.issparse(array)
    array = array if is_sparse else np.asarray(array)
    if array.ndim < 2 or 0 in array.shape or (is_sparse and array.ndim > 2):
        raise InputError(
            f"The data has shape {array.shape}; it must be a matrix or a dense tensor."
        )
    if array.dtype.kind not in "biuf":
        raise InputError(f"The data must hold real numbers, not {array.dtype}.")
    dtype = np.float32 if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else np.float64
    if is_sparse:
        array = sparse.csr_array(array, dtype=dtype, copy=True)
        array.sum_duplicates()
        array.eliminate_zeros()
    else:
        array = np.ascontiguousarray(array, dtype)
    values = array.data if is_sparse else array.reshape(-1)

    def places(picked: Array) -> Coordinates:
        if is_sparse:
            return np.searchsorted(array.indptr, picked, "right") - 1, array.indices[picked]
        return np.unravel_index(picked, array.shape)

    absent = np.flatnonzero(~np.isfinite(values))
    if len(infinite := absent[np.isinf(values[absent])]):
        place = tuple(int(axis[0]) for axis in places(infinite[:1]))
        raise InputError(f"The data is infinite at {place}, counting from 0. Use NaN for missing.")
    hidden = _draw_hidden(values, share, rng)
    holdout = Holdout(places(hidden), values[hidden]) if share else None
    left_out = np.concatenate([absent, hidden])
    holes = places(left_out)
    if len(left_out) == math.prod(array.shape):
        raise InputError("The data has no entry left to fit: all are missing or held out.")
    if len(left_out) or not values.flags.writeable:
        values = values.copy()
        values[left_out] = 0
    if holdout and is_sparse:
        holdout = _with_zeros(holdout, array, share, rng)
        holes = tuple(map(np.concatenate, zip(places(absent), holdout.coordinates, strict=True)))

    values, warnings = _in_range(values)
    if negative := np.count_nonzero(values < 0):
        warnings.append(f"{negative} entries are negative; they are kept, and cannot be fitted")
    for axis, indices in enumerate(holes):
        if blank := np.sum(np.bincount(indices) == math.prod(array.shape) // array.shape[axis]):
            warnings.append(
                f"{blank} slice(s) along axis {axis} have no data, so their fit is arbitrary"
            )
    if is_sparse:
        training = sparse.csr_array((values, array.indices, array.indptr), array.shape)
        data: Data = Sparse(training, holes)
    else:
        training = values.reshape(array.shape)
        data = Dense(training, holes)
    return Observations(data, training, places(absent), holdout, tuple(warnings))


def _draw_hidden(values: Array, share: float, rng: np.random.Generator) -> Array:
    if not share:
        return np.empty(0, int)
    known = np.flatnonzero(~np.isnan(values))
    return np.sort(rng.choice(known, math.ceil(share * len(known)), replace=False))


def _with_zeros(
    holdout: Holdout, matrix: sparse.csr_array, share: float, rng: np.random.Generator
) -> Holdout:
    """Hide zeros too: about as many as nonzeros, weighted to stand for their whole share."""
    size = math.prod(matrix.shape)
    density = matrix.nnz / size
    count = math.ceil(min(share * size, len(holdout.values) / max(1 - density, share)))
    rows, columns = np.divmod(rng.choice(size, count, replace=False), matrix.shape[1])
    is_zero = matrix[rows, columns] == 0 if count else np.empty(0, bool)
    zeros = rows[is_zero], columns[is_zero]
    weight = share * (size - matrix.nnz) / max(len(zeros[0]), 1)
    return Holdout(
        tuple(map(np.concatenate, zip(holdout.coordinates, zeros, strict=True))),
        np.concatenate([holdout.values, np.zeros(len(zeros[0]))]),
        np.repeat([1.0, weight], [len(holdout.values), len(zeros[0])]),
    )


def _in_range(values: Array) -> tuple[Array, list[str]]:
    """Sums of squared values must fit the type."""
    peak = max(float(values.max(initial=0)), -float(values.min(initial=0)))
    if peak and not 1e-100 < peak < 1e100:
        raise InputError(f"The data reaches {peak:g}. Rescale it to within 1e-100 and 1e100.")
    if peak and values.dtype == np.float32 and not 1e-14 < peak < 1e15:
        return values.astype(np.float64), [f"used float64: float32 cannot square {peak:.3g}"]
    return values, []
