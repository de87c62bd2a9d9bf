"""K-SVD (Aharon, Elad and Bruckstein), and the fixed dictionary that it is compared with.

Neither minimises eq. 14, so neither has a stationarity residual or a theorem. Their trace still
records that objective, evaluated on the signals that they are given.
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
from palmrun.jit.compiler import cap_to_dtype
from palmrun.problems.dictionary.atom_steps import AtomStep, atom_sweep, svd_sweep
from palmrun.problems.dictionary.codes import squared_row_norms
from palmrun.problems.dictionary.model import DictionaryIterate, DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.start import SparseStart

MIN_SIGNALS_PER_ATOM = 4  # an atom that fewer signals use is replaced
DUPLICATE_COSINE = 0.99  # an atom with a larger |cosine| to an earlier one is replaced


def ksvd(
    model: DictionaryModel, start: SparseStart, *, update: Literal["approximate", "svd"]
) -> Iteration:
    """Alternate OMP with a rank-one refit of each atom and its coefficients.

    `svd` is the exact refit. `approximate` is Rubinstein's single power step, which is Alg. 2's
    atom step without the proximal term.
    """
    sweep = svd_sweep if update == "svd" else _approximate_sweep
    return Iteration(_ksvd_states(model, start, sweep))


def fixed(model: DictionaryModel, start: SparseStart) -> Iteration:
    """Code the signals once, without updating the dictionary."""
    return Iteration(itertools.islice(_ksvd_states(model, start, _approximate_sweep), 1))


def _approximate_sweep(residual: Array, atoms: Array, codes: csr_array) -> Array:
    return atom_sweep(residual, atoms, codes, refit_bound=cap_to_dtype(np.inf, atoms))


def _ksvd_states(model: DictionaryModel, start: SparseStart, sweep: AtomStep) -> Iterator[State]:
    """Code the signals, and return the states of K-SVD from those codes.

    A signal whose norm is within OMP's target has a zero code for any dictionary, so only the
    other, active signals are iterated on.
    """
    atoms, coder = start
    assert isinstance(coder, Omp)
    energies = squared_row_norms(model.signals)
    is_active = energies > coder.target * coder.target
    signals = model.signals[is_active]
    active_before = np.concatenate([[0], np.cumsum(is_active)])
    residual = np.empty_like(signals)
    inactive_energy = float(energies[~is_active].sum())

    def evaluate(codes: csr_array, errors: Array) -> DictionaryIterate:
        with off_clock():
            rows = codes.data.copy(), codes.indices, codes.indptr[active_before]
            all_codes = csr_array(rows, shape=(len(is_active), len(atoms)))
            return model.point(all_codes, atoms, inactive_energy + errors.sum())

    def states(codes: csr_array) -> Iterator[State]:
        nonlocal atoms
        with off_clock():
            point = evaluate(codes, squared_row_norms(residual))
        yield model.state(point, point, has_stationarity=False)
        while True:
            atoms = sweep(residual, atoms, codes)
            errors = squared_row_norms(residual)
            previous = point
            point = evaluate(codes, errors)
            yield model.state(point, previous, has_stationarity=False)
            atoms = replace_redundant_atoms(signals, atoms, codes, errors)
            codes = coder(signals, atoms, residual)

    with off_clock():  # the initial codes are part of the start, which no method is charged for
        initial_codes = coder(signals, atoms, residual)
    return states(initial_codes)


def replace_redundant_atoms(signals: Array, atoms: Array, codes: csr_array, errors: Array) -> Array:
    """Return the atoms with rarely used and duplicate ones replaced by the worst-fitted signals."""
    is_rare = np.bincount(codes.indices, minlength=len(atoms)) < MIN_SIGNALS_PER_ATOM
    is_similar = (np.abs(atoms @ atoms.T) > DUPLICATE_COSINE) & ~is_rare
    is_duplicate = np.tril(is_similar, -1).any(axis=1)
    redundant = np.flatnonzero(is_rare | is_duplicate)[: len(signals)]
    count = len(redundant)
    if count == 0:
        return atoms
    worst = np.argpartition(errors, -count)[-count:]
    worst = worst[np.argsort(-errors[worst], kind="stable")]
    atoms = atoms.copy()
    atoms[redundant] = UnitColumns().prox(signals[worst].T, 1).T
    return atoms
