"""The objective of eq. 14 and 21 and its stationarity residual."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import scipy
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, epsilon, squared_norm
from palmrun.core.iteration import State
from palmrun.core.meter import off_clock
from palmrun.core.penalties import Penalty, UnitColumns
from palmrun.core.problem import Partial, lipschitz_bound
from palmrun.core.sets import Ball
from palmrun.core.stationarity import SHORTENING, relative_residual
from palmrun.problems.dictionary.code_steps import linearised_step
from palmrun.problems.dictionary.codes import code_distance, residual_of
from palmrun.problems.dictionary.sparsity import Sparsity

Constraint = Literal["sphere", "ball", "frobenius"]
ATOM_SETS: dict[str, Penalty] = {"sphere": UnitColumns(), "ball": Ball(axis=0), "frobenius": Ball()}


@dataclass(frozen=True)
class Point:
    """An iterate (C, D) and its objective."""

    codes: csr_array
    atoms: Array
    objective: float


@dataclass(frozen=True)
class AtomSet:
    """The constraint on the first `width` rows of D. Any rows below them are W, which is free."""

    constraint: Penalty
    width: int

    dtype: Any
    """The precision to which the start meets it, even if a method goes on in a higher one."""

    @property
    def convex(self) -> bool:
        return self.constraint.convex

    def value(self, x: Array) -> float:
        return self.constraint.value(x[: self.width].astype(self.dtype, copy=False))

    def prox(self, v: Array, step: float) -> Array:
        return np.vstack([self.constraint.prox(v[: self.width], step), v[self.width :]])


@dataclass(frozen=True)
class DictionaryModel:
    """½‖Y − DCᵀ‖² + penalty(C) + (μ/2)·Σᵢ≠ⱼ⟨dᵢ, dⱼ⟩², with the atoms under a constraint.

    For eq. 21, signals end in `labels` more values, √α·L, and atoms in as many, √α·W. Those are
    under no constraint and cost (ridge/2)‖√α·W‖², where ridge = τ/α.

    The compiled methods keep C sparse. Any other sees the dense blocks (C, D) through `partial`.
    """

    signals: Array
    penalty: Sparsity
    constraint: Constraint = "sphere"
    mu: float = 0.0
    labels: int = 0
    ridge: float = 0.0

    @property
    def width(self) -> int:
        """n, the length of an atom of D."""
        return self.signals.shape[1] - self.labels

    @functools.cached_property
    def unit(self) -> float:
        """The scale of a squared coefficient."""
        return 2 * self.penalty.l0 or squared_norm(self.signals) / len(self.signals) or 1.0

    @property
    def units(self) -> tuple[float, float]:
        return 1.0, self.unit

    @property
    def penalties(self) -> tuple[Penalty, Penalty]:
        return self.penalty, AtomSet(ATOM_SETS[self.constraint], self.width, self.signals.dtype)

    def named_data(self) -> dict[str, object]:
        """Return what `palmrun.data_of` gives."""
        weights = {"l0": self.penalty.l0, "l1": self.penalty.l1, "mu": self.mu}
        return {"Y": self.signals.T, "sparsity": self.penalty.budget, **weights}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        (C, D), Y, n = blocks, self.signals, self.width

        def coupling(C: Array, D: Array) -> float:
            return squared_norm(C @ D.T - Y) / 2 + self._atom_terms(D.T)

        if index == 0:
            gram = D @ D.T if len(D) < D.shape[1] else D.T @ D
            return Partial(lambda C: coupling(C, D), lambda C: (C @ D.T - Y) @ D, gram, convexity=0)

        def gradient(D: Array) -> Array:
            own = np.vstack([2 * self.mu * D[:n] @ overlaps(D[:n].T), self.ridge * D[n:]])
            return (C @ D.T - Y).T @ C + own

        # The overlaps are quartic in D, so with them no Lipschitz constant is known.
        bound = None if self.mu else C.T @ C + self.ridge * np.eye(C.shape[1])

        def minimise(centre: Array, weight: float) -> Array:
            return within_ball(C.T @ C + weight * np.eye(C.shape[1]), C.T @ Y + weight * centre.T).T

        is_solvable = self.constraint == "frobenius" and not (self.mu or self.labels)
        return Partial(lambda D: coupling(C, D), gradient, bound, minimise if is_solvable else None)

    def _atom_terms(self, atoms: Array) -> float:
        incoherence = self.mu and self.mu * squared_norm(overlaps(atoms[:, : self.width]))
        return (incoherence + self.ridge * squared_norm(atoms[:, self.width :])) / 2

    def point(self, codes: csr_array, atoms: Array, misfit: float) -> Point:
        """Score an iterate, given its `misfit` ‖Y − DCᵀ‖²."""
        objective = float(misfit) / 2 + self._atom_terms(atoms)
        if self.penalty.l1:
            codes.eliminate_zeros()
            objective += self.penalty.l1 * float(np.abs(codes.data).sum())
        return Point(codes, atoms, objective + self.penalty.l0 * codes.nnz)

    def state(self, point: Point, previous: Point, *, measurable: bool = True) -> State:
        """Describe `point` to the driver. `code_step` is the ‖Cᵏ − Cᵏ⁻¹‖ of the paper's Fig. 1."""
        with off_clock():
            code_step = code_distance(point.codes, previous.codes)
            return State(
                blocks=(point.codes, point.atoms.T),
                objective=point.objective,
                step_norm=math.sqrt(code_step**2 + squared_norm(point.atoms - previous.atoms)),
                stationarity=functools.partial(self.stationarity, point) if measurable else None,
                magnitude=functools.partial(self._magnitude, point),
                extras={"code_step": code_step, "nonzeros": point.codes.nnz},
            )

    def _magnitude(self, point: Point) -> float:
        """Each entry of the residual r is off by ε|y|, and so its energy by ε‖Y‖(‖r‖ + ε‖Y‖)."""
        size = math.sqrt(squared_norm(self.signals))
        return size * (math.sqrt(point.objective) + epsilon(self.signals) * size)

    def stationarity(self, point: Point, *, of_atoms: bool = True) -> float:
        """Return the engine's residual for the blocks (C, D₁, …, Dₘ, W), or for C alone."""
        codes, atoms = point.codes, point.atoms
        residual = residual_of(self.signals, atoms, codes)
        moves, sizes = self._atom_sums(codes, atoms, residual) if of_atoms else (0.0, 0.0)
        constant = code_lipschitz(atoms)
        mu = SHORTENING * constant
        probe = linearised_step(self.signals, atoms, codes, self.penalty, mu, residual)
        moves += constant * code_distance(probe, codes) ** 2
        return relative_residual(moves, sizes + constant * squared_norm(codes))

    def _atom_sums(self, codes: csr_array, atoms: Array, residual: Array) -> tuple[float, float]:
        """Return Σ L‖x⁺ − x‖² and Σ L‖x‖² over the atoms and W."""
        D, W = np.hsplit(atoms, [self.width])
        pull, label_pull = np.hsplit(codes.T @ residual, [self.width])
        squares = np.square(codes.data, dtype=float)
        constants = np.bincount(codes.indices, squares, len(atoms)).astype(float)
        whole = float(constants.sum())  # bounds ‖CᵀC‖
        if self.constraint == "frobenius":
            constants[:] = whole
        if self.mu:
            pull = pull - 2 * self.mu * overlaps(D) @ D
            constants = constants + 2 * self.mu * code_lipschitz(D)
        used = constants > 0
        if not used.any():
            return 0.0, 0.0
        pulled = D[used] + pull[used] / (SHORTENING * constants[used, None])
        moved = ATOM_SETS[self.constraint].prox(pulled.T, 1).T - D[used]
        moves = constants[used] @ np.square(moved).sum(axis=1)
        sizes = constants @ np.square(D).sum(axis=1)
        if self.labels:
            moves += (
                squared_norm(label_pull - self.ridge * W) / SHORTENING**2 / (whole + self.ridge)
            )
            sizes += (whole + self.ridge) * squared_norm(W)
        return float(moves), float(sizes)


def overlaps(atoms: Array) -> Array:
    """Return DᵀD without its diagonal, which for unit atoms is DᵀD − I."""
    gram = atoms @ atoms.T
    np.fill_diagonal(gram, 0)
    return gram


def code_lipschitz(atoms: Array, norm: str = "spectral") -> float:
    """Return ‖DᵀD‖, from the smaller of DᵀD and DDᵀ, which share their nonzero eigenvalues."""
    m, n = atoms.shape
    return lipschitz_bound(atoms.T @ atoms if n < m else atoms @ atoms.T, norm) or 1.0


def within_ball(gram: Array, target: Array) -> Array:
    """Return (G + νI)⁻¹B for the least ν ≥ 0 that brings its Frobenius norm within 1."""
    values, vectors = np.linalg.eigh(gram)
    seen = values > len(values) * np.finfo(float).eps * values[-1]  # B has no part along the rest
    values, vectors = values[seen], vectors[:, seen]
    turned = vectors.T @ target
    power = np.square(turned).sum(axis=1)

    def excess(shift: float) -> float:
        return math.sqrt(np.sum(power / (values + shift) ** 2)) - 1

    most = 2 * math.sqrt(power.sum())
    shift = scipy.optimize.brentq(excess, 0, most, xtol=1e-300) if excess(0) > 0 else 0
    return Ball().project(vectors @ (turned / (values + shift)[:, np.newaxis]))
