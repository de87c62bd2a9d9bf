"""How one seed becomes a run's random number generators."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np


class RandomStreams(NamedTuple):
    """Independent generators for the data, the start and the solver.

    However many numbers one of them draws, every algorithm in a sweep gets the same data and start.
    """

    data: np.random.Generator
    start: np.random.Generator
    solver: np.random.Generator

    def children(self) -> Iterator["RandomStreams"]:
        """Yield independent streams without end, one set for each trial."""
        while True:
            yield RandomStreams(*(generator.spawn(1)[0] for generator in self))


def seed_streams(seed: int, data_seed: int | None = None) -> RandomStreams:
    """Return the streams of a seed. `data_seed`, if given, seeds the data's generator instead."""
    streams = RandomStreams(*np.random.default_rng(seed).spawn(3))
    if data_seed is None:
        return streams
    return streams._replace(data=np.random.default_rng(data_seed).spawn(1)[0])
