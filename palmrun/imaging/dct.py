"""The overcomplete DCT dictionary."""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.penalties import UnitColumns


def dct_atoms(size: int, channels: int, count: int) -> Array:
    """Return the overcomplete DCT: the Kronecker square of cos(πik/K), centred for k > 0.

    K² is the smallest square that holds `count`, and the highest frequencies make room. Colour
    atoms are these times a three-point DCT across the channels: brightness and two colours.
    """
    side = math.ceil(math.sqrt(count / channels))
    line = _cosines(size, max(side, size))
    colours = _cosines(channels, channels)
    atoms = np.kron(colours, np.kron(line, line))
    frequencies = np.indices((channels, len(line), len(line)))[1:].reshape(2, -1)
    # The lowest size×size frequencies come first, since together they span every patch.
    order = np.lexsort((frequencies.sum(axis=0), frequencies.max(axis=0) >= size))
    return atoms[np.sort(order[:count])]


def _cosines(length: int, count: int) -> Array:
    # Without redundancy, the half-sample shift gives the orthonormal DCT-II.
    samples = np.arange(length) + (0.5 if count == length else 0)
    waves = np.cos(np.pi * np.outer(np.arange(count), samples) / count)
    waves[1:] -= waves[1:].mean(axis=1, keepdims=True)
    return unit_rows(waves)


def unit_rows(rows: Array) -> Array:
    return UnitColumns().prox(rows.T, 1).T
