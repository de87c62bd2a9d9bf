"""Measures of the quality of a learned dictionary, whose atoms are given as rows."""

import numpy as np

from palmrun.core.arrays import Array
from palmrun.problems.dictionary.model import off_diagonal_gram

MIN_RECOVERED_COSINE = 0.99


def mutual_coherence(atoms: Array) -> float:
    """Return the largest |cosine| between two atoms."""
    norms = np.linalg.norm(atoms, axis=1, keepdims=True)
    return float(np.abs(off_diagonal_gram(atoms / np.where(norms > 0, norms, 1))).max())


def recovery_rate(planted: Array, atoms: Array) -> float:
    """Return the fraction of the planted unit atoms that some learned atom matches."""
    cosines = np.abs(planted @ atoms.T) / np.maximum(np.linalg.norm(atoms, axis=1), 1e-300)
    return float(np.mean(cosines.max(axis=1) > MIN_RECOVERED_COSINE))
