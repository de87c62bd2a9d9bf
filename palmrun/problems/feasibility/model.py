"""Two sets: δ_C(x) + ½‖x − y‖² + δ_D(y) (Attouch et al., eq. 28)."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
from pydantic import Field

from palmrun.core import sets
from palmrun.core.arrays import Array, squared_norm
from palmrun.core.problem import Partial
from palmrun.errors import InputError
from palmrun.tasks.checks import real_array, shaped
from palmrun.tasks.keys import ProblemKeys

SetName = Literal["affine", "box", "ball", "sphere", "sparse", "rank", "psd"]


class Keys(ProblemKeys):
    first: SetName
    second: SetName
    radius: float = Field(gt=0, le=1e60)
    lower: float
    upper: float
    sparsity: int = Field(ge=1)
    rank: int = Field(ge=1)


class TwoSets:
    """An exact step is a projection, so `bcd` is von Neumann's method."""

    def __init__(self, first: sets.Set, second: sets.Set) -> None:
        self.penalties = first, second

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        other, own = blocks[1 - index], self.penalties[index]
        return Partial(
            value=lambda x: squared_norm(x - other) / 2,
            gradient=lambda x: x - other,
            curvature=1.0,
            minimise=lambda x, weight: own.project((other + weight * x) / (1 + weight)),
        )


def described(keys: Keys, arrays: Mapping[str, Any]) -> tuple[TwoSets, Array]:
    """Return the problem and the point x0 that `arrays` and the keys describe.

    An array such as `centre` serves either set, and `centre1` or `centre2` only that one. With no
    `A`, the affine set holds the points that agree with x0 wherever that is not NaN.
    """
    if "x0" in arrays:
        point = real_array("x0", arrays["x0"], missing=True)
        point = point.ravel() if 1 in point.shape and point.size > 1 else point
    else:
        sized = [v for k, v in arrays.items() if k.rstrip("12") in ("A", "centre") and np.ndim(v)]
        if not sized:
            raise InputError("The file needs a start named x0, or an A or a centre to give a size.")
        name = next(k for k in arrays if arrays[k] is sized[0])
        point = np.zeros(sized[0].shape[-1] if name[0] == "A" else np.squeeze(sized[0]).shape)
    names = keys.first, keys.second
    pair = (_set(name, place, keys, arrays, point) for place, name in enumerate(names, 1))
    return TwoSets(*pair), np.nan_to_num(point)


def _set(name: str, place: int, keys: Keys, arrays: Mapping[str, Any], x0: Array) -> sets.Set:
    def find(key: str, default: Any = None) -> Any:
        return arrays.get(f"{key}{place}", arrays.get(key, default))

    def entrywise(key: str, default: float) -> Array:
        values = np.asarray(find(key, default))
        if values.dtype.kind not in "iuf" or np.isnan(values).any():
            raise InputError(f"{key} must hold numbers.")
        if values.size == 1 or np.squeeze(values).shape == np.squeeze(x0).shape:
            return values.astype(float).reshape(x0.shape if values.size > 1 else ())
        raise InputError(f"{key} has shape {values.shape}, but x0 has shape {x0.shape}.")

    if name == "affine" and find("A") is None:
        if not np.isnan(x0).any():
            raise InputError(
                "An affine set needs arrays A and b, or a start whose free entries are empty. "
                "Or choose other sets with problem.first and problem.second."
            )
        return sets.Bounds(np.nan_to_num(x0, nan=-np.inf), np.nan_to_num(x0, nan=np.inf))
    if name == "affine":
        A = find("A")
        A = shaped("A", A if np.ndim(A) > 1 else [A], (None, x0.size))
        b = shaped("b", find("b", np.zeros(len(A))), (len(A),))
        return sets.Affine(A, b, squared_norm(np.nan_to_num(x0)) + keys.radius**2)
    if name == "box":
        lower, upper = entrywise("lower", keys.lower), entrywise("upper", keys.upper)
        if (lower > upper).any():
            raise InputError("The box is empty: its lower bound is above its upper one.")
        return sets.Bounds(lower, upper)
    if name in ("ball", "sphere"):
        radius = float(shaped("radius", find("radius", keys.radius), (1,))[0])
        if radius <= 0:
            raise InputError(f"The radius must be above 0, not {radius}.")
        centre = real_array("centre", entrywise("centre", 0.0))
        return (sets.Ball if name == "ball" else sets.Sphere)(radius, centre)
    if name == "sparse":
        return sets.Sparse(keys.sparsity)
    if x0.ndim != 2 or (name == "psd" and x0.shape[0] != x0.shape[1]):
        kind = "square matrix" if name == "psd" else "matrix"
        raise InputError(f"The set '{name}' needs a start x0 that is a {kind}, not {x0.shape}.")
    return sets.Rank(keys.rank) if name == "rank" else sets.Semidefinite()


def crossing_pair(
    keys: Keys, rows: int | None, columns: int | None, rng: np.random.Generator
) -> dict[str, Array]:
    """Draw the arrays of two sets that meet at a common point, and a start near it."""
    names = keys.first, keys.second
    if {"rank", "psd"} & {*names}:
        shape: tuple[int, ...] = rows or 12, columns or rows or 12
    else:
        shape = (rows or 40,) if columns is None else (rows or 40, columns)
    common = rng.standard_normal(shape)
    for place, name in enumerate(names, 1):
        if name not in ("affine", "ball", "sphere"):
            common = _set(name, place, keys, {}, common).project(common)
    arrays = {}
    for place, name in enumerate(names, 1):
        if name == "affine":  # two such sets must leave each other room
            count = max(common.size // (3 if names[0] == names[1] else 2), 1)
            A = arrays[f"A{place}"] = rng.standard_normal((count, common.size))
            arrays[f"b{place}"] = A @ common.ravel()
        away = sets.Sphere(keys.radius).project(rng.standard_normal(shape))
        arrays[f"centre{place}"] = common + away
    return arrays | {"x0": common + 0.3 * rng.standard_normal(shape)}


def tangent_pair(keys: Keys) -> dict[str, Array]:
    """Return a circle about the origin, the line that touches its top, and a start."""
    if {keys.first, keys.second} not in ({"affine", "sphere"}, {"affine", "ball"}):
        raise InputError("dataset=tangent is an affine set beside a sphere or a ball.")
    return {"A": np.array([[0.0, 1]]), "b": np.array([keys.radius]), "x0": np.full(2, keys.radius)}
