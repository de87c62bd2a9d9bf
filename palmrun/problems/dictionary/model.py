"""The objective of eq. 14 and its stationarity residual, without a dense p×m matrix."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array, squared_norm
from palmrun.core.iteration import State
from palmrun.core.penalties import L0, UnitColumns
from palmrun.core.problem import lipschitz_bound
from palmrun.core.stationarity import SHORTENING, relative_residual
from palmrun.problems.compiled import kernel_section
from palmrun.problems.dictionary.code_steps import linearised_step
from palmrun.problems.dictionary.codes import code_distance, residual_of


@dataclass(frozen=True)
class Point:
    """An iterate (C, D) and its objective."""

    codes: csr_array
    atoms: Array
    objective: float


@dataclass(frozen=True)
class Model:
    """The data and the penalty on C."""

    signals: Array
    penalty: L0

    def point(self, codes: csr_array, atoms: Array, misfit: float) -> Point:
        """Score an iterate, given its `misfit` ‖Y − DCᵀ‖²."""
        return Point(codes, atoms, float(misfit) / 2 + self.penalty.weight * codes.nnz)

    def state(self, point: Point, previous: Point, *, measurable: bool = True) -> State:
        """Describe `point` to the driver. `code_step` is the ‖Cᵏ − Cᵏ⁻¹‖ of the paper's Fig. 1."""
        code_step = code_distance(point.codes, previous.codes)
        return State(
            blocks=(point.codes, point.atoms.T),
            objective=point.objective,
            step_norm=math.sqrt(code_step**2 + squared_norm(point.atoms - previous.atoms)),
            stationarity=functools.partial(self.stationarity, point) if measurable else None,
            extras={"code_step": code_step, "nonzeros": point.codes.nnz},
        )

    @kernel_section()
    def stationarity(self, point: Point) -> float:
        """Return the engine's residual for the blocks (C, D₁, …, Dₘ)."""
        codes, atoms = point.codes, point.atoms
        residual = residual_of(self.signals, atoms, codes)
        energies = np.bincount(codes.indices, np.square(codes.data, dtype=float), len(atoms))
        used = energies > 0
        pulled = atoms[used] + (codes.T @ residual)[used] / (SHORTENING * energies[used, None])
        atom_moves = np.square(UnitColumns().prox(pulled.T, 1).T - atoms[used]).sum(axis=1)

        constant = code_lipschitz(atoms)
        mu = SHORTENING * constant
        probe = linearised_step(self.signals, atoms, codes, self.penalty, mu, residual)
        moves = constant * code_distance(probe, codes) ** 2 + energies[used] @ atom_moves
        return relative_residual(moves, (constant + 1) * energies.sum())


def code_lipschitz(atoms: Array, norm: str = "spectral") -> float:
    """Return ‖DᵀD‖, from the smaller of DᵀD and DDᵀ, which share their nonzero eigenvalues."""
    m, n = atoms.shape
    return lipschitz_bound(atoms.T @ atoms if n < m else atoms @ atoms.T, norm)
