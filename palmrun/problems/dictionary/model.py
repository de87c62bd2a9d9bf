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
from palmrun.core.stationarity import PROBE_STEP_DIVISOR, relative_residual
from palmrun.problems.dictionary.code_steps import linearised_step
from palmrun.problems.dictionary.codes import code_distance, compute_residual
from palmrun.problems.dictionary.sparsity import Sparsity

Constraint = Literal["sphere", "ball", "frobenius"]
ATOM_SETS: dict[str, Penalty] = {"sphere": UnitColumns(), "ball": Ball(axis=0), "frobenius": Ball()}


@dataclass(frozen=True)
class DictionaryIterate:
    """An iterate (C, D) and its objective."""

    codes: csr_array
    atoms: Array
    objective: float


@dataclass(frozen=True)
class AtomSet:
    """The constraint on the first `width` rows of D. The remaining rows, W, are unconstrained."""

    constraint: Penalty
    width: int

    dtype: Any
    """The precision of the feasibility test: the start's, even if a method uses a higher one."""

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

    For eq. 21, each signal is extended by `labels` values, √α·L, and each atom by as many, √α·W.
    W is unconstrained, and has the penalty (ridge/2)‖√α·W‖², where ridge = τ/α.

    The compiled methods keep C sparse. Other methods use `partial`, on the dense blocks (C, D).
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
        if self.penalty.l0:
            return 2 * self.penalty.l0
        return squared_norm(self.signals) / len(self.signals) or 1.0

    @property
    def units(self) -> tuple[float, float]:
        return 1.0, self.unit

    @property
    def penalties(self) -> tuple[Penalty, Penalty]:
        return self.penalty, AtomSet(ATOM_SETS[self.constraint], self.width, self.signals.dtype)

    def named_data(self) -> dict[str, object]:
        """Return the data by name, for `palmrun.data_of`."""
        weights = {"l0": self.penalty.l0, "l1": self.penalty.l1, "mu": self.mu}
        return {"Y": self.signals.T, "sparsity": self.penalty.budget, **weights}

    def partial(self, index: int, blocks: Sequence[Array]) -> Partial:
        C, D = blocks
        Y = self.signals

        def coupling(C: Array, D: Array) -> float:
            return squared_norm(C @ D.T - Y) / 2 + self._regularisation(D.T)

        if index == 0:
            gram = D @ D.T if len(D) < D.shape[1] else D.T @ D
            return Partial(
                value=lambda C: coupling(C, D),
                gradient=lambda C: (C @ D.T - Y) @ D,
                curvature=gram,
                convexity=0,
                quadratic=lambda: (D.T @ D, Y @ D),
            )

        def gradient(D: Array) -> Array:
            return (C @ D.T - Y).T @ C + self._regularisation_gradient(D)

        # The incoherence term is quartic in D, so with it no Lipschitz constant is known.
        bound = None if self.mu else C.T @ C + self.ridge * np.eye(C.shape[1])

        def minimise(centre: Array, weight: float) -> Array:
            shifted_gram = C.T @ C + weight * np.eye(C.shape[1])
            return solve_in_unit_ball(shifted_gram, C.T @ Y + weight * centre.T).T

        is_solvable = self.constraint == "frobenius" and not (self.mu or self.labels)

        def quadratic() -> tuple[Array, Array]:
            # The ridge applies only to W. On D it is centred at the iterate, as an upper bound.
            centre = np.vstack([D[: self.width], np.zeros_like(D[self.width :])])
            assert bound is not None
            return bound.astype(D.dtype, copy=False), Y.T @ C + self.ridge * centre

        return Partial(
            value=lambda D: coupling(C, D),
            gradient=gradient,
            curvature=bound,
            minimise=minimise if is_solvable else None,
            quadratic=None if self.mu else quadratic,
        )

    def n_samples(self, index: int) -> int:
        """The samples are the signals' coordinates for the block C, and the signals for D."""
        return self.signals.shape[1 - index]

    def batch_partial(self, index: int, blocks: Sequence[Array], batch: Array) -> Partial:
        C, D = blocks
        share = len(batch) / self.n_samples(index)  # of the regularisation
        if index == 0:
            rows = D[batch]
            Y = self.signals[:, batch]
            return Partial(
                value=lambda C: (
                    squared_norm(C @ rows.T - Y) / 2 + share * self._regularisation(D.T)
                ),
                gradient=lambda C: (C @ rows.T - Y) @ rows,
                curvature=_smaller_gram(rows),
            )
        codes = C[batch]
        Y = self.signals[batch]
        return Partial(
            value=lambda D: squared_norm(codes @ D.T - Y) / 2 + share * self._regularisation(D.T),
            gradient=lambda D: (
                (codes @ D.T - Y).T @ codes + share * self._regularisation_gradient(D)
            ),
            curvature=None
            if self.mu
            else lipschitz_bound(_smaller_gram(codes)) + share * self.ridge,
        )

    def _regularisation_gradient(self, D: Array) -> Array:
        n = self.width
        incoherence = np.zeros_like(D[:n])
        if self.mu:
            incoherence = 2 * self.mu * D[:n] @ off_diagonal_gram(D[:n].T)
        return np.vstack([incoherence, self.ridge * D[n:]])

    def _regularisation(self, atoms: Array) -> float:
        """Return the sum of the incoherence term and the ridge penalty."""
        incoherence = 0.0
        if self.mu:
            incoherence = self.mu * squared_norm(off_diagonal_gram(atoms[:, : self.width]))
        return (incoherence + self.ridge * squared_norm(atoms[:, self.width :])) / 2

    def point(self, codes: csr_array, atoms: Array, misfit: float) -> DictionaryIterate:
        """Return the iterate with its objective, given `misfit` = ‖Y − DCᵀ‖²."""
        objective = float(misfit) / 2 + self._regularisation(atoms)
        if self.penalty.l1:
            codes.eliminate_zeros()
            objective += self.penalty.l1 * float(np.abs(codes.data).sum())
        return DictionaryIterate(codes, atoms, objective + self.penalty.l0 * codes.nnz)

    def state(
        self,
        point: DictionaryIterate,
        previous: DictionaryIterate,
        *,
        has_stationarity: bool = True,
    ) -> State:
        """Return the driver's state for `point`. `code_step` is ‖Cᵏ − Cᵏ⁻¹‖, as in Fig. 1."""
        with off_clock():
            code_step = code_distance(point.codes, previous.codes)
            stationarity = functools.partial(self.stationarity, point) if has_stationarity else None
            return State(
                blocks=(point.codes, point.atoms.T),
                objective=point.objective,
                step_norm=math.sqrt(code_step**2 + squared_norm(point.atoms - previous.atoms)),
                stationarity=stationarity,
                magnitude=functools.partial(self._magnitude, point),
                extras={"code_step": code_step, "nonzeros": point.codes.nnz},
            )

    def _magnitude(self, point: DictionaryIterate) -> float:
        """Return the scale of the objective's rounding error.

        Each entry of the residual r has an error of ε|y|, so ‖r‖² has one of ε‖Y‖(‖r‖ + ε‖Y‖).
        """
        signal_norm = math.sqrt(squared_norm(self.signals))
        return signal_norm * (math.sqrt(point.objective) + epsilon(self.signals) * signal_norm)

    def stationarity(self, point: DictionaryIterate, *, include_atoms: bool = True) -> float:
        """Return the stationarity residual for the blocks (C, D₁, …, Dₘ, W), or for C alone."""
        codes = point.codes
        atoms = point.atoms
        residual = compute_residual(self.signals, atoms, codes)
        squared_steps = 0.0
        squared_sizes = 0.0
        if include_atoms:
            squared_steps, squared_sizes = self._atom_residual_terms(codes, atoms, residual)
        lipschitz = code_lipschitz(atoms)
        mu = PROBE_STEP_DIVISOR * lipschitz
        probe = linearised_step(self.signals, atoms, codes, self.penalty, mu, residual)
        squared_steps += lipschitz * code_distance(probe, codes) ** 2
        return relative_residual(squared_steps, squared_sizes + lipschitz * squared_norm(codes))

    def _atom_residual_terms(
        self, codes: csr_array, atoms: Array, residual: Array
    ) -> tuple[float, float]:
        """Return Σ L‖x⁺ − x‖² and Σ L‖x‖² over the atoms and W."""
        D, W = np.hsplit(atoms, [self.width])
        # The negative gradients of the misfit.
        D_descent, W_descent = np.hsplit(codes.T @ residual, [self.width])
        squares = np.square(codes.data, dtype=float)
        atom_lipschitz = np.bincount(codes.indices, squares, len(atoms)).astype(float)
        trace = float(atom_lipschitz.sum())  # bounds ‖CᵀC‖
        if self.constraint == "frobenius":
            atom_lipschitz[:] = trace
        if self.mu:
            D_descent = D_descent - 2 * self.mu * off_diagonal_gram(D) @ D
            atom_lipschitz = atom_lipschitz + 2 * self.mu * code_lipschitz(D)
        is_used = atom_lipschitz > 0
        if not is_used.any():
            return 0.0, 0.0
        stepped = D[is_used] + D_descent[is_used] / (
            PROBE_STEP_DIVISOR * atom_lipschitz[is_used, None]
        )
        change = ATOM_SETS[self.constraint].prox(stepped.T, 1).T - D[is_used]
        squared_steps = atom_lipschitz[is_used] @ np.square(change).sum(axis=1)
        squared_sizes = atom_lipschitz @ np.square(D).sum(axis=1)
        if self.labels:
            W_lipschitz = trace + self.ridge
            squared_steps += (
                squared_norm(W_descent - self.ridge * W) / PROBE_STEP_DIVISOR**2 / W_lipschitz
            )
            squared_sizes += W_lipschitz * squared_norm(W)
        return float(squared_steps), float(squared_sizes)


def off_diagonal_gram(atoms: Array) -> Array:
    """Return DᵀD without its diagonal, which for unit atoms is DᵀD − I."""
    gram = atoms @ atoms.T
    np.fill_diagonal(gram, 0)
    return gram


def code_lipschitz(atoms: Array, norm: str = "spectral") -> float:
    """Return ‖DᵀD‖, from the smaller of DᵀD and DDᵀ, which share their nonzero eigenvalues."""
    return lipschitz_bound(_smaller_gram(atoms), norm) or 1.0


def _smaller_gram(matrix: Array) -> Array:
    rows, columns = matrix.shape
    return matrix.T @ matrix if columns < rows else matrix @ matrix.T


def solve_in_unit_ball(gram: Array, target: Array) -> Array:
    """Return (G + νI)⁻¹B for the smallest ν ≥ 0 that brings its Frobenius norm within 1."""
    values, vectors = np.linalg.eigh(gram)
    # B has no component in the null space of G.
    is_nonzero = values > len(values) * np.finfo(float).eps * values[-1]
    values = values[is_nonzero]
    vectors = vectors[:, is_nonzero]
    rotated = vectors.T @ target
    energies = np.square(rotated).sum(axis=1)

    def excess(shift: float) -> float:
        return math.sqrt(np.sum(energies / (values + shift) ** 2)) - 1

    shift = 0.0
    if excess(0) > 0:
        max_shift = 2 * math.sqrt(energies.sum())
        shift = scipy.optimize.brentq(excess, 0, max_shift, xtol=1e-300)
    return Ball().project(vectors @ (rotated / (values + shift)[:, np.newaxis]))
