"""Batch OMP against scikit-learn and a textbook implementation."""

import numpy as np
import pytest
from sklearn.linear_model import orthogonal_mp

from palmrun.problems.dictionary.codes import CHUNK_SIZE
from palmrun.problems.dictionary.omp import Omp

import plain

PRECISIONS = [(np.float64, 1e-10), (np.float32, 1e-4)]


def omp(signals, atoms, target, limit):
    residual = np.empty_like(signals)
    codes = Omp(target, limit)(signals, atoms, residual)
    np.testing.assert_allclose(residual, signals - codes @ atoms, atol=1e-4)
    return codes


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("limit", [1, 3, 6])
def test_a_fixed_sparsity_matches_scikit_learn(limit, dtype, tolerance):
    signals, atoms = plain.planted(n=16, m=37)
    codes = omp(signals.astype(dtype), atoms.astype(dtype), 0.0, limit)
    assert codes.dtype == dtype
    expected = orthogonal_mp(atoms.T, signals.T, n_nonzero_coefs=limit).T
    np.testing.assert_allclose(codes.toarray(), expected, atol=tolerance)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_an_error_target_matches_scikit_learn_across_chunks(dtype, tolerance):
    signals, atoms = plain.planted(count=CHUNK_SIZE + 300)
    codes = omp(signals.astype(dtype), atoms.astype(dtype), 1.0, 12)
    assert codes.has_canonical_format
    is_active = np.linalg.norm(signals, axis=1) > 1.0  # scikit-learn always takes one atom
    assert 0 < is_active.sum() < len(is_active)
    expected = orthogonal_mp(atoms.T, signals[is_active].T, tol=1.0).T
    np.testing.assert_allclose(codes.toarray()[is_active], expected, atol=tolerance)
    assert not codes.toarray()[~is_active].any()


def test_a_target_and_a_limit_together_match_the_textbook():
    signals, atoms = plain.planted()
    expected = plain.omp(signals, atoms, 0.8, 3)
    np.testing.assert_allclose(omp(signals, atoms, 0.8, 3).toarray(), expected, atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_repeated_atoms_that_do_not_span_give_the_projection(dtype):
    signals, atoms = plain.planted(m=3)
    repeated = np.vstack([atoms, atoms, -atoms])
    codes = omp(signals.astype(dtype), repeated.astype(dtype), 0.0, 9)
    np.testing.assert_allclose(codes @ repeated, signals @ np.linalg.pinv(atoms) @ atoms, atol=1e-4)
    assert np.diff(codes.indptr).max() == 3


def test_exact_and_zero_signals_take_no_more_atoms_than_they_need():
    _, atoms = plain.planted()
    codes = omp(np.array([0 * atoms[0], 5 * atoms[7]]), atoms, 0.0, 12)
    assert list(codes.indptr) == [0, 0, 1]
    assert codes[1, 7] == pytest.approx(5)
