"""Choosing the rank by how well each one predicts entries that are hidden from it."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.problems.factorisation.entries import model_at
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.observations import Observations, observe

SHARE = 0.1
ENOUGH = 5_000  # hidden entries; with fewer, the split is repeated
MOST_SPLITS = 5
PATIENCE = 3  # ranks past the best that are tried
EVERY_RANK, MOST_RANK = 16, 64  # between these the rank grows by a quarter
FLOOR = 0.01  # under a divergence, this share of a prediction is that of rank 1
ROUNDING = 1e-6  # a gain of less than this share of the loss at rank 1 is none


class Curve(NamedTuple):
    ranks: list[int]

    losses: list[float]
    """The mean loss of a hidden entry."""

    errors: list[float]
    """The standard error of its difference from the lowest."""

    chosen: int

    is_open: bool
    """Whether the loss was still falling at the last rank that could be tried."""


def held_out_curves(
    values: Any,
    loss: Loss,
    rng: np.random.Generator,
    fit: Callable[[Observations, int], Result],
) -> Iterator[tuple[Curve, Result]]:
    """Raise the rank until the hidden entries' loss has stopped falling.

    After each rank, yield the curve so far and the fit that has the lowest loss.

    The choice is the lowest rank within one standard error of the best. The errors are those of
    paired differences, since every rank is scored on the same entries.
    """
    splits = [observe(values, SHARE, rng, loss)]
    hidden = len(splits[0].holdout.values) if splits[0].holdout else 0
    count = min(math.ceil(ENOUGH / max(hidden, 1)), MOST_SPLITS)
    splits += [observe(values, SHARE, rng, loss) for _ in range(count - 1)]
    held = [each.holdout for each in splits if each.holdout]
    data = np.concatenate([each.values for each in held]).astype(float)
    weights = np.concatenate([np.broadcast_to(each.weights, len(each.values)) for each in held])
    shape = splits[0].data.shape
    most = min(MOST_RANK, max(math.prod(shape) // max(shape) - 1, 1), max(shape) - 1 or 1)

    costs: dict[int, Array] = {}
    simplest = np.zeros(0)
    for rank in _candidates(most):
        runs = [fit(split, rank) for split in splits]
        pairs = zip(held, runs, strict=True)
        model = np.concatenate([model_at(own.coordinates, run.blocks) for own, run in pairs])
        if loss.beta < 2:  # one count where the model is zero must not decide it all
            simplest = np.maximum(model, 1e-3 * data.mean()) if rank == 1 else simplest
            model = (1 - FLOOR) * model + FLOOR * simplest
        costs[rank] = weights * loss.value(data, model) / weights.mean()
        means = {k: each.mean() for k, each in costs.items()}
        level = min(means.values()) + ROUNDING * means[1]
        best = min(k for k in means if means[k] <= level)
        if rank == 1 or best == rank:
            best_run = runs[0]
        errors = {k: float(np.std(costs[k] - costs[best])) / len(data) ** 0.5 for k in costs}
        chosen = min(k for k in costs if means[k] <= means[best] + errors[k])
        yield Curve([*costs], [*means.values()], [*errors.values()], chosen, best == rank), best_run
        if sum(k > best for k in costs) == PATIENCE:
            return


def _candidates(most: int) -> Iterator[int]:
    rank = 1
    while rank <= most:
        yield rank
        rank += 1 if rank < EVERY_RANK else rank // 4
