"""Compressive sensing by reweighted L1 (Attouch et al., Example 2):

    Σ ((x⁺ᵢ + x⁻ᵢ + ε)·e^yᵢ − yᵢ)    over x⁺, x⁻ ≥ 0 with A(x⁺ − x⁻) = b.

The paper misplaces a bracket in this sum. The blocks are y, whose exponentials are the weights, and
the 2×n array (x⁺, x⁻). Exact steps on both are Candès, Wakin and Boyd's reweighting.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.linalg
from scipy.special import wrightomega

from palmrun.core.arrays import Array, inner, squared_norm
from palmrun.core.iteration import Iteration, State
from palmrun.core.penalties import Zero
from palmrun.core.problem import Partial
from palmrun.core.sets import orthonormal_equations

MAX_INTERIOR_POINT_STEPS = 60
INTERIOR_POINT_TOLERANCE = 1e-14  # on the duality gap and the squared residuals
FEASIBILITY_TOLERANCE = 1e-7  # on the relative error in Ax = b


class FeasibleSet:
    """The polyhedron of (x⁺, x⁻) ≥ 0 with A(x⁺ − x⁻) = b, as a penalty."""

    convex = True

    def __init__(self, A: Array, b: Array) -> None:
        self.A, self.b = orthonormal_equations(A, b)
        self.scale = math.sqrt(squared_norm(self.b)) or 1.0

    def value(self, x: Array) -> float:
        residual_norm = math.sqrt(squared_norm(self.A @ (x[0] - x[1]) - self.b))
        is_feasible = x.min() >= 0 and residual_norm <= FEASIBILITY_TOLERANCE * self.scale
        return 0.0 if is_feasible else math.inf

    def prox(self, v: Array, step: float) -> Array:
        return self.minimise(-v, 1.0)

    def minimise(self, cost: Array, weight: float) -> Array:
        """Minimise ⟨cost, x⟩ + (weight/2)‖x‖² over the set, by Mehrotra's interior-point method."""
        A = self.A
        sign = np.array([[1.0], [-1.0]])
        # Rescale the problem, so that the tolerance is relative.
        b = self.b / self.scale
        cost_scale = max(float(np.abs(cost).max()), weight * self.scale)
        cost = cost / cost_scale
        weight = weight * self.scale / cost_scale
        x = np.ones(cost.shape)
        dual = np.zeros(len(b))
        slack = np.ones(cost.shape)
        for _ in range(MAX_INTERIOR_POINT_STEPS):
            primal_residual = b - A @ (x[0] - x[1])
            dual_residual = cost + weight * x - sign * (dual @ A) - slack
            gap = inner(x, slack)
            error = max(gap, squared_norm(primal_residual), squared_norm(dual_residual))
            if error < INTERIOR_POINT_TOLERANCE:
                break
            diagonal = 1 / (weight + slack / x)
            normal = (A * diagonal.sum(axis=0)) @ A.T
            normal.flat[:: len(b) + 1] *= 1 + 1e-13  # it is nearly singular once x is sparse
            try:
                factor = scipy.linalg.cho_factor(normal, check_finite=False)
            except np.linalg.LinAlgError:
                break
            target = np.zeros(cost.shape)
            for is_corrector in (False, True):
                rhs = target / x - slack - dual_residual
                scaled_rhs = diagonal * rhs
                d_dual = scipy.linalg.cho_solve(
                    factor, primal_residual - A @ (scaled_rhs[0] - scaled_rhs[1])
                )
                d_x = scaled_rhs + diagonal * sign * (d_dual @ A)
                d_slack = (target - slack * d_x) / x - slack
                step = 1 / max(1.0, float(np.max(-d_x / x)), float(np.max(-d_slack / slack)))
                if not is_corrector:
                    gap_ratio = inner(x + step * d_x, slack + step * d_slack) / gap
                    target = gap_ratio**3 * gap / x.size - d_x * d_slack
            step *= 0.995  # stay strictly inside the positive orthant
            x = x + step * d_x
            dual = dual + step * d_dual
            slack = slack + step * d_slack
        return self.scale * x


class SensingModel:
    """The objective on the blocks y and (x⁺, x⁻). `scale` is the typical size of a nonzero."""

    def __init__(self, feasible_set: FeasibleSet, epsilon: float, scale: float = 1.0) -> None:
        self.feasible_set = feasible_set
        self.epsilon = epsilon
        self.units = 1.0, scale**-2
        self.penalties = Zero(), feasible_set

    def named_data(self) -> dict[str, object]:
        """Return the data by name, for `palmrun.data_of`."""
        return {"A": self.feasible_set.A, "b": self.feasible_set.b, "epsilon": self.epsilon}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        y, x = blocks
        return self._partial_in_weights(x) if index == 0 else self._partial_in_signal(y)

    def _partial_in_weights(self, x: Array) -> Partial:
        magnitudes = x.sum(axis=0) + self.epsilon

        def minimise(centre: Array, weight: float) -> Array:
            """Solve magnitudes·e^y − 1 + weight·(y − centre) = 0."""
            if not weight:
                return -np.log(magnitudes)
            shifted = np.log(magnitudes / weight) + centre + 1 / weight
            return np.log(weight * wrightomega(shifted).real / magnitudes)

        return Partial(
            value=lambda y: float(np.sum(magnitudes * np.exp(y) - y)),
            gradient=lambda y: magnitudes * np.exp(y) - 1,
            minimise=minimise,
        )

    def _partial_in_signal(self, y: Array) -> Partial:
        cost = np.tile(np.exp(y), (2, 1))
        constant = float(np.sum(self.epsilon * np.exp(y) - y))

        def minimise(centre: Array, weight: float) -> Array:
            new = self.feasible_set.minimise(cost - weight * centre, weight)
            # The solve is accurate to about 1e-12, so near convergence the centre may be better.
            decrease = inner(cost, centre - new) - weight / 2 * squared_norm(new - centre)
            return new if decrease > 0 and self.feasible_set.value(new) == 0 else centre

        return Partial(
            value=lambda x: inner(cost, x) + constant,
            gradient=lambda x: cost.copy(),
            curvature=0.0,
            minimise=minimise,
        )


def l1(problem: SensingModel, start: Sequence[Array]) -> Iteration:
    """Minimise ‖x‖₁ subject to Ax = b. The start is that minimiser, so no step is taken."""
    return Iteration(iter([State(tuple(start), objective=float(start[1].sum()))]))
