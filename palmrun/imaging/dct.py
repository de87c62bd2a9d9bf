"""The overcomplete DCT dictionary."""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.penalties import UnitColumns


def dct_atoms(size: int, channels: int, count: int) -> Array:
    """Return the overcomplete DCT: the Kronecker square of cos(πik/K), centred for k > 0.

    K² is the smallest square that holds `count`, and the highest frequencies are dropped. Colour
    atoms are these times a three-point DCT across the channels: luminance and two chrominances.
    """
    side = math.ceil(math.sqrt(count / channels))
    atoms_1d = _cosine_atoms(size, max(side, size))
    colours = _cosine_atoms(channels, channels)
    atoms = np.kron(colours, np.kron(atoms_1d, atoms_1d))
    frequencies = np.indices((channels, len(atoms_1d), len(atoms_1d)))[1:].reshape(2, -1)
    # The lowest size×size frequencies come first, since together they span every patch.
    order = np.lexsort((frequencies.sum(axis=0), frequencies.max(axis=0) >= size))
    return atoms[np.sort(order[:count])]


def _cosine_atoms(length: int, count: int) -> Array:
    """Return `count` one-dimensional DCT atoms of this length, as rows."""
    # Without redundancy, the half-sample shift gives the orthonormal DCT-II.
    samples = np.arange(length) + (0.5 if count == length else 0)
    waves = np.cos(np.pi * np.outer(np.arange(count), samples) / count)
    waves[1:] -= waves[1:].mean(axis=1, keepdims=True)
    return normalise_rows(waves)


def normalise_rows(rows: Array) -> Array:
    """Scale each row to unit norm."""
    return UnitColumns().prox(rows.T, 1).T
