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

MOST_STEPS, ACCURACY = 60, 1e-14  # of the interior-point method
SLACK = 1e-7  # the relative error in Ax = b that still counts as feasible


class Solutions:
    """The polyhedron of (x⁺, x⁻) ≥ 0 with A(x⁺ − x⁻) = b, as a penalty."""

    convex = True

    def __init__(self, A: Array, b: Array) -> None:
        self.A, self.b = orthonormal_equations(A, b)
        self.scale = math.sqrt(squared_norm(self.b)) or 1.0

    def value(self, x: Array) -> float:
        miss = math.sqrt(squared_norm(self.A @ (x[0] - x[1]) - self.b))
        return 0.0 if x.min() >= 0 and miss <= SLACK * self.scale else math.inf

    def prox(self, v: Array, step: float) -> Array:
        return self.minimise(-v, 1.0)

    def minimise(self, cost: Array, weight: float) -> Array:
        """Minimise ⟨cost, x⟩ + (weight/2)‖x‖² here, by Mehrotra's interior-point method."""
        A, b, sign = self.A, self.b / self.scale, np.array([[1.0], [-1.0]])
        size = max(float(np.abs(cost).max()), weight * self.scale)
        cost, weight = cost / size, weight * self.scale / size
        x = np.ones(cost.shape)
        dual = np.zeros(len(b))
        slack = np.ones(cost.shape)
        for _ in range(MOST_STEPS):
            miss = b - A @ (x[0] - x[1])
            excess = cost + weight * x - sign * (dual @ A) - slack
            if max(inner(x, slack), squared_norm(miss), squared_norm(excess)) < ACCURACY:
                break
            spread = 1 / (weight + slack / x)
            normal = (A * spread.sum(axis=0)) @ A.T
            normal.flat[:: len(b) + 1] *= 1 + 1e-13  # it nears singular as x gets sparse
            try:
                factor = scipy.linalg.cho_factor(normal, check_finite=False)
            except np.linalg.LinAlgError:
                break
            target = np.zeros(cost.shape)
            for is_corrector in (False, True):
                pull = target / x - slack - excess
                push = spread * pull
                d_dual = scipy.linalg.cho_solve(factor, miss - A @ (push[0] - push[1]))
                d_x = push + spread * sign * (d_dual @ A)
                d_slack = (target - slack * d_x) / x - slack
                reach = 1 / max(1.0, float(np.max(-d_x / x)), float(np.max(-d_slack / slack)))
                if not is_corrector:
                    share = inner(x + reach * d_x, slack + reach * d_slack) / inner(x, slack)
                    target = share**3 * inner(x, slack) / x.size - d_x * d_slack
            reach *= 0.995
            x, dual, slack = x + reach * d_x, dual + reach * d_dual, slack + reach * d_slack
        return self.scale * x


class Reweighting:
    def __init__(self, solutions: Solutions, epsilon: float, typical: float = 1.0) -> None:
        self.solutions, self.epsilon, self.units = solutions, epsilon, (1.0, typical**-2)
        self.penalties = Zero(), solutions

    def named_data(self) -> dict[str, object]:
        """Return what `palmrun.data_of` gives."""
        return {"A": self.solutions.A, "b": self.solutions.b, "epsilon": self.epsilon}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        y, x = blocks
        if index == 0:
            sizes = x.sum(axis=0) + self.epsilon

            def on_weights(centre: Array, weight: float) -> Array:
                """Solve sizes·e^y − 1 + weight·(y − centre) = 0."""
                if not weight:
                    return -np.log(sizes)
                shifted = np.log(sizes / weight) + centre + 1 / weight
                return np.log(weight * wrightomega(shifted).real / sizes)

            return Partial(
                value=lambda y: float(np.sum(sizes * np.exp(y) - y)),
                gradient=lambda y: sizes * np.exp(y) - 1,
                minimise=on_weights,
            )
        cost = np.tile(np.exp(y), (2, 1))
        constant = float(np.sum(self.epsilon * np.exp(y) - y))

        def on_signal(centre: Array, weight: float) -> Array:
            new = self.solutions.minimise(cost - weight * centre, weight)
            # The solve is good to about 1e-12, so at the limit it may be no better than the centre.
            gain = inner(cost, centre - new) - weight / 2 * squared_norm(new - centre)
            return new if gain > 0 and not self.solutions.value(new) else centre

        return Partial(lambda x: inner(cost, x) + constant, lambda x: cost.copy(), 0.0, on_signal)


def l1(problem: Reweighting, start: Sequence[Array]) -> Iteration:
    """Minimise ‖x‖₁ subject to Ax = b. That is the start, so nothing is left to do."""
    return Iteration(iter([State(tuple(start), objective=float(start[1].sum()))]))
