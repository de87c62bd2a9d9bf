"""Rank reduction of a correlation matrix (Attouch et al., Example 1 and eq. 30):

    δ(X has unit rows) + (ρ/2)‖X − Y‖² + G(Y),    G(Y) = ¼‖NNᵀ − C‖²,

where N is Y with its rows normalised. The paper does not specify G off the manifold of unit rows.
This G does not pull Y off the manifold, so for any ρ a critical point has Y = X and solves the
unrelaxed problem. The blocks are Y and then X, so that the X returned is fitted to the last Y.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.optimize import minimize

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.penalties import Zero
from palmrun.core.problem import Partial
from palmrun.core.sets import Sphere
from palmrun.jit.blas import serial_blas

UNIT_ROWS = Sphere(axis=1)
RELATIVE_RHO = 0.1  # the default ρ, as a multiple of the start's ‖XXᵀ − C‖₂
MAX_INNER_STEPS = 50  # of L-BFGS, in one step on Y
INNER_TOLERANCE = 1e-2  # L-BFGS stops once the gradient has shrunk by this factor


def principal_start(C: Array, rank: int, rng: np.random.Generator) -> Array:
    """Return the leading principal components, with rows rescaled to unit length.

    A little noise avoids a zero row or column, which would be a saddle point.
    """
    leading = len(C) - rank, len(C) - 1
    values, vectors = scipy.linalg.eigh(C, subset_by_index=leading)
    X = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    return UNIT_ROWS.project(X + 1e-6 * rng.standard_normal(X.shape))


def default_rho(C: Array, X: Array) -> float:
    """Return a ρ on the scale of G's negative curvature. A larger one only shortens the steps."""
    misfit = X @ X.T - C
    vector = np.cos(np.arange(len(C)))
    for _ in range(20):  # power iteration; a rough norm is enough
        vector = misfit @ (vector / (np.linalg.norm(vector) or 1))
    return RELATIVE_RHO * max(float(np.linalg.norm(vector)), 1e-3)


def distance(C: Array, X: Array) -> float:
    """Return ‖XXᵀ − C‖_F."""
    return math.sqrt(squared_norm(X @ X.T - C))


class CorrelationModel:
    """The relaxed objective, on the blocks (Y, X)."""

    penalties = (Zero(), UNIT_ROWS)

    def __init__(self, C: Array, rho: float) -> None:
        self.C = C
        self.rho = rho
        self.energy = squared_norm(C)
        self.units = rho, rho

    def named_data(self) -> dict[str, object]:
        """Return the data by name, for `palmrun.data_of`."""
        return {"C": self.C, "rho": self.rho}

    def misfit(self, Y: Array) -> tuple[float, Array]:
        """Return G and its gradient, from one product with C."""
        norms = np.linalg.norm(Y, axis=1, keepdims=True)
        N = Y / norms
        CN = self.C @ N
        gram = N.T @ N
        squared_distance = self.energy - 2 * inner(N, CN) + squared_norm(gram)
        if squared_distance < 1e-6 * self.energy:  # cancellation has lost too many digits
            squared_distance = distance(self.C, N) ** 2
        gradient = N @ gram - CN
        tangential = gradient - N * np.sum(gradient * N, axis=1, keepdims=True)
        return squared_distance / 4, tangential / norms

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        Y, X = blocks
        rho = self.rho
        if index == 1:
            return Partial(
                value=lambda X: rho / 2 * squared_norm(X - Y) + self.misfit(Y)[0],
                gradient=lambda X: rho * (X - Y),
                curvature=rho,
                minimise=lambda X, weight: UNIT_ROWS.project(rho * Y + weight * X),
            )

        def minimise(centre: Array, weight: float) -> Array:
            return self._prox(centre, (rho * X + weight * centre) / (rho + weight), rho + weight)

        return Partial(  # no Lipschitz constant is known, so PALM backtracks
            value=lambda Y: rho / 2 * squared_norm(X - Y) + self.misfit(Y)[0],
            gradient=lambda Y: rho * (Y - X) + self.misfit(Y)[1],
            minimise=minimise,
        )

    @serial_blas  # SciPy and NumPy each have a BLAS, and their threads would compete
    def _prox(self, Y: Array, centre: Array, weight: float) -> Array:
        """Minimise G + (weight/2)‖· − centre‖² approximately, by L-BFGS from Y."""

        def objective(flat: Array) -> tuple[float, Array]:
            value, gradient = self.misfit(flat.reshape(Y.shape))
            offset = flat - centre.ravel()
            return value + weight / 2 * squared_norm(offset), gradient.ravel() + weight * offset

        initial_value, gradient = objective(Y.ravel())
        tolerance = INNER_TOLERANCE * np.abs(gradient).max()
        options = {"gtol": tolerance, "ftol": 0, "maxiter": MAX_INNER_STEPS}
        result = minimize(objective, Y.ravel(), method="L-BFGS-B", jac=True, options=options)
        return result.x.reshape(Y.shape) if result.fun < initial_value else Y
