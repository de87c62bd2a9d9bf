"""Sparse blind source separation: ½‖AYB − X‖² + λ‖Y‖₁, with each column of A in the unit ball."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import chdtri

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.penalties import L1, Penalty
from palmrun.core.problem import Partial, lipschitz_bound
from palmrun.core.sets import Ball

RESTARTS, PASSES, MOST_COLUMNS = 10, 20, 5000
FAINT = 0.1  # of a typical column's norm
QUIET = 0.1  # the share of columns that are measured, if about half of all hold no source


class Separation:
    """The blocks are A and Y. With no `basis`, B is the identity, or has been applied to X."""

    def __init__(self, X: Array, lam: float, basis: Array | None = None) -> None:
        self.X = X
        self.basis = basis
        self.penalties = (Ball(axis=0), L1(lam))
        self.basis_bound = 1.0 if basis is None else float(np.linalg.norm(basis, 2)) ** 2

    def named_data(self) -> dict[str, object]:
        """Return what `palmrun.data_of` gives."""
        return {"X": self.X, "B": self.basis, "lam": self.penalties[1].weight}

    def sources(self, Y: Array) -> Array:
        return Y if self.basis is None else Y @ self.basis

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        A, Y = blocks
        if index == 0:
            S = self.sources(Y)
            gram, cross = S @ S.T, self.X @ S.T
            return Partial(
                lambda A: squared_norm(A @ S - self.X) / 2, lambda A: A @ gram - cross, gram
            )

        def gradient(Y: Array) -> Array:
            slope = A.T @ (A @ self.sources(Y) - self.X)
            return slope if self.basis is None else slope @ self.basis.T

        return Partial(
            lambda Y: squared_norm(A @ self.sources(Y) - self.X) / 2,
            gradient,
            lipschitz_bound(A.T @ A) * self.basis_bound,
        )


class SeparationBySource:
    """The blocks are A's columns, then Y's rows. Unlike A and Y, each has an exact step."""

    def __init__(self, X: Array, lam: float, count: int) -> None:
        self.X, self.count = X, count
        self.penalties: list[Penalty] = [*[Ball()] * count, *[L1(lam)] * count]
        self.units = [squared_norm(X) / count or 1.0] * count + [1.0] * count

    def joined(self, blocks: Sequence[Array]) -> tuple[Array, Array]:
        return np.column_stack(blocks[: self.count]), np.array(blocks[self.count :])

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        (A, Y), (is_row, j) = self.joined(blocks), divmod(index, self.count)
        X, left, right = (self.X.T, Y.T, A.T) if is_row else (self.X, A, Y)
        now, fixed, energy = left[:, j], right[j], squared_norm(right[j])
        pull = X @ fixed - left @ (right @ fixed) + energy * now

        def minimise(centre: Array, weight: float) -> Array:
            if energy + weight == 0:  # only the penalty is left
                return np.zeros_like(centre) if is_row else centre
            step = 1 / (energy + weight)
            return self.penalties[index].prox(step * (pull + weight * centre), step)

        return Partial(
            value=lambda x: squared_norm(left @ right + np.outer(x - now, fixed) - X) / 2,
            gradient=lambda x: energy * x - pull,
            curvature=energy,
            minimise=minimise,
        )


def clustered_mixing(X: Array, count: int, rng: np.random.Generator) -> Array:
    """Return `count` directions around which the columns of X gather.

    Where one sparse source is active alone, a column of X lies along that source's column of A.
    This is k-means on lines, seeded as k-means++ is, with a cost that ignores mixed columns.
    """
    lengths = np.linalg.norm(X, axis=0)
    loud = np.flatnonzero(lengths > 0.1 * np.sqrt(np.mean(lengths**2)))
    loud = rng.permutation(loud)[:MOST_COLUMNS]
    if len(loud) == 0:
        return np.eye(len(X), count)
    units, weights = X[:, loud] / lengths[loud], lengths[loud]

    def sines(lines: Array) -> Array:
        return np.sqrt(np.maximum(1 - (lines.T @ units) ** 2, 1e-12))

    def attempt() -> Array:
        lines = units[:, [rng.integers(len(loud))]]
        while lines.shape[1] < count:
            odds = weights * sines(lines).min(axis=0) ** 2
            lines = np.column_stack([lines, units[:, rng.choice(len(loud), p=odds / odds.sum())]])
        for _, j in itertools.product(range(PASSES), range(count)):
            distances = sines(lines)
            own = distances.argmin(axis=0) == j
            if own.any():  # Weiszfeld's weights make it a median line
                members = units[:, own] * np.sqrt(weights[own] / (distances[j, own] + 0.01))
                lines[:, j] = np.linalg.eigh(members @ members.T)[1][:, -1]
        return lines

    attempts = (attempt() for _ in range(RESTARTS))
    return min(attempts, key=lambda lines: float(weights @ np.sqrt(sines(lines).min(axis=0))))


def faint_weight(A: Array, X: Array) -> float:
    """Return a λ that shrinks the sources only a little, by about λ(AᵀA)⁻¹, or else the level of
    the noise, which is all that the quietest columns of X hold."""
    least = max(float(np.linalg.svdvals(A)[-1]), 1e-3)
    powers = np.square(X).sum(axis=0)
    noise = np.sqrt(np.quantile(powers, QUIET) / chdtri(len(X), 1 - 2 * QUIET))
    typical = np.sqrt(powers.mean())  # dense sources leave no column quiet, hence the cap
    return float(max(FAINT * least**2 * typical, min(noise, FAINT * typical / len(X) ** 0.5)))


def worst_match(true: Array, found: Array) -> float:
    """Return the least |cosine| between true and found sources, in their best pairing."""
    lengths = np.outer(np.linalg.norm(true, axis=1), np.linalg.norm(found, axis=1))
    cosines = np.abs(true @ found.T) / np.where(lengths > 0, lengths, 1)
    return float(cosines[linear_sum_assignment(-cosines)].min())
