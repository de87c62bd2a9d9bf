"""Validation of the arrays that users provide."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.data.labels import Labels
from palmrun.data.matrix import Matrix
from palmrun.errors import InputError
from palmrun.limits import require_memory_for_floats


def check_real_array(name: str, values: Any, *, missing: bool = False) -> Array:
    """Return a dense float64 copy of an array of finite numbers. `missing` also allows NaN."""
    require_memory_for_floats(5 * math.prod(np.shape(values)), f"{name}, as a dense array,")
    array = values.toarray() if sparse.issparse(values) else np.asarray(values)
    if array.dtype.kind not in "biuf" or array.size == 0:
        raise InputError(f"{name} must hold real numbers, not {array.size} of type {array.dtype}.")
    array = np.array(array, np.float64, order="C")
    invalid = np.isinf(array) if missing else ~np.isfinite(array)
    if invalid.any():
        index = tuple(int(i) for i in np.unravel_index(np.argmax(invalid), array.shape))
        fault = "infinite" if np.isinf(array[index]) else "missing"
        raise InputError(f"{name} is {fault} at {index}, counting from 0. It must be a number.")
    peak = float(np.nanmax(np.abs(array), initial=0))
    if peak and not 1e-60 < peak < 1e60:
        raise InputError(f"{name} reaches {peak:g}. Rescale it to within 1e-60 and 1e60.")
    return array


def check_real_matrix(name: str, values: Any, *, missing: bool = False) -> Array:
    """Return a two-dimensional array, validated by `check_real_array`."""
    if np.ndim(values) != 2:
        raise InputError(f"{name} must be a matrix, not of shape {np.shape(values)}.")
    return check_real_array(name, values, missing=missing)


def require_enough_atoms(sparsity: int | None, atoms: int) -> None:
    """Raise `InputError` if a code would have more nonzeros than there are atoms."""
    if sparsity and sparsity > atoms:
        raise InputError(
            f"problem.sparsity={sparsity} is above the number of atoms, {atoms}. "
            "Lower it or raise problem.atoms."
        )


def check_shape(name: str, values: Any, shape: tuple[int | None, ...]) -> Array:
    """Return an array of the given shape, validated by `check_real_array`. None matches any length.

    A vector may be given as a row or a column, as MATLAB saves it.
    """
    array = check_real_array(name, values)
    if len(shape) == 1 and array.size == max(array.shape, default=1):
        array = array.ravel()
    matches = array.ndim == len(shape) and all(
        expected in (None, actual) for expected, actual in zip(shape, array.shape, strict=True)
    )
    if not matches:
        needed = ", ".join(str(length or "any") for length in shape)
        raise InputError(f"{name} has shape {array.shape}, but this run needs ({needed}).")
    return array


def to_matrix(values: Any) -> Matrix:
    """Wrap an array. Masked entries become NaN, and a DataFrame keeps its labels."""
    if np.ma.isMaskedArray(values):
        return Matrix(np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values)))
    if not hasattr(values, "columns"):
        return Matrix(values if sparse.issparse(values) else np.asarray(values))
    labels = Labels(list(map(str, values.index)), list(map(str, values.columns)))
    return Matrix(np.asarray(values), labels=labels)
