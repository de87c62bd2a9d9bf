"""Selects the rank by cross-validation on held-out entries."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.problems.factorisation.entries import predict_entries
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.observations import DataSplit, split_entries

HOLDOUT_FRACTION = 0.1
MIN_HELD_OUT = 5_000  # entries; with fewer, the split is repeated
MAX_SPLITS = 5
PATIENCE = 3  # ranks that are tried after the best
MAX_CONSECUTIVE_RANK = 16  # from here on, the rank grows by a quarter
MAX_RANK = 64
BASELINE_WEIGHT = 0.01  # under a divergence, the weight of the rank-1 fit in every prediction
MIN_IMPROVEMENT = 1e-6  # relative to the loss at rank 1; a smaller one is ignored


class RankCurve(NamedTuple):
    """The held-out loss of each rank that was tried."""

    ranks: list[int]

    losses: list[float]
    """The mean loss of a held-out entry."""

    errors: list[float]
    """The standard error of each loss's difference from the lowest."""

    chosen: int

    is_still_falling: bool
    """Whether the last rank that was tried has the lowest loss."""


def cross_validate_ranks(
    values: Any,
    loss: Loss,
    rng: np.random.Generator,
    fit: Callable[[DataSplit, int], Result],
) -> Iterator[tuple[RankCurve, Result]]:
    """Increase the rank until the held-out loss stops decreasing.

    After each rank, yield the curve so far and the fit that has the lowest loss.
    """
    splits = _draw_splits(values, loss, rng)
    holdouts = [split.holdout for split in splits if split.holdout]
    truth = np.concatenate([holdout.values for holdout in holdouts]).astype(float)
    weights = np.concatenate(
        [np.broadcast_to(holdout.weights, len(holdout.values)) for holdout in holdouts]
    )
    entry_losses: dict[int, Array] = {}
    baseline = np.zeros(0)
    for rank in _generate_ranks(splits[0].data.shape):
        runs = [fit(split, rank) for split in splits]
        pairs = zip(holdouts, runs, strict=True)
        predicted = np.concatenate(
            [predict_entries(held.coordinates, run.blocks) for held, run in pairs]
        )
        if loss.beta < 2:  # otherwise one count that is predicted as zero would decide the rank
            if rank == 1:
                baseline = np.maximum(predicted, 1e-3 * truth.mean())
            predicted = (1 - BASELINE_WEIGHT) * predicted + BASELINE_WEIGHT * baseline
        entry_losses[rank] = weights * loss.value(truth, predicted) / weights.mean()
        curve, best = _build_curve(entry_losses)
        if rank == 1 or best == rank:
            best_run = runs[0]
        yield curve, best_run
        if sum(tried > best for tried in curve.ranks) == PATIENCE:
            return


def _draw_splits(values: Any, loss: Loss, rng: np.random.Generator) -> list[DataSplit]:
    first = split_entries(values, HOLDOUT_FRACTION, rng, loss)
    held_out = len(first.holdout.values) if first.holdout else 0
    count = min(math.ceil(MIN_HELD_OUT / max(held_out, 1)), MAX_SPLITS)
    return [first, *(split_entries(values, HOLDOUT_FRACTION, rng, loss) for _ in range(count - 1))]


def _build_curve(entry_losses: dict[int, Array]) -> tuple[RankCurve, int]:
    """Return the curve, and the rank that has the lowest loss.

    The chosen rank is the lowest within one standard error of the best. The errors are those of
    paired differences, since every rank is scored on the same entries.
    """
    ranks = list(entry_losses)
    means = {rank: losses.mean() for rank, losses in entry_losses.items()}
    threshold = min(means.values()) + MIN_IMPROVEMENT * means[1]
    best = min(rank for rank in ranks if means[rank] <= threshold)
    errors = {
        rank: float(np.std(losses - entry_losses[best])) / len(losses) ** 0.5
        for rank, losses in entry_losses.items()
    }
    chosen = min(rank for rank in ranks if means[rank] <= means[best] + errors[rank])
    curve = RankCurve(ranks, list(means.values()), list(errors.values()), chosen, best == ranks[-1])
    return curve, best


def _generate_ranks(shape: tuple[int, ...]) -> Iterator[int]:
    longest = max(shape)
    max_rank = max(min(MAX_RANK, math.prod(shape) // longest - 1, longest - 1), 1)
    rank = 1
    while rank <= max_rank:
        yield rank
        rank += 1 if rank < MAX_CONSECUTIVE_RANK else rank // 4
