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
from palmrun.core.meter import off_clock
from palmrun.core.penalties import UnitColumns
from palmrun.jit.compiler import finite
from palmrun.problems.dictionary.atom_steps import AtomStep, atom_sweep, svd_sweep
from palmrun.problems.dictionary.codes import row_energies
from palmrun.problems.dictionary.model import DictionaryModel, Point
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.start import SparseStart

FEWEST_USERS = 4
DUPLICATE_OVERLAP = 0.99


def ksvd(
    model: DictionaryModel, start: SparseStart, *, update: Literal["approximate", "svd"]
) -> Iteration:
    """Alternate OMP with a rank-one refit of each atom and its coefficients.

    `svd` is the exact refit. `approximate` is Rubinstein's single power step, which is Alg. 2's
    atom step without the proximal term.
    """
    return Iteration(_states(model, start, svd_sweep if update == "svd" else _approximate))


def fixed(model: DictionaryModel, start: SparseStart) -> Iteration:
    """Code the signals once and learn nothing."""
    return Iteration(itertools.islice(_states(model, start, _approximate), 1))


def _approximate(residual: Array, atoms: Array, codes: csr_array) -> Array:
    return atom_sweep(residual, atoms, codes, refit_bound=finite(np.inf, atoms))


def _states(model: DictionaryModel, start: SparseStart, sweep: AtomStep) -> Iterator[State]:
    """A signal within OMP's target gets no atom from any dictionary, so it is set aside once."""
    atoms, coder = start
    assert isinstance(coder, Omp)
    energies = row_energies(model.signals)
    busy = energies > coder.target * coder.target
    signals = model.signals[busy]
    busy_before = np.concatenate([[0], np.cumsum(busy)])
    residual = np.empty_like(signals)
    quiet_energy = float(energies[~busy].sum())

    def scored(codes: csr_array, errors: Array) -> Point:
        with off_clock():
            rows = codes.data.copy(), codes.indices, codes.indptr[busy_before]
            every = csr_array(rows, shape=(len(busy), len(atoms)))
            return model.point(every, atoms, quiet_energy + errors.sum())

    def states(codes: csr_array) -> Iterator[State]:
        nonlocal atoms
        with off_clock():
            point = scored(codes, row_energies(residual))
        yield model.state(point, point, measurable=False)
        while True:
            atoms = sweep(residual, atoms, codes)
            errors = row_energies(residual)
            previous, point = point, scored(codes, errors)
            yield model.state(point, previous, measurable=False)
            atoms = replace_idle_atoms(signals, atoms, codes, errors)
            codes = coder(signals, atoms, residual)

    with off_clock():  # the first codes are the start, which every method is given
        first_codes = coder(signals, atoms, residual)
    return states(first_codes)


def replace_idle_atoms(signals: Array, atoms: Array, codes: csr_array, errors: Array) -> Array:
    """Return the atoms with rare and repeated ones replaced by the worst-fitted signals."""
    rare = np.bincount(codes.indices, minlength=len(atoms)) < FEWEST_USERS
    repeats = (np.abs(atoms @ atoms.T) > DUPLICATE_OVERLAP) & ~rare
    idle = np.flatnonzero(rare | np.tril(repeats, -1).any(axis=1))[: len(signals)]
    if len(idle) == 0:
        return atoms
    worst = np.argpartition(errors, -len(idle))[-len(idle) :]
    worst = worst[np.argsort(-errors[worst], kind="stable")]
    atoms = atoms.copy()
    atoms[idle] = UnitColumns().prox(signals[worst].T, 1).T
    return atoms
