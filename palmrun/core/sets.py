"""Closed sets as penalties: each is an indicator, whose prox is a projection."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.core.penalties import check_count
from palmrun.errors import InputError


class Set(ABC):
    """A closed set. A point is inside if its distance from the set is at the level of rounding."""

    convex: ClassVar[bool] = True

    @abstractmethod
    def project(self, v: Array) -> Array:
        """Return a nearest point of the set."""

    def value(self, x: Array) -> float:
        """Return 0 inside the set, and infinity outside it.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        is_inside = squared_norm(self.project(x) - x) <= epsilon(x) * self._squared_scale(x)
        return 0.0 if is_inside else math.inf

    def prox(self, v: Array, step: float) -> Array:
        """Return the projection of `v`, whatever the step size is.

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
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
    """The affine set of the solutions of Ax = b, where x is flattened in row-major order.

    Parameters
    ----------
    A : array_like of shape (m, n)
        The coefficients. Its rows may be dependent.
    b : array_like of shape (m,)
        The right-hand side. The equations must have a solution.
    scale : float, default=0.0
        The squared norm of the points to be projected. It sets the tolerance of `value` for a
        projection that lands on the origin, of which only rounding error remains.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.Affine([[1.0, 1.0]], [2.0]).project(np.array([3.0, 0.0])).round(6).tolist()
    [2.5, -0.5]
    """

    def __init__(self, A: ArrayLike, b: ArrayLike, scale: float = 0.0) -> None:
        A = np.asarray(A, float)
        b = np.asarray(b, float)
        if A.ndim != 2 or b.shape != A.shape[:1] or not A.size:
            raise InputError(f"the shapes of A and b, {A.shape} and {b.shape}, do not match")
        if not (np.isfinite(A).all() and np.isfinite(b).all()):
            raise InputError("A and b must hold finite numbers")
        self.rows, self.target = orthonormal_equations(A, b)
        self.scale = scale

    def _squared_scale(self, x: Array) -> float:
        return squared_norm(x) + self.scale

    def project(self, v: Array) -> Array:
        """Subtract the least-norm solution of A·d = A·v − b.

        Parameters
        ----------
        v : ndarray
            A point. It is not modified.

        Returns
        -------
        ndarray
            A nearest point of the set.
        """
        return v - (self.rows.T @ (self.rows @ v.ravel() - self.target)).reshape(v.shape)


@dataclass(frozen=True)
class Bounds(Set):
    """The box lower ≤ x ≤ upper, with bounds that may differ between entries.

    Parameters
    ----------
    lower : ndarray or float
        The lower bounds, which are broadcast to the block's shape.
    upper : ndarray or float
        The upper bounds. An entry with equal bounds is fixed.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.Bounds(np.array([0.0, 2.0]), 3.0).project(np.array([-1.0, 1.0])).tolist()
    [0.0, 2.0]
    """

    lower: Array | float
    upper: Array | float

    def __post_init__(self) -> None:
        if not np.all(np.less_equal(self.lower, self.upper)):
            raise InputError("the bounds need lower <= upper at every entry")

    def project(self, v: Array) -> Array:
        """Clip `v` to the bounds.

        Parameters
        ----------
        v : ndarray
            A point. It is not modified.

        Returns
        -------
        ndarray
            A nearest point of the set.
        """
        return np.clip(v, self.lower, self.upper)


@dataclass(frozen=True)
class Ball(Set):
    """The Euclidean ball ‖x − centre‖ ≤ radius.

    Parameters
    ----------
    radius : float, default=1.0
        The radius, above 0.
    centre : ndarray or float, default=0.0
        The centre, which is broadcast to the block's shape.
    axis : int or None, default=None
        If given, each vector along this axis is constrained, and otherwise the whole block is.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.Ball(5.0).project(np.array([6.0, 8.0])).tolist()
    [3.0, 4.0]
    """

    radius: float = 1.0
    centre: Array | float = 0.0
    axis: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.radius < math.inf:
            raise InputError(f"the radius must be finite and above 0, not {self.radius}")

    def project(self, v: Array) -> Array:
        """Shrink `v` towards the centre if it is outside the ball.

        Parameters
        ----------
        v : ndarray
            A point. It is not modified.

        Returns
        -------
        ndarray
            A nearest point of the set.
        """
        lengths = np.linalg.norm(v - self.centre, axis=self.axis, keepdims=True)
        shrunk = self.centre + (v - self.centre) * (self.radius / np.maximum(lengths, self.radius))
        return np.where(lengths > self.radius, shrunk, v)

    def _squared_scale(self, x: Array) -> float:
        return squared_norm(x) + self.radius**2


@dataclass(frozen=True)
class Sphere(Ball):
    """The Euclidean sphere ‖x − centre‖ = radius.

    Parameters
    ----------
    radius : float, default=1.0
        The radius, above 0.
    centre : ndarray or float, default=0.0
        The centre, which is broadcast to the block's shape.
    axis : int or None, default=None
        If given, each vector along this axis is constrained, and otherwise the whole block is.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.Sphere(10.0).project(np.array([3.0, 4.0])).tolist()
    [6.0, 8.0]
    """

    convex: ClassVar[bool] = False

    def project(self, v: Array) -> Array:
        """Rescale `v` about the centre.

        Parameters
        ----------
        v : ndarray
            A point. It is not modified.

        Returns
        -------
        ndarray
            A nearest point of the set.
        """
        offset = v - self.centre
        # All points of the sphere are equally near to its centre, so choose the diagonal one.
        offset = np.where(np.any(offset, self.axis, keepdims=True), offset, 1.0)
        lengths = np.linalg.norm(offset, axis=self.axis, keepdims=True)
        return self.centre + offset * (self.radius / lengths)


@dataclass(frozen=True)
class Sparse(Set):
    """The set of blocks with a limited number of nonzeros.

    Parameters
    ----------
    count : int
        The maximum number of nonzeros. Ties in the projection go to the lowest index.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.Sparse(1).project(np.array([1.0, -3.0, 2.0])).tolist()
    [0.0, -3.0, 0.0]
    """

    count: int
    convex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("count", self.count)

    def project(self, v: Array) -> Array:
        """Keep the entries of the largest magnitude.

        Parameters
        ----------
        v : ndarray
            A point. It is not modified.

        Returns
        -------
        ndarray
            A nearest point of the set.
        """
        x = v.copy()
        x.flat[np.argsort(-np.abs(v), axis=None, kind="stable")[self.count :]] = 0
        return x


@dataclass(frozen=True)
class Rank(Set):
    """The set of matrices of limited rank.

    Parameters
    ----------
    rank : int
        The maximum rank.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> np.allclose(palmrun.Rank(1).project(np.diag([2.0, 1.0])), np.diag([2.0, 0.0]))
    True
    """

    rank: int
    convex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_count("rank", self.rank)

    def project(self, v: Array) -> Array:
        """Truncate the singular value decomposition of `v`.

        Parameters
        ----------
        v : ndarray
            A point. It is not modified.

        Returns
        -------
        ndarray
            A nearest point of the set.
        """
        left, values, right = np.linalg.svd(v, full_matrices=False)
        return left[:, : self.rank] * values[: self.rank] @ right[: self.rank]


class Semidefinite(Set):
    """The cone of symmetric matrices with no negative eigenvalue.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> np.allclose(palmrun.Semidefinite().project(np.diag([2.0, -1.0])), np.diag([2.0, 0.0]))
    True
    """

    def project(self, v: Array) -> Array:
        """Symmetrise `v`, and set its negative eigenvalues to zero.

        Parameters
        ----------
        v : ndarray
            A point. It is not modified.

        Returns
        -------
        ndarray
            A nearest point of the set.
        """
        values, vectors = np.linalg.eigh((v + v.T) / 2)
        root = vectors * np.sqrt(np.maximum(values, 0))
        return root @ root.T
