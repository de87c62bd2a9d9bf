"""Starting dictionaries, with one atom per row."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.imaging.dct import dct_atoms, unit_rows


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
    atoms[places] = unit_rows(picked.reshape(len(places), atoms.shape[1]))
    return atoms


def raw_patch_atoms(patches: Array, filler: Array, rng: np.random.Generator) -> Array:
    """Return Bao et al.'s RND: random patches, means and all, and the `filler` if too few."""
    usable = rng.permutation(np.flatnonzero(patches.any(axis=1)))[: len(filler)]
    return unit_rows(np.vstack([patches[usable], filler[len(usable) :]]))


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
    return atoms if is_unit else unit_rows(atoms)
