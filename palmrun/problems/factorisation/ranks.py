"""Selects the rank by cross-validation on held-out entries."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from palmrun.core.driver import Result
from palmrun.problems.factorisation.fit_runner import FitRunner
from palmrun.problems.factorisation.holdout import GroupedLosses, RankOneFit
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.observations import DataSplit

HOLDOUT_FRACTION = 0.1
MIN_HELD_OUT = 5_000  # entries; with fewer, the split is repeated
MAX_SPLITS = 5
PATIENCE = 3  # ranks that are tried after the best
MAX_CONSECUTIVE_RANK = 16  # from here on, the rank grows by a quarter
MAX_RANK = 64
RANK_ONE_FLOOR = 1e-3  # relative to the mean held-out value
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
    hold_out: Callable[[float], DataSplit],
    loss: Loss,
    fit: Callable[[DataSplit, int], Result],
    runner: FitRunner,
) -> Iterator[tuple[RankCurve, Result]]:
    """Increase the rank until the held-out loss stops decreasing.

    After each rank, yield the curve so far and the fit that has the lowest loss. `hold_out` draws a
    split. The ranks that must be tried in any case are fitted together, if the `runner` can.
    """
    scorer = _RankScorer(_draw_splits(hold_out), loss, fit, runner)
    untried = _generate_ranks(scorer.splits[0].data.shape)
    losses: dict[int, GroupedLosses] = {}
    needed = 1 + PATIENCE
    while True:
        count = runner.count_together(needed, max(losses, default=0) + needed)
        ranks = list(itertools.islice(untried, count))
        if not ranks:
            return
        for rank, (rank_losses, run) in zip(ranks, scorer.score(ranks), strict=True):
            losses[rank] = rank_losses
            curve, best = _build_curve(losses)
            if rank == 1 or best == rank:
                best_run = run
            yield curve, best_run
        needed = PATIENCE - sum(tried > best for tried in curve.ranks)


class _RankScorer:
    """Fits ranks on every split, and scores them on the held-out entries."""

    def __init__(
        self,
        splits: list[DataSplit],
        loss: Loss,
        fit: Callable[[DataSplit, int], Result],
        runner: FitRunner,
    ) -> None:
        self.splits = splits
        self.loss = loss
        self.fit = fit
        self.runner = runner
        self.holdouts = [split.holdout for split in splits if split.holdout]
        count, total, total_weight = np.sum([each.totals for each in self.holdouts], axis=0)
        self.floor = RANK_ONE_FLOOR * total / count
        self.scale = count / total_weight
        self.rank_one_fits: list[RankOneFit | None] = [None] * len(splits)

    def score(self, ranks: list[int]) -> list[tuple[GroupedLosses, Result]]:
        """Return each rank's losses on all the splits, and its fit of the first split."""
        width = len(self.splits)
        runs = self.runner.run_all(
            [functools.partial(self.fit, split, rank) for rank in ranks for split in self.splits]
        )
        if ranks[0] == 1 and self.loss.beta < 2:
            self.rank_one_fits = [RankOneFit(run.blocks, self.floor) for run in runs[:width]]
        scores = self.runner.run_all(
            [functools.partial(self._sum_losses, k % width, run) for k, run in enumerate(runs)]
        )
        return [
            (self._join(scores[first : first + width]), runs[first])
            for first in range(0, len(runs), width)
        ]

    def _sum_losses(self, split: int, run: Result) -> GroupedLosses:
        return self.holdouts[split].sum_losses(self.loss, run.blocks, self.rank_one_fits[split])

    def _join(self, scores: list[GroupedLosses]) -> GroupedLosses:
        sums, counts = map(np.concatenate, zip(*scores, strict=True))
        return GroupedLosses(self.scale * sums, counts)


def _draw_splits(hold_out: Callable[[float], DataSplit]) -> list[DataSplit]:
    first = hold_out(HOLDOUT_FRACTION)
    held_out = first.holdout.totals.entries if first.holdout else 0
    count = min(math.ceil(MIN_HELD_OUT / max(held_out, 1)), MAX_SPLITS)
    return [first, *(hold_out(HOLDOUT_FRACTION) for _ in range(count - 1))]


def _build_curve(losses: dict[int, GroupedLosses]) -> tuple[RankCurve, int]:
    """Return the curve, and the rank that has the lowest loss.

    The chosen rank is the lowest within one standard error of the best. The errors are those of
    paired differences, since every rank is scored on the same entries.
    """
    ranks = list(losses)
    counts = losses[1].counts
    count = counts.sum()
    means = {rank: each.sums.sum() / count for rank, each in losses.items()}
    threshold = min(means.values()) + MIN_IMPROVEMENT * means[1]
    best = min(rank for rank in ranks if means[rank] <= threshold)
    errors = {}
    for rank in ranks:
        deviations = losses[rank].sums - losses[best].sums - counts * (means[rank] - means[best])
        errors[rank] = float(np.linalg.norm(deviations) / count)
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
