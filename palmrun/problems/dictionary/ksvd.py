"""K-SVD (Aharon, Elad and Bruckstein), and the fixed dictionary that it is compared with.

Neither minimises eq. 14, so neither has a stationarity residual or a theorem. Their trace still
shows that objective, on the signals that they are given.
"""

import itertools
from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy.sparse import csr_array

from palmrun.core.arrays import Array
from palmrun.core.iteration import Iteration, State
from palmrun.core.penalties import UnitColumns
from palmrun.problems.compiled import finite, kernel_section
from palmrun.problems.dictionary.atom_steps import AtomStep, atom_sweep, svd_sweep
from palmrun.problems.dictionary.codes import residual_of, row_energies
from palmrun.problems.dictionary.model import Model
from palmrun.problems.dictionary.omp import Coder

FEWEST_USERS = 4
DUPLICATE_OVERLAP = 0.99


def ksvd(
    model: Model, atoms: Array, coder: Coder, *, update: Literal["approximate", "svd"]
) -> Iteration:
    """Alternate OMP with a rank-one refit of each atom and its coefficients.

    `svd` is the exact refit. `approximate` is Rubinstein's single power step, which is Alg. 2's
    atom step without the proximal term.
    """
    return Iteration(_states(model, atoms, coder, svd_sweep if update == "svd" else _approximate))


def fixed(model: Model, atoms: Array, coder: Coder) -> Iteration:
    """Code the signals once and learn nothing."""
    return Iteration(itertools.islice(_states(model, atoms, coder, _approximate), 1))


def _approximate(residual: Array, atoms: Array, codes: csr_array) -> Array:
    return atom_sweep(residual, atoms, codes, refit_bound=finite(np.inf, atoms))


def _states(model: Model, atoms: Array, coder: Coder, sweep: AtomStep) -> Iterator[State]:
    with kernel_section():
        codes = coder(model.signals, atoms)
        residual = residual_of(model.signals, atoms, codes)
        point = model.point(codes.copy(), atoms, residual)
    yield model.state(point, point, measurable=False)
    while True:
        with kernel_section():
            atoms = sweep(residual, atoms, codes)
            previous, point = point, model.point(codes, atoms, residual)
        yield model.state(point, previous, measurable=False)
        with kernel_section():
            atoms = replace_idle_atoms(model.signals, atoms, codes, residual)
            codes = coder(model.signals, atoms)
            residual = residual_of(model.signals, atoms, codes)


def replace_idle_atoms(signals: Array, atoms: Array, codes: csr_array, residual: Array) -> Array:
    """Return the atoms with rare and repeated ones replaced by the worst-fitted signals."""
    rare = np.bincount(codes.indices, minlength=len(atoms)) < FEWEST_USERS
    repeats = (np.abs(atoms @ atoms.T) > DUPLICATE_OVERLAP) & ~rare
    idle = np.flatnonzero(rare | np.tril(repeats, -1).any(axis=1))[: len(signals)]
    if len(idle) == 0:
        return atoms
    errors = row_energies(residual)
    worst = np.argpartition(errors, -len(idle))[-len(idle) :]
    worst = worst[np.argsort(-errors[worst], kind="stable")]
    worst = worst[errors[worst] > 0]  # a signal with no error may be zero, and has no direction
    atoms = atoms.copy()
    atoms[idle[: len(worst)]] = UnitColumns().prox(signals[worst].T, 1).T
    return atoms
