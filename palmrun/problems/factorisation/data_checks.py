"""Errors and warnings about a factorisation's data, whether it is in memory or in chunks."""

import math
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.problems.factorisation.losses import Loss
from palmrun.warning_codes import Code, CodedWarning

NOTHING_TO_FIT = "The data has no entry left to fit: all are missing or held out."


def relative_error(squared_error: float, energy: float) -> float:
    """Return √(squared_error/energy), which is 0 for an exact fit to zeros."""
    if energy:
        return math.sqrt(squared_error / energy)
    return math.inf if squared_error else 0.0


def check_layout(array: Any) -> None:
    """Refuse an array that is not a matrix or a tensor of real numbers."""
    if array.ndim < 2 or 0 in array.shape:
        raise InputError(f"The data has shape {array.shape}; it must be a matrix or a tensor.")
    if array.dtype.kind not in "biuf":
        raise InputError(f"The data must hold real numbers, not {array.dtype}.")


def reject_infinity(position: Sequence[int]) -> NoReturn:
    """Raise the error for an infinite entry."""
    raise InputError(
        f"The data is infinite at {tuple(position)}, counting from 0. Use NaN for a missing entry."
    )


def check_signs(lowest: float, highest: float, negative_count: int, loss: Loss) -> None:
    """Refuse data that nonnegative factors cannot fit under this loss."""
    if highest <= 0 and (lowest < 0 or loss.beta < 2):
        message = "Nothing in the data is positive, so its nonnegative factors would be zero."
        if lowest < 0:
            message += " If it is in decibels or logarithms, convert it to a linear scale first."
        raise InputError(message)
    if lowest < 0 and loss.beta < 2:
        raise InputError(
            f"{negative_count} entries are negative, down to {lowest:g}, and this "
            "problem.loss needs counts or powers. Use the raw values, or problem.loss=frobenius."
        )


def choose_safe_type(peak: float, dtype: np.dtype[Any]) -> tuple[np.dtype[Any], list[str]]:
    """Return a type that holds sums of squares of values of this magnitude, and any warning."""
    if peak and not 1e-100 < peak < 1e100:
        raise InputError(
            f"The data's largest magnitude is {peak:g}. Rescale it to between 1e-100 and 1e100."
        )
    if peak and dtype == np.float32 and not 1e-14 < peak < 1e15:
        message = f"float64 was used, because float32 cannot hold sums of squares of {peak:.3g}"
        return np.dtype(np.float64), [CodedWarning(Code.PRECISION_RAISED, message)]
    return dtype, []


def warn_of_negatives(count: int, negative_energy: float, energy: float) -> list[str]:
    """Return a warning if there are negative entries, whose sum of squares is given."""
    if not count:
        return []
    message = f"{count} entries are negative; they are kept, and cannot be fitted"
    min_error = relative_error(negative_energy, energy)
    if min_error > 0.1:
        message += f", so the relative error cannot fall below {min_error:.2f}"
    return [CodedWarning(Code.NEGATIVE_ENTRIES, message)]


def warn_of_ignored_entries(zero_count: int, empty_slices: list[Array], loss: Loss) -> list[str]:
    """Return warnings about zeros that the loss leaves out, and about slices with no data."""
    warnings: list[str] = []
    if loss.beta == 0 and zero_count:
        message = f"{zero_count} zeros are left out, since problem.loss=is is infinite at them"
        warnings.append(CodedWarning(Code.ZEROS_IGNORED, message))
    for axis, indices in enumerate(empty_slices):
        if len(indices):
            message = f"{len(indices)} slice(s) along axis {axis} have no data, and get zero weight"
            warnings.append(CodedWarning(Code.EMPTY_SLICES, message))
    return warnings
