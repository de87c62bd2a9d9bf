"""The feasibility problem for two sets: δ_C(x) + ½‖x − y‖² + δ_D(y) (Attouch et al., eq. 28)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from palmrun.core import sets
from palmrun.core.arrays import Array, squared_norm
from palmrun.core.problem import Partial
from palmrun.errors import InputError
from palmrun.problems.feasibility.settings import FeasibilityKeys
from palmrun.tasks.checks import check_real_array, check_shape


class TwoSets:
    """An exact step is a projection, so `bcd` is von Neumann's method."""

    def __init__(self, first: sets.Set, second: sets.Set) -> None:
        self.penalties = first, second

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        other = blocks[1 - index]
        constraint = self.penalties[index]
        return Partial(
            value=lambda x: squared_norm(x - other) / 2,
            gradient=lambda x: x - other,
            curvature=1.0,
            minimise=lambda x, weight: constraint.project((other + weight * x) / (1 + weight)),
            quadratic=lambda: (np.eye(1), other),
        )


def build_problem(keys: FeasibilityKeys, arrays: Mapping[str, Any]) -> tuple[TwoSets, Array]:
    """Return the problem and the point x0 that the keys and `arrays` describe.

    An array such as `centre` applies to both sets, and `centre1` or `centre2` only to that one.
    With no `A`, the affine set holds the points that agree with x0 wherever x0 is not NaN.
    """
    x0 = _read_x0(arrays)
    first = build_set(keys.first, keys, _arrays_for_set(arrays, 1), x0)
    second = build_set(keys.second, keys, _arrays_for_set(arrays, 2), x0)
    return TwoSets(first, second), np.nan_to_num(x0)


def _read_x0(arrays: Mapping[str, Any]) -> Array:
    """Return x0, which may hold NaN. By default it is the origin, sized by an A or a centre."""
    if "x0" in arrays:
        x0 = check_real_array("x0", arrays["x0"], missing=True)
        is_vector = 1 in x0.shape and x0.size > 1
        return x0.ravel() if is_vector else x0
    for name, values in arrays.items():
        kind = name.rstrip("12")
        if kind == "A" and np.ndim(values):
            return np.zeros(values.shape[-1])
        if kind == "centre" and np.ndim(values):
            return np.zeros(np.squeeze(values).shape)
    raise InputError("The file needs a start named x0, or an A or a centre to give a size.")


def _arrays_for_set(arrays: Mapping[str, Any], number: int) -> dict[str, Any]:
    """Return the arrays of set 1 or 2, in which `A1` or `A2` replaces `A`, and so on."""
    suffix = str(number)
    specific = {
        name.removesuffix(suffix): values
        for name, values in arrays.items()
        if name.endswith(suffix)
    }
    return {**arrays, **specific}


def build_set(name: str, keys: FeasibilityKeys, arrays: Mapping[str, Any], x0: Array) -> sets.Set:
    """Return the set of this kind, in the space of x0. The arrays take precedence over the keys."""
    if name == "affine":
        return _build_affine_set(keys, arrays, x0)
    if name == "box":
        lower = _read_entrywise(arrays, "lower", keys.lower, x0)
        upper = _read_entrywise(arrays, "upper", keys.upper, x0)
        if (lower > upper).any():
            raise InputError("The box is empty: its lower bound is above its upper one.")
        return sets.Bounds(lower, upper)
    if name in ("ball", "sphere"):
        radius = float(check_shape("radius", arrays.get("radius", keys.radius), (1,))[0])
        if radius <= 0:
            raise InputError(f"The radius must be above 0, not {radius}.")
        centre = check_real_array("centre", _read_entrywise(arrays, "centre", 0.0, x0))
        return sets.Ball(radius, centre) if name == "ball" else sets.Sphere(radius, centre)
    if name == "sparse":
        return sets.Sparse(keys.sparsity)
    if x0.ndim != 2 or (name == "psd" and x0.shape[0] != x0.shape[1]):
        kind = "square matrix" if name == "psd" else "matrix"
        raise InputError(f"The set '{name}' needs a start x0 that is a {kind}, not {x0.shape}.")
    return sets.Rank(keys.rank) if name == "rank" else sets.Semidefinite()


def _build_affine_set(keys: FeasibilityKeys, arrays: Mapping[str, Any], x0: Array) -> sets.Set:
    A = arrays.get("A")
    if A is None:
        if not np.isnan(x0).any():
            raise InputError(
                "An affine set needs arrays A and b, or a start whose free entries are empty. "
                "Or choose other sets with problem.first and problem.second."
            )
        return sets.Bounds(np.nan_to_num(x0, nan=-np.inf), np.nan_to_num(x0, nan=np.inf))
    A = check_shape("A", A if np.ndim(A) > 1 else [A], (None, x0.size))
    b = check_shape("b", arrays.get("b", np.zeros(len(A))), (len(A),))
    return sets.Affine(A, b, squared_norm(np.nan_to_num(x0)) + keys.radius**2)


def _read_entrywise(arrays: Mapping[str, Any], name: str, default: float, x0: Array) -> Array:
    """Return a parameter that is a scalar, or has one value for each entry of x0."""
    values = np.asarray(arrays.get(name, default))
    if values.dtype.kind not in "iuf" or np.isnan(values).any():
        raise InputError(f"{name} must hold numbers.")
    if values.size == 1:
        return values.astype(float).reshape(())
    if np.squeeze(values).shape != np.squeeze(x0).shape:
        raise InputError(f"{name} has shape {values.shape}, but x0 has shape {x0.shape}.")
    return values.astype(float).reshape(x0.shape)
