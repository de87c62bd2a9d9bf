"""Closed sets as penalties: each is an indicator, whose prox is a projection."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.linalg

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.errors import InputError


class Set(ABC):
    """A closed set. A point is inside if its distance from the set is at the level of rounding."""

    convex: ClassVar[bool] = True

    @abstractmethod
    def project(self, v: Array) -> Array:
        """Return a nearest point of the set."""

    def value(self, x: Array) -> float:
        is_inside = squared_norm(self.project(x) - x) <= epsilon(x) * self._squared_scale(x)
        return 0.0 if is_inside else math.inf

    def prox(self, v: Array, step: float) -> Array:
        return self.project(v) if np.isfinite(v).all() else v  # LAPACK rejects non-finite values

    def _squared_scale(self, x: Array) -> float:
        """Return the squared magnitude that sets the rounding error of projecting x."""
        return squared_norm(x)


def orthonormal_equations(A: Array, b: Array) -> tuple[Array, Array]:
    """Return equations with orthonormal rows and the same solutions as Ax = b."""
    left, values, rows = scipy.linalg.svd(A, full_matrices=False)
    kept = values > max(A.shape) * np.finfo(float).eps * values[0]
    target = left[:, kept].T @ b
    squared_residual = squared_norm(b - left[:, kept] @ target)
    if squared_residual > 1e-12 * squared_norm(b):
        fraction = math.sqrt(squared_residual / squared_norm(b))
        raise InputError(f"Ax = b has no solution: the best x leaves {fraction:.2g} of b's norm.")
    return rows[kept], target / values[kept]


class Affine(Set):
    """The solutions of Ax = b, where x is flattened in row-major order.

    `scale` is the squared norm of the points to be projected. It sets the tolerance for a
    projection that lands on the origin, of which only rounding error remains.
    """

    def __init__(self, A: Array, b: Array, scale: float = 0.0) -> None:
        self.rows, self.target = orthonormal_equations(A, b)
        self.scale = scale

    def _squared_scale(self, x: Array) -> float:
        return squared_norm(x) + self.scale

    def project(self, v: Array) -> Array:
        return v - (self.rows.T @ (self.rows @ v.ravel() - self.target)).reshape(v.shape)


@dataclass(frozen=True)
class Bounds(Set):
    """lower ≤ x ≤ upper, entry by entry. Equal bounds fix an entry."""

    lower: Array | float
    upper: Array | float

    def project(self, v: Array) -> Array:
        return np.clip(v, self.lower, self.upper)


@dataclass(frozen=True)
class Ball(Set):
    """‖x − centre‖ ≤ radius, for the whole block or for each vector along `axis`."""

    radius: float = 1.0
    centre: Array | float = 0.0
    axis: int | None = None

    def project(self, v: Array) -> Array:
        lengths = np.linalg.norm(v - self.centre, axis=self.axis, keepdims=True)
        shrunk = self.centre + (v - self.centre) * (self.radius / np.maximum(lengths, self.radius))
        return np.where(lengths > self.radius, shrunk, v)

    def _squared_scale(self, x: Array) -> float:
        return squared_norm(x) + self.radius**2


@dataclass(frozen=True)
class Sphere(Ball):
    """‖x − centre‖ = radius."""

    convex: ClassVar[bool] = False

    def project(self, v: Array) -> Array:
        offset = v - self.centre
        # All points of the sphere are equally near to its centre, so choose the diagonal one.
        offset = np.where(np.any(offset, self.axis, keepdims=True), offset, 1.0)
        lengths = np.linalg.norm(offset, axis=self.axis, keepdims=True)
        return self.centre + offset * (self.radius / lengths)


@dataclass(frozen=True)
class Sparse(Set):
    """At most `count` nonzeros. Ties go to the lowest index."""

    count: int
    convex: ClassVar[bool] = False

    def project(self, v: Array) -> Array:
        x = v.copy()
        x.flat[np.argsort(-np.abs(v), axis=None, kind="stable")[self.count :]] = 0
        return x


@dataclass(frozen=True)
class Rank(Set):
    """Matrices of rank at most `rank`."""

    rank: int
    convex: ClassVar[bool] = False

    def project(self, v: Array) -> Array:
        left, values, right = np.linalg.svd(v, full_matrices=False)
        return left[:, : self.rank] * values[: self.rank] @ right[: self.rank]


class Semidefinite(Set):
    """Symmetric matrices with no negative eigenvalue."""

    def project(self, v: Array) -> Array:
        values, vectors = np.linalg.eigh((v + v.T) / 2)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return root @ root.T
