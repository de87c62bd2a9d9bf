"""The penalty on the codes."""

import math
from dataclasses import dataclass

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.penalties import L0, L1, keep_largest


@dataclass(frozen=True)
class Sparsity:
    """l0·‖C‖₀ + l1·‖C‖₁, with ‖C‖∞ ≤ bound and at most `budget` nonzeros for each signal.

    The compiled steps in `code_steps` apply the same rule as `prox` to sparse rows.
    """

    l0: float = 0.0
    bound: float = math.inf
    l1: float = 0.0
    budget: int | None = None

    @property
    def convex(self) -> bool:
        return self.l0 == 0 and self.budget is None

    def value(self, x: Array) -> float:
        if self.budget is not None and np.count_nonzero(x, -1).max() > self.budget:
            return math.inf
        l1_term = L1(self.l1).value(x) if self.l1 else 0.0
        return L0(self.l0, self.bound).value(x) + l1_term

    def prox(self, v: Array, step: float) -> Array:
        shrunk = L1(self.l1).prox(v, step) if self.l1 else v
        x = L0(self.l0, self.bound).prox(shrunk, step)
        if self.budget is None:
            return x
        return x * (keep_largest(np.abs(x), self.budget, -1) > 0)
