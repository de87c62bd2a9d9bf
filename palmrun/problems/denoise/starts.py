"""Starting dictionaries, with one atom per row."""

import math

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.penalties import UnitColumns
from palmrun.errors import InputError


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
    return _unit_rows(waves)


def patch_atoms(patches: Array, size: int, count: int, rng: np.random.Generator) -> Array:
    """Return a constant atom per channel, then random patches less their means.

    Patches that kept their means would all be nearly the same atom. DCT atoms fill in if the image
    has too few patches that are not flat.
    """
    by_channel = patches.reshape(len(patches), -1, size * size)
    channels = by_channel.shape[1]
    varied = np.flatnonzero(np.ptp(by_channel, axis=2).any(axis=1))
    atoms = dct_atoms(size, channels, count)
    places = np.flatnonzero(np.ptp(atoms.reshape(count, channels, -1), axis=2).any(axis=1))
    places = places[: len(varied)]
    picked = by_channel[rng.choice(varied, len(places), replace=False)].astype(np.float64)
    picked -= picked.mean(axis=2, keepdims=True)
    atoms[places] = _unit_rows(picked.reshape(len(places), atoms.shape[1]))
    return atoms


def raw_patch_atoms(patches: Array, filler: Array, rng: np.random.Generator) -> Array:
    """Return Bao et al.'s RND: random patches, means and all, and the `filler` if too few."""
    usable = rng.permutation(np.flatnonzero(patches.any(axis=1)))[: len(filler)]
    return _unit_rows(np.vstack([patches[usable], filler[len(usable) :]]))


def given_atoms(dictionary: Array, n: int, count: int | None) -> Array:
    """Check a user's n×m dictionary. Unit columns are used as given; others are rescaled."""
    if dictionary.dtype.kind not in "iuf" or not np.isfinite(dictionary).all():
        raise InputError("The starting D must hold finite real numbers.")
    shape = dictionary.shape
    if len(shape) != 2 or shape[0] != n or shape[1] == 0 or count not in (None, shape[1]):
        raise InputError(
            f"The starting D has shape {shape}, but this run needs ({n}, {count or 'atoms'}): one "
            "row per value in a patch. Check problem.patch, problem.atoms, and grey against colour."
        )
    if not dictionary.any(axis=0).all():
        column = int(np.argmin(dictionary.any(axis=0)))
        raise InputError(f"Column {column} of the starting D is zero; an atom needs a direction.")
    atoms = dictionary.T.astype(np.float64)
    is_unit = np.allclose(np.linalg.norm(atoms, axis=1), 1, rtol=0, atol=1e-6)
    return atoms if is_unit else _unit_rows(atoms)


def _unit_rows(rows: Array) -> Array:
    return UnitColumns().prox(rows.T, 1).T
