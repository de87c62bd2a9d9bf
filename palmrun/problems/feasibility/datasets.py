"""The pairs of sets for `dataset=generated` and `dataset=tangent`."""

import numpy as np

from palmrun.core import sets
from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.problems.feasibility.model import build_set
from palmrun.problems.feasibility.settings import FeasibilityKeys

DEFAULT_MATRIX_SIDE = 12
DEFAULT_VECTOR_LENGTH = 40
START_DEVIATION = 0.3  # the standard deviation of x0 about the common point


def generate_intersecting_sets(
    keys: FeasibilityKeys, rows: int | None, columns: int | None, rng: np.random.Generator
) -> dict[str, Array]:
    """Draw the arrays of two sets that meet at a common point, and a start near it."""
    names = keys.first, keys.second
    shape: tuple[int, ...]
    if "rank" in names or "psd" in names:
        rows = rows or DEFAULT_MATRIX_SIDE
        shape = rows, columns or rows
    else:
        rows = rows or DEFAULT_VECTOR_LENGTH
        shape = (rows,) if columns is None else (rows, columns)

    # Project the common point onto the sets that the keys fix, then draw the others through it.
    common = rng.standard_normal(shape)
    for name in names:
        if name not in ("affine", "ball", "sphere"):
            common = build_set(name, keys, {}, common).project(common)
    arrays = {}
    for number, name in enumerate(names, 1):
        if name == "affine":
            # Two affine sets get fewer equations each, so that they share more than a point.
            divisor = 3 if keys.first == keys.second else 2
            A = rng.standard_normal((max(common.size // divisor, 1), common.size))
            arrays[f"A{number}"] = A
            arrays[f"b{number}"] = A @ common.ravel()
        offset = sets.Sphere(keys.radius).project(rng.standard_normal(shape))
        arrays[f"centre{number}"] = common + offset
    arrays["x0"] = common + START_DEVIATION * rng.standard_normal(shape)
    return arrays


def generate_tangent_sets(keys: FeasibilityKeys) -> dict[str, Array]:
    """Return the arrays of a circle about the origin and the tangent at its top, and a start."""
    if {keys.first, keys.second} not in ({"affine", "sphere"}, {"affine", "ball"}):
        raise InputError(
            "dataset=tangent needs one of problem.first and problem.second to be affine, "
            "and the other to be sphere or ball."
        )
    return {"A": np.array([[0.0, 1]]), "b": np.array([keys.radius]), "x0": np.full(2, keys.radius)}
