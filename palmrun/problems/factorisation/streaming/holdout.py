"""Held-out entries that stay with their chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from palmrun.core.arrays import Array, Blocks
from palmrun.data.chunked.sharing import run_operation
from palmrun.data.chunked.store import Operation, add_results
from palmrun.problems.factorisation.data_checks import relative_error
from palmrun.problems.factorisation.holdout import GroupedLosses, HoldoutTotals, RankOneFit
from palmrun.problems.factorisation.losses import Loss
from palmrun.problems.factorisation.streaming.chunk import SplitChunk
from palmrun.problems.factorisation.streaming.data import ChunkedData

GROUPS = 8191  # enough for a precise standard error; a prime, so that no group follows a row


@dataclass(frozen=True)
class ChunkedHoldout:
    """Each score is one pass over the chunks."""

    data: ChunkedData

    @property
    def totals(self) -> HoldoutTotals:
        return self.data.summary.holdout

    def error(self, blocks: Blocks) -> float:
        return relative_error(*self.data.run(_sum_squares, None, blocks))

    def sum_losses(self, loss: Loss, blocks: Blocks, rank_one: RankOneFit | None) -> GroupedLosses:
        axis = self.data.axis
        simple = rank_one.blocks if rank_one else tuple(x[:, :0] for x in blocks)
        sliced = blocks[axis], simple[axis], np.arange(self.data.shape[axis])
        shared = blocks[1 - axis], simple[1 - axis], rank_one.floor if rank_one else None, loss
        operation = Operation(_sum_losses, sliced, shared, add_results)
        return GroupedLosses(*run_operation(self.data.store, operation))


def _sum_squares(chunk: tuple[Any, ...], u: Array, v: Array) -> tuple[float, float]:
    return SplitChunk(*chunk).holdout().sum_squares((u, v))


def _sum_losses(
    chunk: tuple[Any, ...],
    u: Array,
    simple_u: Array,
    slices: Array,
    v: Array,
    simple_v: Array,
    floor: float | None,
    loss: Loss,
) -> tuple[Array, Array]:
    rank_one = None if floor is None else RankOneFit((simple_u, simple_v), floor)
    losses = SplitChunk(*chunk).holdout().sum_losses(loss, (u, v), rank_one).sums
    offset = np.random.default_rng(slices[0]).integers(GROUPS)
    groups = (offset + np.arange(len(losses))) % GROUPS
    return np.bincount(groups, losses, GROUPS), np.bincount(groups, minlength=GROUPS)
