"""Rank reduction of a correlation matrix (Attouch et al., Example 1 and eq. 30):

    δ(X has unit rows) + (ρ/2)‖X − Y‖² + G(Y),    G(Y) = ¼‖NNᵀ − C‖²,

where N is Y with its rows at unit length. The paper leaves G open off the manifold. This one does
not pull Y off it, so a critical point has Y = X and solves the unrelaxed problem, whatever ρ is.
The blocks are Y and then X, so that the X returned is fitted to the last Y.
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
from palmrun.errors import InputError
from palmrun.jit.blas import serial_blas
from palmrun.tasks.checks import real_matrix
from palmrun.warning_codes import Code, CodedWarning

UNIT_ROWS = Sphere(axis=1)
STIFFNESS = 0.1  # ρ, as a multiple of the start's ‖XXᵀ − C‖₂
INNER_STEPS, INNER_FALL = 50, 1e-2


def checked(values: Array) -> tuple[Array, list[str]]:
    """Return a symmetric matrix, from a whole one or from one triangle, and notes on it."""
    C = real_matrix("The correlation matrix", values, missing=True)
    if C.shape[0] != C.shape[1]:
        raise InputError(f"A correlation matrix is square, not {C.shape[0]}x{C.shape[1]}.")
    C = np.where(np.isnan(C), C.T, C)
    np.fill_diagonal(C, np.nan_to_num(C.diagonal(), nan=1))
    C = real_matrix("The correlation matrix", C)
    notes: list[str] = []
    if (peak := np.abs(C).max()) > 1.5:
        raise InputError(
            f"The matrix reaches {peak:g}, so it is no correlation matrix. Divide a covariance "
            "matrix by its standard deviations, and percentages by 100."
        )
    if not (np.triu(C, 1).any() and np.tril(C, -1).any()) and (C != C.T).any():
        C = C + C.T - np.diag(C.diagonal())
        notes.append(
            CodedWarning(Code.SYMMETRISED, "one triangle is zero, so the other was mirrored")
        )
    if (skew := np.abs(C - C.T).max()) > 1e-6:
        notes.append(
            CodedWarning(
                Code.SYMMETRISED,
                f"it differs from its transpose by up to {skew:.2g}, so their mean was fitted",
            )
        )
    if np.abs(C.diagonal() - 1).max() > 1e-6:
        notes.append(
            CodedWarning(
                Code.DIAGONAL_NOT_ONE,
                "its diagonal is not 1, which adds a constant to the distance",
            )
        )
    return (C + C.T) / 2, notes


def principal_start(C: Array, rank: int, rng: np.random.Generator) -> Array:
    """Return the leading principal components, with rows rescaled to unit length.

    A little noise keeps rows off the saddle points that a zero row or column would be.
    """
    leading = len(C) - rank, len(C) - 1
    values, vectors = scipy.linalg.eigh(C, subset_by_index=leading)
    X = (vectors * np.sqrt(np.maximum(values, 0)))[:, ::-1]
    return UNIT_ROWS.project(X + 1e-6 * rng.standard_normal(X.shape))


def stiffness(C: Array, X: Array) -> float:
    """Return a ρ on the scale of G's negative curvature. A larger one only takes shorter steps."""
    misfit, vector = X @ X.T - C, np.cos(np.arange(len(C)))
    for _ in range(20):  # a rough norm will do
        vector = misfit @ (vector / (np.linalg.norm(vector) or 1))
    return STIFFNESS * max(float(np.linalg.norm(vector)), 1e-3)


def distance(C: Array, X: Array) -> float:
    """Return ‖XXᵀ − C‖_F."""
    return math.sqrt(squared_norm(X @ X.T - C))


class Relaxation:
    penalties = (Zero(), UNIT_ROWS)

    def __init__(self, C: Array, rho: float) -> None:
        self.C, self.rho, self.energy = C, rho, squared_norm(C)
        self.units = rho, rho

    def named_data(self) -> dict[str, object]:
        """Return what `palmrun.data_of` gives."""
        return {"C": self.C, "rho": self.rho}

    def misfit(self, Y: Array) -> tuple[float, Array]:
        """Return G and its gradient, from one product with C."""
        lengths = np.linalg.norm(Y, axis=1, keepdims=True)
        N = Y / lengths
        pulled, gram = self.C @ N, N.T @ N
        squared = self.energy - 2 * inner(N, pulled) + squared_norm(gram)
        if squared < 1e-6 * self.energy:  # that form has lost its digits
            squared = distance(self.C, N) ** 2
        slope = N @ gram - pulled
        return squared / 4, (slope - N * np.sum(slope * N, axis=1, keepdims=True)) / lengths

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        (Y, X), rho = blocks, self.rho
        if index == 1:
            return Partial(
                value=lambda X: rho / 2 * squared_norm(X - Y) + self.misfit(Y)[0],
                gradient=lambda X: rho * (X - Y),
                curvature=rho,
                minimise=lambda X, weight: UNIT_ROWS.project(rho * Y + weight * X),
            )

        def on_free(centre: Array, weight: float) -> Array:
            return self._prox(centre, (rho * X + weight * centre) / (rho + weight), rho + weight)

        return Partial(  # no Lipschitz constant is known, so PALM backtracks
            value=lambda Y: rho / 2 * squared_norm(X - Y) + self.misfit(Y)[0],
            gradient=lambda Y: rho * (Y - X) + self.misfit(Y)[1],
            minimise=on_free,
        )

    @serial_blas  # L-BFGS and NumPy each bring a BLAS, and their threads would compete
    def _prox(self, Y: Array, centre: Array, weight: float) -> Array:
        """Minimise G + (weight/2)‖· − centre‖² by L-BFGS from Y, until the gradient has fallen."""

        def objective(flat: Array) -> tuple[float, Array]:
            value, slope = self.misfit(flat.reshape(Y.shape))
            offset = flat - centre.ravel()
            return value + weight / 2 * squared_norm(offset), slope.ravel() + weight * offset

        first, slope = objective(Y.ravel())
        options = {"gtol": INNER_FALL * np.abs(slope).max(), "ftol": 0, "maxiter": INNER_STEPS}
        found = minimize(objective, Y.ravel(), method="L-BFGS-B", jac=True, options=options)
        return found.x.reshape(Y.shape) if found.fun < first else Y
