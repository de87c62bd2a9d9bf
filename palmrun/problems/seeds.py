"""How one seed becomes a run's random numbers."""

import numpy as np


def seed_streams(seed: int) -> list[np.random.Generator]:
    """Return independent generators for the data, the start and the solver.

    However much one stage draws, every algorithm in a sweep sees the same data and start.
    """
    return np.random.default_rng(seed).spawn(3)
