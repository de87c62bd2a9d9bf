"""The starting factors of orthogonal NMF. Each row of Y has unit norm."""

from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array, Blocks, inner

CLUSTERING_RESTARTS = 5
CLUSTERING_PASSES = 10


def random_start(A: Any, rank: int, rng: np.random.Generator) -> Blocks:
    """Return a Y that assigns the columns of A to random clusters, and the X that fits it."""
    clusters = rng.permutation(np.arange(A.shape[1]) % rank)
    return _complete(A, clusters, rng.uniform(0.5, 1.5, len(clusters)), rank)


def clustered_start(A: Any, rank: int, rng: np.random.Generator) -> Blocks:
    """Return the best of several runs of k-means on the directions of the columns of A.

    A nonnegative Y with orthogonal rows has one nonzero in each column, so it is a clustering.
    Each run is seeded as in k-means++.
    """
    squares = A.multiply(A) if sparse.issparse(A) else A * A
    energies = np.ravel(squares.sum(axis=0))

    def cluster() -> Blocks:
        X = _seed_directions(A, energies, rank, rng)
        for _ in range(CLUSTERING_PASSES):
            overlaps = A.T @ _normalise_columns(X)
            X, Yt = _complete(A, overlaps.argmax(axis=1), overlaps.max(axis=1), rank)
        return X, Yt

    # The squared error of such a start is ‖A‖² − ‖X‖².
    runs = (cluster() for _ in range(CLUSTERING_RESTARTS))
    return max(runs, key=lambda factors: inner(factors[0], factors[0]))


def _seed_directions(A: Any, energies: Array, rank: int, rng: np.random.Generator) -> Array:
    """Draw columns of A, each with odds in proportion to its squared distance from the others."""
    X = np.zeros((A.shape[0], rank))
    errors = energies
    for k in range(rank):
        odds = errors if errors.any() else np.ones(len(errors))
        column = A[:, [rng.choice(len(odds), p=odds / odds.sum())]]
        X[:, [k]] = _normalise_columns(column.toarray() if sparse.issparse(column) else column)
        errors = np.clip(energies - (A.T @ X[:, k]) ** 2, 0, errors)
    return X


def _complete(A: Any, clusters: Array, weights: Array, rank: int) -> Blocks:
    """Return the Yᵀ with these weights at these clusters, and the best X for it."""
    Yt = np.zeros((len(clusters), rank))
    Yt[np.arange(len(clusters)), clusters] = np.maximum(weights, 0)
    Yt = _normalise_columns(Yt)
    return np.maximum(A @ Yt, 0), Yt


def _normalise_columns(matrix: Array) -> Array:
    norms = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(norms > 0, norms, 1)
