"""Puts idle components back to work: those that are zero, and those that repeat another."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.problems.factorisation.fused import Point
from palmrun.problems.factorisation.model import others_gram

PARALLEL = 0.95  # the squared cosine above which two components may be merged
AFFORDABLE = 1e-3  # the share of the objective that a merge may cost
MOST_REVIVALS = 40  # then the fit has no use for more components, and must be left to settle
PERIOD = 3  # iterations between two looks


class Reviver:
    """Proposes a point with nearly the same model, whose idle components face a new way."""

    def __init__(self, energy: float, rng: np.random.Generator) -> None:
        self.energy, self.rng = energy, rng
        self.calls = self.revivals = 0

    def propose(self, point: Point) -> Point | None:
        """Return the new point, or None if no component is idle or it is not yet time to look."""
        self.calls += 1
        is_due = self.calls % PERIOD == 0
        # A start that misses the data dies at once, and would pass the stop test before it is due.
        if not (is_due or self.calls < PERIOD) or self.revivals == MOST_REVIVALS:
            return None
        if point.objective == np.inf:  # a component has just been redrawn
            return None
        dead = np.array([gram.diagonal() == 0 for gram in point.grams])
        merges = (
            _repeats(point, dead.sum(axis=0) == 0, AFFORDABLE * point.objective) if is_due else []
        )
        if not merges and not dead.any():
            return None
        self.revivals += 1
        blocks = [block.copy() for block in point.blocks]
        for index, spare, kept, share in merges:
            blocks[index][:, kept] += share * blocks[index][:, spare]
            dead[index, spare] = True
        for component in np.flatnonzero(dead.any(axis=0)):
            self._redraw(blocks, int(component))
        return Point.at(tuple(blocks))

    def replace_weak(self, point: Point, place: int) -> Point:
        """Redraw the component that the others could stand in for most cheaply, or a later one."""
        grams, costs = [gram.astype(np.float64) for gram in point.grams], []
        for index, own in enumerate(grams):
            gram = others_gram(index, grams)
            ridge = np.diag(1e-6 * gram.diagonal() + (gram.diagonal() == 0))
            costs.append(own.diagonal() / np.linalg.inv(gram + ridge).diagonal())
        order = np.argsort(np.min(costs, axis=0))
        blocks = [x.copy() for x in point.blocks]
        self._redraw(blocks, order[place % len(order)])
        return Point.at(tuple(blocks))

    def _redraw(self, blocks: list[Array], component: int) -> None:
        """Zero it in the first factor, whose visit then fits the residual along the others."""
        length = (self.energy / blocks[0].shape[1]) ** (0.5 / len(blocks))  # of an equal share
        blocks[0][:, component] = 0
        for block in blocks[1:]:
            column = self.rng.random(len(block)) ** 8  # peaked, as parts are
            block[:, component] = column * length / np.linalg.norm(column)


def _repeats(point: Point, alive: Array, allowance: float) -> list[tuple[int, int, int, float]]:
    """Find components that are parallel to another in all factors but one, where it can take over.

    Return (that factor, the spare component, the kept one, the spare's weight in it) for each.
    """
    merges, free = [], alive.copy()
    grams = [gram.astype(np.float64) for gram in point.grams]
    for index, own in enumerate(grams):
        gram = others_gram(index, grams)
        lengths = np.sqrt(np.where(alive, gram.diagonal(), np.inf))
        overlap = np.triu(gram / lengths / lengths[:, None], 1) ** 2
        for kept, spare in np.argwhere(overlap > PARALLEL):
            cost = own[spare, spare] * gram[spare, spare] * (1 - overlap[kept, spare]) / 2
            if free[kept] and free[spare] and cost < allowance:
                merges.append((index, spare, kept, float(gram[kept, spare] / gram[kept, kept])))
                free[[kept, spare]] = False
    return merges
