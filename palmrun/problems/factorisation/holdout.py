"""Held-out entries, and the scores of a model on them."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.problems.factorisation.data_checks import relative_error
from palmrun.problems.factorisation.entries import predict_entries
from palmrun.problems.factorisation.losses import Loss

Coordinates = tuple[Array, ...]

RANK_ONE_WEIGHT = 0.01  # the weight of the rank-1 fit in every prediction


class RankOneFit(NamedTuple):
    """A fit of rank 1 that is mixed into each prediction under a divergence.

    Without it, one count that is predicted as zero would decide a comparison.
    """

    blocks: Blocks
    floor: float


class GroupedLosses(NamedTuple):
    """Weighted losses of held-out entries, summed in groups that are the same for every model."""

    sums: Array
    counts: Array


class HoldoutTotals(NamedTuple):
    """Sums over the held-out entries."""

    entries: int
    values: float
    weights: float


class Holdout(Protocol):
    """Held-out entries, in memory or in chunks."""

    @property
    def totals(self) -> HoldoutTotals: ...

    def error(self, blocks: Blocks) -> float:
        """Return the model's relative error on these entries."""

    def sum_losses(self, loss: Loss, blocks: Blocks, rank_one: RankOneFit | None) -> GroupedLosses:
        """Return the model's losses on these entries."""


@dataclass(frozen=True)
class HeldOutEntries:
    """Held-out entries with their true values. Each one represents `weights` entries."""

    coordinates: Coordinates
    values: Array
    weights: Array | float = 1.0

    @property
    def totals(self) -> HoldoutTotals:
        weights = np.broadcast_to(self.weights, self.values.shape)
        total = float(self.values.sum(dtype=np.float64))
        return HoldoutTotals(len(self.values), total, float(weights.sum()))

    def error(self, blocks: Blocks) -> float:
        return relative_error(*self.sum_squares(blocks))

    def sum_squares(self, blocks: Blocks) -> tuple[float, float]:
        """Return the weighted sums of squares of the model's errors and of the values."""
        values = self.values.astype(np.float64)
        errors = predict_entries(self.coordinates, blocks) - values
        return float(np.sum(self.weights * errors**2)), float(np.sum(self.weights * values**2))

    def sum_losses(self, loss: Loss, blocks: Blocks, rank_one: RankOneFit | None) -> GroupedLosses:
        """Each entry is a group of its own."""
        predicted = predict_entries(self.coordinates, blocks)
        if rank_one:
            simple = np.maximum(predict_entries(self.coordinates, rank_one.blocks), rank_one.floor)
            predicted = (1 - RANK_ONE_WEIGHT) * predicted + RANK_ONE_WEIGHT * simple
        losses = self.weights * loss.value(self.values.astype(np.float64), predicted)
        return GroupedLosses(losses, np.ones(len(losses)))
