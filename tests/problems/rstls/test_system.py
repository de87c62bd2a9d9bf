"""`rstls` on general linear systems: operators, the choice of λ and σ, and bad input."""

import numpy as np
import pytest
from scipy import ndimage, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import palmrun
from palmrun import InputError, Stop
from palmrun.problems.rstls import operators

ALGORITHMS = "nam_ag", "spa", "palm", "pam"


def toeplitz_system(rows=30, columns=20):
    rng = np.random.default_rng(0)
    parts = [np.eye(rows, columns, -k) for k in range(3)]
    true = np.array([1.0, 0.5, 0.25])
    z = rng.standard_normal(columns)
    b = np.tensordot(true, parts, 1) @ z + 1e-3 * rng.standard_normal(rows)
    return np.tensordot(true + np.array([0.02, -0.03, 0.01]), parts, 1), b, parts, z


@pytest.mark.parametrize("algo", ALGORITHMS)
@pytest.mark.parametrize("wrap", [sparse.csr_array, aslinearoperator])
def test_large_operators_reach_the_dense_solution(algo, wrap, monkeypatch):
    A, b, parts, _ = toeplitz_system()
    keys = {"lam": 1.0, "sigma": 0.1, "sigma_e": 0.03, "stop": Stop(5000, 1e-9)}
    if algo == "nam_ag":
        keys["s"] = 10
    dense = palmrun.rstls(A, b, parts, algo, **keys)
    monkeypatch.setattr(operators, "MAX_DENSE_COLUMNS", 0)
    other = palmrun.rstls(wrap(A), b, [wrap(part) for part in parts], algo, **keys)
    assert dense.run.status == other.run.status == "converged"
    assert other.run.convergence.monotone
    np.testing.assert_allclose(other.z, dense.z, atol=1e-6)


def test_structure_corrects_an_overdetermined_system():
    rng = np.random.default_rng(0)
    true = rng.standard_normal((60, 5))
    parts = rng.standard_normal((3, 60, 5))
    z = np.arange(5.0)
    error = np.array([0.05, -0.03, 0.04])
    A = true - np.tensordot(error, parts, 1)
    b = true @ z + 1e-3 * rng.standard_normal(60)
    refined = palmrun.rstls(A, b, parts, sigma=1e-3, sigma_e=0.05, lam=0.1, s=10)
    np.testing.assert_allclose(refined.u, error, atol=1e-3)
    assert np.linalg.norm(refined.z - z) < np.linalg.norm(np.linalg.lstsq(A, b)[0] - z) / 20


def test_equal_entries_are_the_default_structure():
    A, b, parts, _ = toeplitz_system()
    relative = [A * part for part in parts[::-1]]
    given, derived = (palmrun.rstls(A, b, each, stop=Stop(50)) for each in (relative, None))
    np.testing.assert_allclose(derived.u, given.u, atol=1e-12)


def test_cross_validation_of_a_system_equals_brute_force():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40, 25)) * np.geomspace(1, 1e-3, 25)
    b = A @ rng.standard_normal(25) + 0.05 * rng.standard_normal(40)

    def score(ridge):
        rest = np.eye(40) - A @ np.linalg.solve(A.T @ A + ridge * np.eye(25), A.T)
        return np.sum((rest @ b) ** 2) / np.trace(rest) ** 2

    result = palmrun.rstls(A, b, refine=False, stop=Stop(0))
    best = min(np.geomspace(1e-6, 10, 400), key=score)
    assert result.lam * result.sigma**2 == pytest.approx(best, rel=0.1)
    assert result.sigma == pytest.approx(0.05, rel=0.3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"b": np.ones(7)}, "30 rows, but b has 7"),
        ({"b": np.full(30, np.nan)}, "b holds NaN"),
        ({"structure": [np.ones((2, 2))]}, "A1 has shape"),
        ({"A": np.zeros((30, 20))}, "A is zero"),
        ({"A": aslinearoperator(np.eye(30, 20))}, "entries are not available"),
        ({"prior": "gradient"}, "applies to images"),
        ({"lam": "best"}, "valid number.*or should be 'auto'"),
        ({"lam": 1e-200}, "too far from 1"),
        ({"init": (np.ones(3), np.ones(3))}, "starting z has shape"),
    ],
)
def test_a_bad_system_is_refused(change, message):
    A, b, _, _ = toeplitz_system()
    with pytest.raises(InputError, match=message):
        palmrun.rstls(**({"A": A, "b": b} | change))


@pytest.mark.parametrize("size", [2, 3, 10, 30])
@pytest.mark.parametrize("unit", [1, 1e8])
def test_a_well_conditioned_square_system_is_solved_accurately(size, unit):
    for rng in np.random.default_rng(0).spawn(20):
        A = np.eye(size) + 0.2 * rng.standard_normal((size, size)) / np.sqrt(size)
        z = rng.standard_normal(size)
        b = A @ z + 1e-4 * rng.standard_normal(size)
        np.testing.assert_allclose(palmrun.rstls(unit * A, unit * b, stop=Stop(20)).z, z, atol=0.01)


@pytest.mark.parametrize("size", [50, 300])
def test_an_operator_receives_only_vectors(size):
    def smooth(x):
        return ndimage.convolve1d(x, [0.2, 0.6, 0.2])

    A = LinearOperator((size, size), smooth, smooth, dtype=float)
    z = np.sin(np.arange(size))
    np.testing.assert_allclose(palmrun.rstls(A, smooth(z), [A], stop=Stop(20)).z, z, atol=1e-4)
    with pytest.raises(InputError, match="needs rmatvec"):
        palmrun.rstls(LinearOperator((size, size), smooth, dtype=float), z, [])
