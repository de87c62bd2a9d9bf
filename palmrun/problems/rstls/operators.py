"""The general form: any matrices or linear operators."""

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

SMALL = 200  # columns, up to which the Hessian in z is formed and its norm is exact


def kernel_partial(u: Array, value: float, gram: Array, pull: Array, kappa: float) -> Partial:
    """Return F as a function of u, from its `value` at `u`, BᵀB and Bᵀ(b − A(u)z).

    B = [A₁z … Aₘz]. The exact step is eq. 29, with b − A_obs·z in place of b. It is taken as a
    change from `u`, which loses fewer digits.
    """
    gram, pull = gram + kappa * np.eye(len(u)), pull - kappa * u

    def minimise(centre: Array, weight: float) -> Array:
        system = gram + weight / 2 * np.eye(len(u))
        return u + np.linalg.solve(system, pull + weight / 2 * (centre - u))

    return Partial(
        value=lambda v: value + float((v - u) @ (gram @ (v - u) - 2 * pull)),
        gradient=lambda v: 2 * (gram @ (v - u) - pull),
        curvature=2 * gram,
        minimise=minimise,
    )


class Operators:
    """The blocks are z, with a column per right-hand side, and u if there is any structure.

    `roughness` is DᵀD, and None the identity.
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
        self.is_small, self.b, self.kappa = columns <= SMALL, b, kappa
        self.least = 2 * ridge if roughness is None else 0.0
        self.smoothing = ridge * (sparse.eye_array(columns) if roughness is None else roughness)
        self.penalties = [Zero()] * (2 if structure else 1)
        self.operators = [observed, *structure]
        if self.is_small:
            self.operators = [each @ np.eye(columns) for each in self.operators]
        elif any(isinstance(each, LinearOperator) for each in self.operators):
            self.operators = [aslinearoperator(each) for each in self.operators]

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        z, u = blocks[0], blocks[1] if len(blocks) > 1 else np.zeros(0)
        if index == 0:
            return self._image_partial(u)
        fit, *parts = (np.ravel(each @ z) for each in self.operators)
        columns = np.array(parts)
        residual = self.b.ravel() - fit - u @ columns
        value = squared_norm(residual) + inner(z, self.smoothing @ z) + self.kappa * squared_norm(u)
        return kernel_partial(u, value, columns @ columns.T, columns @ residual, self.kappa)

    def _image_partial(self, u: Array) -> Partial:
        A, *structure = self.operators
        for weight, part in zip(u, structure, strict=True):
            A = A + weight * part
        transposed, constant = A.T, self.kappa * squared_norm(u)

        def value(z: Array) -> float:
            return squared_norm(A @ z - self.b) + inner(z, self.smoothing @ z) + constant

        if self.is_small:
            hessian = transposed @ A + self.smoothing
            spectrum = 2 * np.linalg.eigvalsh(hessian) if u.size else self._fixed_spectrum
            bound = float(spectrum[-1])
            least = max(self.least, float(spectrum[0]))
        else:  # by the triangle inequality, which is nearly tight while u is small
            *norms, rough = self._norms
            bound = 2 * (np.dot(norms, [1, *np.abs(u)]) ** 2 + rough)
            least = self.least

        def minimise(centre: Array, weight: float) -> Array:
            target = transposed @ self.b + weight / 2 * centre
            if self.is_small:
                return scipy.linalg.solve(hessian + weight / 2 * np.eye(len(hessian)), target)
            system = LinearOperator(
                self.smoothing.shape,
                lambda z: transposed @ (A @ z) + self.smoothing @ z + weight / 2 * z,
                dtype=float,
            )
            pairs = zip(target.T, centre.T, strict=True)
            return np.column_stack([cg(system, t, z, rtol=1e-13)[0] for t, z in pairs])

        return Partial(
            value,
            gradient=lambda z: 2 * (transposed @ (A @ z - self.b) + self.smoothing @ z),
            curvature=float(bound),
            minimise=minimise,
            convexity=least,
        )

    @functools.cached_property
    def _fixed_spectrum(self) -> Array:
        return 2 * np.linalg.eigvalsh(self.operators[0].T @ self.operators[0] + self.smoothing)

    @functools.cached_property
    def _norms(self) -> list[float]:
        return [_norm(each) for each in (*self.operators, self.smoothing)]


def _norm(operator: Operator) -> float:
    """Bound the spectral norm from above, to about a millionth."""
    A = aslinearoperator(operator)
    start = np.random.default_rng(0).standard_normal(A.shape[1])
    image = A.T @ (A @ start)
    scale = float(np.linalg.norm(image) / np.linalg.norm(start))
    if np.allclose(image, scale * start, rtol=1e-12, atol=0):  # Lanczos would break down at once
        return scale**0.5
    largest = eigsh(A.T @ A / scale, 1, v0=start, tol=1e-6, return_eigenvectors=False)[0]
    return float(np.sqrt(scale * largest * (1 + 1e-6)))
