"""Reinitialises redundant components: those that are zero, and those that duplicate another."""

from typing import NamedTuple

import numpy as np

from palmrun.core.arrays import Array
from palmrun.problems.factorisation.fused import FactorPoint
from palmrun.problems.factorisation.model import multiply_others

MIN_SQUARED_COSINE = 0.95  # two components at least this similar may be merged
MAX_MERGE_COST = 1e-3  # as a fraction of the objective
MAX_REINITIALISATIONS = 40  # after these, the fit cannot use more components and must converge
CHECK_PERIOD = 3  # iterations


class _Merge(NamedTuple):
    """In one factor, add `weight` times the duplicate's column to the kept component's."""

    factor: int
    duplicate: int
    kept: int
    weight: float


class Reinitialiser:
    """Proposes a point with nearly the same model, whose redundant components are redrawn."""

    def __init__(self, energy: float, rng: np.random.Generator) -> None:
        self.energy = energy
        self.rng = rng
        self.calls = 0
        self.proposals = 0

    def propose(self, point: FactorPoint) -> FactorPoint | None:
        """Return the new point, or None if no component is redundant or no check is due."""
        self.calls += 1
        is_due = self.calls % CHECK_PERIOD == 0
        # A start that does not overlap the data becomes zero at once, and would pass the stopping
        # test before the first check is due.
        is_early = self.calls < CHECK_PERIOD
        if not (is_due or is_early) or self.proposals == MAX_REINITIALISATIONS:
            return None
        if point.objective == np.inf:  # a component has just been redrawn
            return None
        is_zero = np.array([gram.diagonal() == 0 for gram in point.grams])
        merges = []
        if is_due:
            is_nonzero = is_zero.sum(axis=0) == 0
            merges = _find_merges(point, is_nonzero, MAX_MERGE_COST * point.objective)
        if not merges and not is_zero.any():
            return None
        self.proposals += 1
        blocks = [block.copy() for block in point.blocks]
        for factor, duplicate, kept, weight in merges:
            blocks[factor][:, kept] += weight * blocks[factor][:, duplicate]
            is_zero[factor, duplicate] = True
        for component in np.flatnonzero(is_zero.any(axis=0)):
            self._redraw(blocks, int(component))
        return FactorPoint.from_blocks(tuple(blocks))

    def replace_weak_component(self, point: FactorPoint, attempt: int) -> FactorPoint:
        """Redraw a component. Attempt 0 takes the one that the others can replace most cheaply."""
        grams = [gram.astype(np.float64) for gram in point.grams]
        costs = []
        for index, factor_gram in enumerate(grams):
            gram = multiply_others(index, grams)
            ridge = np.diag(1e-6 * gram.diagonal() + (gram.diagonal() == 0))
            costs.append(factor_gram.diagonal() / np.linalg.inv(gram + ridge).diagonal())
        order = np.argsort(np.min(costs, axis=0))
        blocks = [x.copy() for x in point.blocks]
        self._redraw(blocks, order[attempt % len(order)])
        return FactorPoint.from_blocks(tuple(blocks))

    def _redraw(self, blocks: list[Array], component: int) -> None:
        """Draw it in all factors but the first, which is zeroed and then fitted to the residual."""
        # The column norm of a component that has an equal fraction of the data's energy
        norm = (self.energy / blocks[0].shape[1]) ** (0.5 / len(blocks))
        blocks[0][:, component] = 0
        for block in blocks[1:]:
            column = self.rng.random(len(block)) ** 8  # peaked, like typical components
            block[:, component] = column * norm / np.linalg.norm(column)


def _find_merges(point: FactorPoint, is_nonzero: Array, max_cost: float) -> list[_Merge]:
    """Find disjoint pairs of components that are nearly parallel in all factors but one."""
    merges = []
    is_available = is_nonzero.copy()
    grams = [gram.astype(np.float64) for gram in point.grams]
    for index, factor_gram in enumerate(grams):
        gram = multiply_others(index, grams)
        norms = np.sqrt(np.where(is_nonzero, gram.diagonal(), np.inf))
        squared_cosines = np.triu(gram / norms / norms[:, None], 1) ** 2
        for kept, duplicate in np.argwhere(squared_cosines > MIN_SQUARED_COSINE):
            energy = factor_gram[duplicate, duplicate] * gram[duplicate, duplicate]
            cost = energy * (1 - squared_cosines[kept, duplicate]) / 2
            if is_available[kept] and is_available[duplicate] and cost < max_cost:
                weight = float(gram[kept, duplicate] / gram[kept, kept])
                merges.append(_Merge(index, duplicate, kept, weight))
                is_available[[kept, duplicate]] = False
    return merges
