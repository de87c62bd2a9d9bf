"""Initial dictionaries, with one atom per row."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.errors import InputError
from palmrun.imaging.dct import dct_atoms, normalise_rows

UNIT_NORM_TOLERANCE = 1e-6  # given atoms whose norms are all this close to 1 are not rescaled


def sample_centred_atoms(patches: Array, size: int, count: int, rng: np.random.Generator) -> Array:
    """Return a constant atom per channel, then random patches minus their means.

    Patches that kept their means would all be nearly the same atom. DCT atoms fill in if the image
    has too few patches that are not flat.
    """
    by_channel = patches.reshape(len(patches), -1, size * size)
    channels = by_channel.shape[1]
    non_flat = np.flatnonzero(np.ptp(by_channel, axis=2).any(axis=1))
    atoms = dct_atoms(size, channels, count)
    slots = np.flatnonzero(np.ptp(atoms.reshape(count, channels, -1), axis=2).any(axis=1))
    slots = slots[: len(non_flat)]
    picked = by_channel[rng.choice(non_flat, len(slots), replace=False)].astype(np.float64)
    picked -= picked.mean(axis=2, keepdims=True)
    atoms[slots] = normalise_rows(picked.reshape(len(slots), atoms.shape[1]))
    return atoms


def sample_raw_atoms(patches: Array, filler: Array, rng: np.random.Generator) -> Array:
    """Return Bao et al.'s RND: random patches with their means, then `filler` if too few."""
    usable = rng.permutation(np.flatnonzero(patches.any(axis=1)))[: len(filler)]
    return normalise_rows(np.vstack([patches[usable], filler[len(usable) :]]))


def validate_dictionary(dictionary: Array, n: int, count: int | None) -> Array:
    """Validate a user's n×m dictionary, and return its atoms as rows of unit norm."""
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
        raise InputError(f"Column {column} of the starting D is zero. Every atom must be nonzero.")
    atoms = dictionary.T.astype(np.float64)
    is_unit = np.allclose(np.linalg.norm(atoms, axis=1), 1, rtol=0, atol=UNIT_NORM_TOLERANCE)
    return atoms if is_unit else normalise_rows(atoms)
