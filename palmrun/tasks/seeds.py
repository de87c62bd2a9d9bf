"""How one seed becomes a run's random numbers."""

import numpy as np


def seed_streams(seed: int, data_seed: int | None = None) -> list[np.random.Generator]:
    """Return independent generators for the data, the start and the solver.

    However much one stage draws, every algorithm in a sweep sees the same data and start. A
    `data_seed` replaces `seed` for the data's generator alone.
    """
    streams = np.random.default_rng(seed).spawn(3)
    if data_seed is not None:
        streams[0] = np.random.default_rng(data_seed).spawn(1)[0]
    return streams
