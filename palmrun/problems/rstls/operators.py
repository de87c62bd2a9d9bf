"""The problem in the operator form, which takes any matrices or linear operators."""

import functools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, cg, eigsh

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.penalties import Zero
from palmrun.core.problem import Partial

Operator: TypeAlias = Any
"""An array, a SciPy sparse array or a `LinearOperator`."""

MAX_DENSE_COLUMNS = 200  # up to this size, the Hessian in z is formed and its norm is exact
NORM_TOLERANCE = 1e-6  # the relative accuracy of a larger operator's spectral norm


def u_block(blocks: Sequence[Array]) -> Array:
    """Return the second block, or an empty array if u is not estimated."""
    return blocks[1] if len(blocks) > 1 else np.zeros(0)


def build_u_partial(u: Array, value: float, gram: Array, rhs: Array, kappa: float) -> Partial:
    """Return F as a function of u, from its `value` at `u`, `gram` = BᵀB and `rhs` = Bᵀ(b − A(u)z).

    B = [A₁z … Aₘz]. The exact step is eq. 29, with b − A_obs·z in place of b. It is computed as an
    increment of `u`, which loses fewer digits.
    """
    gram = gram + kappa * np.eye(len(u))
    rhs = rhs - kappa * u

    def minimise(centre: Array, weight: float) -> Array:
        system = gram + weight / 2 * np.eye(len(u))
        return u + np.linalg.solve(system, rhs + weight / 2 * (centre - u))

    return Partial(
        value=lambda v: value + float((v - u) @ (gram @ (v - u) - 2 * rhs)),
        gradient=lambda v: 2 * (gram @ (v - u) - rhs),
        curvature=2 * gram,
        minimise=minimise,
    )


class OperatorProblem:
    """The blocks are z, with a column for each right-hand side, and u if there is any structure.

    `roughness` is DᵀD, or None for the identity.
    """

    def __init__(
        self,
        observed: Operator,
        structure: Sequence[Operator],
        b: Array,
        ridge: float,
        kappa: float,
        roughness: Operator | None = None,
    ) -> None:
        columns = observed.shape[1]
        self.b = b
        self.kappa = kappa
        self.is_dense = columns <= MAX_DENSE_COLUMNS
        self.min_convexity = 2 * ridge if roughness is None else 0.0
        self.smoothing = ridge * (sparse.eye_array(columns) if roughness is None else roughness)
        self.penalties = [Zero()] * (2 if structure else 1)
        self.operators = [observed, *structure]
        if self.is_dense:
            self.operators = [operator @ np.eye(columns) for operator in self.operators]
        elif any(isinstance(operator, LinearOperator) for operator in self.operators):
            self.operators = [aslinearoperator(operator) for operator in self.operators]

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        u = u_block(blocks)
        if index == 0:
            return self._build_z_partial(u)
        z = blocks[0]
        fit, *products = (np.ravel(operator @ z) for operator in self.operators)
        columns = np.array(products)  # those of B
        residual = self.b.ravel() - fit - u @ columns
        value = squared_norm(residual) + inner(z, self.smoothing @ z) + self.kappa * squared_norm(u)
        return build_u_partial(u, value, columns @ columns.T, columns @ residual, self.kappa)

    def _build_z_partial(self, u: Array) -> Partial:
        A, *structure = self.operators
        for coefficient, matrix in zip(u, structure, strict=True):
            A = A + coefficient * matrix
        transposed = A.T
        u_penalty = self.kappa * squared_norm(u)

        def value(z: Array) -> float:
            return squared_norm(A @ z - self.b) + inner(z, self.smoothing @ z) + u_penalty

        if self.is_dense:
            normal_matrix = transposed @ A + self.smoothing
            spectrum = 2 * np.linalg.eigvalsh(normal_matrix) if u.size else self._fixed_spectrum
            lipschitz = float(spectrum[-1])
            convexity = max(self.min_convexity, float(spectrum[0]))
        else:  # by the triangle inequality, which is nearly tight while u is small
            *norms, smoothing_norm = self._norms
            lipschitz = 2 * (np.dot(norms, [1, *np.abs(u)]) ** 2 + smoothing_norm)
            convexity = self.min_convexity

        def minimise(centre: Array, weight: float) -> Array:
            rhs = transposed @ self.b + weight / 2 * centre
            if self.is_dense:
                identity = np.eye(len(normal_matrix))
                return scipy.linalg.solve(normal_matrix + weight / 2 * identity, rhs)
            system = LinearOperator(
                self.smoothing.shape,
                lambda z: transposed @ (A @ z) + self.smoothing @ z + weight / 2 * z,
                dtype=float,
            )
            solutions = [
                cg(system, column, start, rtol=1e-13)[0]
                for column, start in zip(rhs.T, centre.T, strict=True)
            ]
            return np.column_stack(solutions)

        return Partial(
            value,
            gradient=lambda z: 2 * (transposed @ (A @ z - self.b) + self.smoothing @ z),
            curvature=float(lipschitz),
            minimise=minimise,
            convexity=convexity,
        )

    @functools.cached_property
    def _fixed_spectrum(self) -> Array:
        """The eigenvalues of the Hessian in z at u = 0."""
        return 2 * np.linalg.eigvalsh(self.operators[0].T @ self.operators[0] + self.smoothing)

    @functools.cached_property
    def _norms(self) -> list[float]:
        return [_bound_spectral_norm(operator) for operator in (*self.operators, self.smoothing)]


def _bound_spectral_norm(operator: Operator) -> float:
    """Return an upper bound on the spectral norm, within about `NORM_TOLERANCE`."""
    A = aslinearoperator(operator)
    start = np.random.default_rng(0).standard_normal(A.shape[1])
    product = A.T @ (A @ start)
    scale = float(np.linalg.norm(product) / np.linalg.norm(start))
    if np.allclose(product, scale * start, rtol=1e-12, atol=0):  # Lanczos would break down at once
        return scale**0.5
    largest = eigsh(A.T @ A / scale, 1, v0=start, tol=NORM_TOLERANCE, return_eigenvectors=False)[0]
    return float(np.sqrt(scale * largest * (1 + NORM_TOLERANCE)))
