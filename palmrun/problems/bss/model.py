"""Sparse blind source separation: ½‖AYB − X‖² + λ‖Y‖₁, with each column of A in the unit ball."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.finite_sum import least_squares_partial
from palmrun.core.penalties import L1, Penalty
from palmrun.core.problem import Partial, lipschitz_bound
from palmrun.core.sets import Ball

CLUSTERING_RESTARTS = 10
CLUSTERING_PASSES = 20
MAX_CLUSTERED_COLUMNS = 5000
SHRINKAGE = 0.1  # what the default λ subtracts from a source, relative to a typical column's norm
NOISE_QUANTILE = 0.1  # of the columns' energies; assumes that about half contain only noise


class SeparationModel:
    """The blocks are A and Y. With no `basis`, B is the identity, or has been applied to X."""

    def __init__(self, X: Array, lam: float, basis: Array | None = None) -> None:
        self.X = X
        self.basis = basis
        self.penalties = (Ball(axis=0), L1(lam))
        self.basis_bound = 1.0 if basis is None else float(np.linalg.norm(basis, 2)) ** 2

    def named_data(self) -> dict[str, object]:
        """Return the data by name, for `palmrun.data_of`."""
        return {"X": self.X, "B": self.basis, "lam": self.penalties[1].weight}

    def sources(self, Y: Array) -> Array:
        """Return YB."""
        return Y if self.basis is None else Y @ self.basis

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        A, Y = blocks
        if index == 0:
            S = self.sources(Y)
            gram = S @ S.T
            cross = self.X @ S.T
            return Partial(
                value=lambda A: squared_norm(A @ S - self.X) / 2,
                gradient=lambda A: A @ gram - cross,
                curvature=gram,
            )
        return self._partial_in_sources(A, self.X)

    def n_samples(self, index: int) -> int:
        """The samples are the columns of X for the block A, and its rows for the block Y."""
        return self.X.shape[1 - index]

    def batch_partial(self, index: int, blocks: Sequence[Array], batch: Array) -> Partial:
        A, Y = blocks
        if index == 1:
            return self._partial_in_sources(A[batch], self.X[batch])
        S = Y[:, batch] if self.basis is None else Y @ self.basis[:, batch]
        return least_squares_partial(S.T, self.X[:, batch])

    def _partial_in_sources(self, A: Array, X: Array) -> Partial:
        def gradient(Y: Array) -> Array:
            source_gradient = A.T @ (A @ self.sources(Y) - X)
            return source_gradient if self.basis is None else source_gradient @ self.basis.T

        return Partial(
            value=lambda Y: squared_norm(A @ self.sources(Y) - X) / 2,
            gradient=gradient,
            curvature=lipschitz_bound(A.T @ A) * self.basis_bound,
        )


class SeparationBySource:
    """The blocks are A's columns, then Y's rows. Unlike A and Y, each has an exact step."""

    def __init__(self, X: Array, lam: float, count: int) -> None:
        self.X = X
        self.count = count
        self.penalties: list[Penalty] = [*[Ball()] * count, *[L1(lam)] * count]
        column_unit = squared_norm(X) / count or 1.0
        self.units = [column_unit] * count + [1.0] * count

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        A, Y = join_sources(blocks)
        is_row, j = divmod(index, self.count)
        # A row of Y is a column of the left factor in the transposed problem.
        X, left, right = (self.X.T, Y.T, A.T) if is_row else (self.X, A, Y)
        current = left[:, j]
        fixed = right[j]
        energy = squared_norm(fixed)
        linear_term = X @ fixed - left @ (right @ fixed) + energy * current

        def minimise(centre: Array, weight: float) -> Array:
            if energy + weight == 0:  # only the penalty is left
                return np.zeros_like(centre) if is_row else centre
            step = 1 / (energy + weight)
            return self.penalties[index].prox(step * (linear_term + weight * centre), step)

        return Partial(
            value=lambda x: squared_norm(left @ right + np.outer(x - current, fixed) - X) / 2,
            gradient=lambda x: energy * x - linear_term,
            curvature=energy,
            minimise=minimise,
        )


def join_sources(blocks: Sequence[Array]) -> tuple[Array, Array]:
    """Return A and Y from the blocks of `SeparationBySource`."""
    count = len(blocks) // 2
    return np.column_stack(blocks[:count]), np.array(blocks[count:])


def estimate_mixing(X: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` directions around which the columns of X cluster.

    Where only one sparse source is active, a column of X lies along that source's column of A.
    This is k-means on lines, seeded as in k-means++, with a cost that is robust to mixed columns.
    """
    norms = np.linalg.norm(X, axis=0)
    selected = np.flatnonzero(norms > 0.1 * np.sqrt(np.mean(norms**2)))
    selected = rng.permutation(selected)[:MAX_CLUSTERED_COLUMNS]
    if len(selected) == 0:
        return np.eye(len(X), count)
    weights = norms[selected]
    directions = X[:, selected] / weights

    def sines(lines: Array) -> Array:
        return np.sqrt(np.maximum(1 - (lines.T @ directions) ** 2, 1e-12))

    def cluster() -> Array:
        lines = directions[:, [rng.integers(len(selected))]]
        while lines.shape[1] < count:
            odds = weights * sines(lines).min(axis=0) ** 2
            drawn = rng.choice(len(selected), p=odds / odds.sum())
            lines = np.column_stack([lines, directions[:, drawn]])
        for _, j in itertools.product(range(CLUSTERING_PASSES), range(count)):
            distances = sines(lines)
            is_member = distances.argmin(axis=0) == j
            if is_member.any():
                # Weiszfeld's weights make the leading eigenvector a median line.
                scales = np.sqrt(weights[is_member] / (distances[j, is_member] + 0.01))
                members = directions[:, is_member] * scales
                lines[:, j] = np.linalg.eigh(members @ members.T)[1][:, -1]
        return lines

    def cost(lines: Array) -> float:
        return float(weights @ np.sqrt(sines(lines).min(axis=0)))

    return min((cluster() for _ in range(CLUSTERING_RESTARTS)), key=cost)


def default_lam(A: Array, X: Array) -> float:
    """Return the noise level, or if it is larger, a λ that shrinks the sources only slightly.

    The penalty shrinks the sources by about λ(AᵀA)⁻¹. The noise level is estimated from the columns
    of X with the least energy.
    """
    min_singular_value = max(float(np.linalg.svdvals(A)[-1]), 1e-3)
    energies = np.square(X).sum(axis=0)
    noise = np.sqrt(np.quantile(energies, NOISE_QUANTILE) / chdtri(len(X), 1 - 2 * NOISE_QUANTILE))
    typical_norm = np.sqrt(energies.mean())
    # Dense sources leave no column with only noise, so the estimate is capped.
    noise = min(noise, SHRINKAGE * typical_norm / len(X) ** 0.5)
    return float(max(SHRINKAGE * min_singular_value**2 * typical_norm, noise))


def min_source_cosine(true: Array, estimated: Array) -> float:
    """Return the smallest |cosine| between true and estimated sources, in their best pairing."""
    norms = np.outer(np.linalg.norm(true, axis=1), np.linalg.norm(estimated, axis=1))
    cosines = np.abs(true @ estimated.T) / np.where(norms > 0, norms, 1)
    return float(cosines[linear_sum_assignment(-cosines)].min())
