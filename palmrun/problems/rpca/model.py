"""Robust PCA: ½‖XY + S − A‖² + (μ/2)(‖X‖² + ‖Y‖²) + g(S), where g is a sparsity penalty.

The blocks are X, Yᵀ and S. At a minimum, the ridge term is μ times the nuclear norm of XY.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.concave_penalties import MCP, LHalf
from palmrun.core.finite_sum import least_squares_partial
from palmrun.core.penalties import L0, L1, Penalty, Ridge
from palmrun.core.problem import Partial


class OutlierPenalty(NamedTuple):
    """A choice of `problem.penalty`."""

    build: Callable[[float], Penalty]
    """Returns the penalty with a given weight."""

    weight_for: Callable[[float], float]
    """Returns the weight at which its proximal map, with a unit step, has a given threshold."""


OUTLIER_PENALTIES = {
    "l1": OutlierPenalty(L1, lambda threshold: threshold),
    "mcp": OutlierPenalty(MCP, lambda threshold: threshold),
    "lhalf": OutlierPenalty(LHalf, lambda threshold: (threshold / 1.5) ** 1.5),
    "l0": OutlierPenalty(L0, lambda threshold: threshold**2 / 2),
}


@dataclass(frozen=True)
class ObservedPenalty:
    """An entrywise penalty on the observed entries only.

    S is free at a missing entry, so it cancels that entry's residual.
    """

    penalty: Penalty
    observed: Array

    @property
    def convex(self) -> bool:
        return self.penalty.convex

    def value(self, x: Array) -> float:
        return self.penalty.value(x * self.observed)

    def prox(self, v: Array, step: float) -> Array:
        return np.where(self.observed, self.penalty.prox(v, step), v)


class RobustPca:
    """The objective for a matrix A that has zeros where it is not `observed`."""

    def __init__(
        self, A: Array, observed: Array, rank: int, penalty: Penalty, ridge: float
    ) -> None:
        self.A = A
        self.observed = observed
        self.ridge = ridge
        outliers = penalty if observed.all() else ObservedPenalty(penalty, observed)
        self.penalties = Ridge(ridge), Ridge(ridge), outliers
        unit = (squared_norm(A) / rank) ** 0.5
        self.units = unit, unit, 1.0

    def named_data(self) -> dict[str, object]:
        """Return the data by name, for `palmrun.data_of`."""
        return {"A": np.where(self.observed, self.A, np.nan), "ridge": self.ridge}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        X, Yt, S = blocks
        if index == 2:
            return self._partial_in_outliers(self.A - X @ Yt.T)
        target = self.A - S
        return (
            self._partial_in_factor(Yt, target)
            if index == 0
            else self._partial_in_factor(X, target.T)
        )

    def _partial_in_factor(self, other: Array, target: Array) -> Partial:
        gram = other.T @ other
        cross = target @ other

        def minimise(centre: Array, weight: float) -> Array:
            shifted = gram + (self.ridge + weight) * np.eye(len(gram))
            return np.linalg.solve(shifted, (cross + weight * centre).T).T

        return Partial(
            value=lambda x: squared_norm(x @ other.T - target) / 2,
            gradient=lambda x: x @ gram - cross,
            curvature=gram,
            minimise=minimise,
            quadratic=lambda: (gram, cross),
        )

    def _partial_in_outliers(self, residual: Array) -> Partial:
        def minimise(centre: Array, weight: float) -> Array:
            step = 1 / (1 + weight)
            point = step * (residual + weight * centre) if weight else residual
            return self.penalties[2].prox(point, step)

        return Partial(
            value=lambda S: squared_norm(S - residual) / 2,
            gradient=lambda S: S - residual,
            curvature=1.0,
            minimise=minimise,
            quadratic=lambda: (np.eye(1), residual),
        )

    def n_samples(self, index: int) -> int:
        """The columns of A for X, and its rows for Y. No entry of S shares a term with another."""
        return (self.A.shape[1], self.A.shape[0], 1)[index]

    def batch_partial(self, index: int, blocks: Sequence[Array], batch: Array) -> Partial:
        X, Yt, S = blocks
        if index == 0:
            return least_squares_partial(Yt[batch], self.A[:, batch] - S[:, batch])
        if index == 1:
            return least_squares_partial(X[batch], (self.A[batch] - S[batch]).T)
        return self.partial(index, blocks)
