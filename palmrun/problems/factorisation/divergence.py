"""A factorisation under the Kullback-Leibler or the Itakura-Saito loss, as a `Problem`."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.core.methods import with_block
from palmrun.core.problem import Partial
from palmrun.problems.factorisation import term_kernels
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.model import FactorModel
from palmrun.problems.factorisation.streaming.data import ChunkedData
from palmrun.problems.factorisation.streaming.terms import ChunkedTerms
from palmrun.problems.factorisation.terms import (
    SliceTerms,
    Terms,
    Wanted,
    build_terms,
    exclude_missing,
    sum_all_design_rows,
    sum_models,
)


def total_loss(losses: Array) -> float:
    """Return the sum of the slices' losses, which is infinite if any of them is."""
    total = float(losses.sum())
    return math.inf if total >= term_kernels.INFINITE_LOSS else max(total, 0.0)


@dataclass(frozen=True)
class Divergence(FactorModel):
    """H = Σ d(a | m) over the observed entries.

    Under KL a zero costs m, and the sum of all m follows from the factors' column sums. Under IS
    the loss at a zero is infinite, so the zeros are excluded. So only the nonzeros need a visit.
    """

    loss: Loss = dataclasses.field(kw_only=True)

    @property
    def is_kl(self) -> bool:
        return self.loss.beta == 1

    @functools.cached_property
    def objective_scale(self) -> float:
        """The data's sum under KL, and its number of nonzeros under IS."""
        return float(self.data.sum_slices(0).sum()) if self.is_kl else self.data.nonzeros

    @functools.cached_property
    def _terms(self) -> Terms:
        if isinstance(self.data, ChunkedData):
            return ChunkedTerms(self.data, self.is_kl)
        return build_terms(self.data.in_memory("This loss"), self.is_kl)

    def named_data(self) -> dict[str, Any]:
        return super().named_data() | {"loss": "kl" if self.is_kl else "is"}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        """The gradient has no Lipschitz constant, so the generic methods backtrack."""

        def gradient(x: Array) -> Array:
            point = with_block(tuple(blocks), index, np.maximum(x, 0))
            negative, positive = self.split_gradient(index, point)
            return positive - negative

        return Partial(lambda x: self.value(with_block(tuple(blocks), index, x)), gradient)

    def value(self, blocks: Sequence[Array]) -> float:
        """Return H, which is infinite if the model is not positive at some nonzero."""
        axis = self._terms.fastest_axis
        return total_loss(self.evaluate(axis, self.factors(blocks), Wanted.LOSSES).losses)

    def split_gradient(self, index: int, blocks: Sequence[Array]) -> tuple[Array, Array]:
        """Return the negative and the positive part of a block's gradient.

        The positive part has only one row if all of its rows are equal.
        """
        terms = self.evaluate(self.axis_of(index), self.factors(blocks), Wanted.GRADIENT)
        return terms.negative, terms.positive

    def evaluate(self, axis: int, factors: Blocks, wanted: Wanted) -> SliceTerms:
        """Return the terms of the slices along an axis, including the share of the zeros."""
        terms = self._terms.sum_terms(axis, factors, wanted)
        if not self.is_kl:
            return terms
        positive = exclude_missing(sum_all_design_rows(axis, factors), terms.missing)
        losses = terms.losses
        if Wanted.LOSSES in wanted:
            losses += sum_models(factors[axis], positive)
        return terms._replace(losses=losses, positive=positive)

    def sweep_block(
        self, index: int, blocks: Sequence[Array], sweeps: int, *, measure: bool = False
    ) -> tuple[Array, float | None]:
        """Return a block after a multiplicative step and up to `sweeps` coordinate sweeps.

        With `measure`, also return H after that, from the same pass over the data.
        """
        axis = self.axis_of(index)
        x, losses = self._terms.sweep_rows(axis, self.factors(blocks), sweeps, measure)
        return x, total_loss(losses) if measure else None

    def stationarity(self, blocks: Sequence[Array]) -> float:
        """Return the residual, with each entry's curvature in place of a Lipschitz constant.

        It is √(2·gain/objective_scale), where the gain is the decrease that is predicted for one
        projected Newton step on each entry.
        """
        factors = self.factors(blocks)
        gain = 0.0
        for axis in map(self.axis_of, range(len(blocks))):
            terms = self.evaluate(axis, factors, Wanted.GRADIENT | Wanted.CURVATURE)
            gain += term_kernels.sum_newton_gains(factors[axis], *terms.derivatives)
            del terms  # a long factor's terms take much memory
        return math.sqrt(2 * max(gain, 0) / self.objective_scale)
