"""From a user's array to the entries that are fitted, those that are missing and those held out."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Blocks, squared_norm
from palmrun.errors import InputError
from palmrun.problems.factorisation.data import Data, Dense, Sparse
from palmrun.problems.factorisation.entries import model_at
from palmrun.problems.factorisation.losses import LOSSES, Loss
from palmrun.warning_codes import Code, CodedWarning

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

    training: Any
    """The array behind `data`, with zeros at the entries that are not fitted."""

    missing: Coordinates
    """Where the input had NaN."""

    blank: list[Array]
    """For each axis, the slices in which no entry is fitted."""

    holdout: Holdout | None
    warnings: tuple[str, ...]


def relative_error(misfit: float, energy: float) -> float:
    """Return √(misfit/energy), which is 0 for an exact fit to zeros."""
    return math.sqrt(misfit / energy) if energy else math.inf if misfit else 0.0


def float_type(array: Any) -> type:
    """Return the type of an array's factors: floats keep theirs, and the rest become float64."""
    return np.float32 if array.dtype.kind == "f" and array.dtype.itemsize <= 4 else np.float64


def observe(
    array: Any, share: float, rng: np.random.Generator, loss: Loss = LOSSES["frobenius"]
) -> Observations:
    """Check the data and hide a `share` of it. Only least squares is fitted in float32."""
    is_sparse = sparse.issparse(array)
    array = array if is_sparse else np.asarray(array)
    if array.ndim < 2 or 0 in array.shape:
        raise InputError(f"The data has shape {array.shape}; it must be a matrix or a tensor.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"The data must hold real numbers, not {array.dtype}.")
    dtype = float_type(array) if loss.beta == 2 else np.float64
    if is_sparse:
        kind = sparse.csr_array if array.ndim == 2 else sparse.coo_array
        array = kind(array, dtype=dtype, copy=True)
        array.sum_duplicates()
        array.eliminate_zeros()
    else:
        array = np.ascontiguousarray(array, dtype)
    values = array.data if is_sparse else array.reshape(-1)

    def places(picked: Array) -> Coordinates:
        if is_sparse and array.ndim > 2:
            return tuple(axis[picked] for axis in array.coords)
        if is_sparse:
            return np.searchsorted(array.indptr, picked, "right") - 1, array.indices[picked]
        return np.unravel_index(picked, array.shape)

    absent = np.flatnonzero(~np.isfinite(values))
    if len(infinite := absent[np.isinf(values[absent])]):
        place = tuple(int(axis[0]) for axis in places(infinite[:1]))
        raise InputError(f"The data is infinite at {place}, counting from 0. Use NaN for missing.")
    if len(absent) < math.prod(array.shape):
        _check_signs(values, loss)
    hidden = _draw_hidden(values, share, rng, loss)
    holdout = Holdout(places(hidden), values[hidden]) if share else None
    left_out = np.concatenate([absent, hidden])
    holes = places(left_out)
    if len(left_out) == math.prod(array.shape):
        raise InputError("The data has no entry left to fit: all are missing or held out.")
    if len(left_out) or not values.flags.writeable:
        values = values.copy()
        values[left_out] = 0
    if holdout and is_sparse and loss.beta:
        holdout = _with_zeros(holdout, array, share, rng)
        holes = tuple(map(np.concatenate, zip(places(absent), holdout.coordinates, strict=True)))

    values, warnings = _in_range(values)
    if negative := np.count_nonzero(values < 0):
        least = relative_error(squared_norm(np.minimum(values, 0)), squared_norm(values))
        warnings.append(
            CodedWarning(
                Code.NEGATIVE_ENTRIES,
                f"{negative} entries are negative; they are kept, and cannot be fitted"
                + f", so the relative error cannot fall below {least:.2f}" * (least > 0.1),
            )
        )
    size = math.prod(array.shape)
    if loss.beta == 0 and (zeros := size - len(left_out) - int(np.count_nonzero(values))):
        warnings.append(
            CodedWarning(
                Code.ZEROS_IGNORED,
                f"{zeros} zeros are left out, since problem.loss=is is infinite at them",
            )
        )
    counts = [np.bincount(indices) for indices in holes]
    blank = [np.flatnonzero(n == size // side) for n, side in zip(counts, array.shape, strict=True)]
    for axis, slices in enumerate(blank):
        if len(slices):
            warnings.append(
                CodedWarning(
                    Code.EMPTY_SLICES,
                    f"{len(slices)} slice(s) along axis {axis} have no data, and no weight",
                )
            )
    if is_sparse:
        array.data = values
        data: Data = Sparse(array, holes)
    else:
        data = Dense(array := values.reshape(array.shape), holes)
    return Observations(data, array, places(absent), blank, holdout, tuple(warnings))


def _check_signs(values: Array, loss: Loss) -> None:
    lowest, highest = (extreme.reduce(values, initial=0) for extreme in (np.fmin, np.fmax))
    if highest == 0 and (lowest < 0 or loss.beta < 2):
        raise InputError(
            "Nothing in the data is positive, so its nonnegative factors would be empty."
            + " If it is in decibels or logarithms, undo that first." * bool(lowest < 0)
        )
    if lowest < 0 and loss.beta < 2:
        raise InputError(
            f"{np.count_nonzero(values < 0)} entries are negative, down to {lowest:g}, and this "
            "problem.loss needs counts or powers. Use the raw values, or problem.loss=frobenius."
        )


def _draw_hidden(values: Array, share: float, rng: np.random.Generator, loss: Loss) -> Array:
    if not share:
        return np.empty(0, int)
    known = np.flatnonzero(~np.isnan(values) if loss.beta else values > 0)
    return np.sort(rng.choice(known, math.ceil(share * len(known)), replace=False))


def _with_zeros(holdout: Holdout, array: Any, share: float, rng: np.random.Generator) -> Holdout:
    """Hide zeros too: about as many as nonzeros, weighted to stand for their whole share."""
    if (size := math.prod(array.shape)) >= 2**63:
        raise InputError(f"A tensor of shape {array.shape} has too many entries to hold some out.")
    density = array.nnz / size
    count = math.ceil(min(share * size, len(holdout.values) / max(1 - density, share)))
    drawn = rng.choice(size, count, replace=False)
    stored = np.sort(np.ravel_multi_index(array.tocoo().coords, array.shape))
    nearest = stored[np.minimum(np.searchsorted(stored, drawn), len(stored) - 1)]
    zeros = np.unravel_index(drawn[nearest != drawn], array.shape)
    weight = share * (size - array.nnz) / max(len(zeros[0]), 1)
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
        return values.astype(np.float64), [
            CodedWarning(Code.PRECISION_RAISED, f"used float64: float32 cannot square {peak:.3g}")
        ]
    return values, []


def with_entries(array: Any, places: tuple[Array, ...], values: Any, dtype: Any) -> Any:
    """Return a copy of an array with other values at these places."""
    if not sparse.issparse(array):
        array = np.array(array, dtype)
        array[places] = values
        return array
    old = sparse.coo_array(array)
    flat, changed = (np.ravel_multi_index(each, old.shape) for each in (old.coords, places))
    kept = ~np.isin(flat, changed)
    data = np.concatenate([old.data[kept], np.broadcast_to(values, changed.shape)], dtype=dtype)
    coordinates = np.unravel_index(np.concatenate([flat[kept], changed]), old.shape)
    new = sparse.coo_array((data, coordinates), shape=old.shape)
    return new.tocsr() if new.ndim == 2 else new
