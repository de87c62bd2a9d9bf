"""Selects the rank by cross-validation on held-out entries."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from palmrun.core.driver import Result
from palmrun.problems.factorisation.fit_runner import FitRunner
from palmrun.problems.factorisation.holdout import Baseline, GroupedLosses
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.observations import DataSplit

HOLDOUT_FRACTION = 0.1
MIN_HELD_OUT = 5_000  # entries; with fewer, the split is repeated
MAX_SPLITS = 5
PATIENCE = 3  # ranks that are tried after the best
MAX_CONSECUTIVE_RANK = 16  # from here on, the rank grows by a quarter
MAX_RANK = 64
BASELINE_FLOOR = 1e-3  # relative to the mean held-out value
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
    splits = _draw_splits(hold_out)
    holdouts = [split.holdout for split in splits if split.holdout]
    count, total, total_weight = np.sum([holdout.totals for holdout in holdouts], axis=0)
    baselines: list[Baseline | None] = [None] * len(splits)
    losses: dict[int, GroupedLosses] = {}
    untried = _generate_ranks(splits[0].data.shape)
    needed = 1 + PATIENCE
    while ranks := list(
        itertools.islice(untried, runner.count_together(needed, max(losses, default=0) + needed))
    ):
        works = [functools.partial(fit, split, rank) for rank in ranks for split in splits]
        runs = runner.run_all(works)
        if not losses and loss.beta < 2:
            floor = BASELINE_FLOOR * total / count
            baselines = [Baseline(run.blocks, floor) for run in runs[: len(splits)]]
        scorers = [
            functools.partial(holdout.sum_losses, loss, run.blocks, baseline)
            for run, holdout, baseline in zip(
                runs, itertools.cycle(holdouts), itertools.cycle(baselines)
            )
        ]
        scores = runner.run_all(scorers)
        for first, rank in zip(range(0, len(runs), len(splits)), ranks, strict=True):
            sums, counts = map(
                np.concatenate, zip(*scores[first : first + len(splits)], strict=True)
            )
            losses[rank] = GroupedLosses(sums * count / total_weight, counts)
            curve, best = _build_curve(losses)
            if rank == 1 or best == rank:
                best_run = runs[first]
            yield curve, best_run
        needed = PATIENCE - sum(tried > best for tried in curve.ranks)
        del works, runs, scorers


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
