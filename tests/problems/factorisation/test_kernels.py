"""The factorisation's products, kernels and starts, against independent implementations."""

import itertools

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.decomposition._nmf import _initialize_nmf

import palmrun
from palmrun.core.nested import Schedule
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.problem import lipschitz_bound
from palmrun.data.datasets import generators
from palmrun.problems.factorisation import data, kernels, starts
from palmrun.problems.factorisation.entries import SortedEntries, sum_design_rows
from palmrun.problems.factorisation.model import Factorisation
from palmrun.problems.factorisation.nnls import nnls
from palmrun.problems.factorisation.observations import split_entries

import plain


@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("shape", [(9, 7), "sparse", (4, 5, 6), (2, 30, 2), (3, 2, 4, 2, 3)])
def test_value_gradient_and_bound_of_every_factor(shape, missing, monkeypatch):
    monkeypatch.setattr(data, "THREAD_WAKE_COST", 10)  # several batches, even at this size
    rng = np.random.default_rng(0)
    array = rng.random((9, 7) if shape == "sparse" else shape).round(1).clip(0.3) - 0.3
    array[rng.random(array.shape) < missing] = np.nan
    split = split_entries(sparse.csr_array(array) if shape == "sparse" else array, 0, rng)
    problem = Factorisation(split.data, [SparseNonnegative()] * array.ndim)
    blocks = [rng.random((length, 3)) for length in array.shape]
    expected = np.nansum((array - plain.compose(blocks)) ** 2)
    assert split.data.squared_error(blocks) == pytest.approx(expected)
    for index, x in enumerate(blocks):
        partial = problem.partial(index, blocks)
        assert partial.value(x) == pytest.approx(expected / 2)
        plain.check_gradient(partial, x, rng)
        plain.check_gradient(partial, x + 0.5, rng)
        assert plain.descent_gap(partial, x, np.ones_like(x), lipschitz_bound(partial.gram)) > -1e-9


@pytest.mark.parametrize("shape", [(20, 20, 20, 20), (2, 500, 2), (3, 400, 3, 40)])
def test_no_khatri_rao_product_is_larger_than_the_best_split_needs(shape, monkeypatch):
    heights = []
    original = data.khatri_rao

    def record_height(blocks):
        product = original(blocks)
        heights.append(len(product))
        return product

    monkeypatch.setattr(data, "khatri_rao", record_height)
    dense = data.DenseData(np.ones(shape), [[]])
    for axis, length in enumerate(shape):
        dense.cross_product(axis, [np.ones((each, 2)) for each in shape])(slice(0, length))
    sides = [np.prod(c) for n in (1, 2) for c in itertools.combinations(shape, n)]
    assert max(heights) == min(max(side, np.prod(shape) // side) for side in sides)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-4)])
@pytest.mark.parametrize("rank", [1, 4, 7])
def test_a_coordinate_sweep_equals_plain_numpy(rank, dtype, tolerance):
    rng = np.random.default_rng(0)
    other = rng.random((30, rank))
    x = rng.random((kernels.TILE_ROWS + 9, rank))
    other[:, 2:3] = 0
    gram = other.T @ other
    cross = rng.standard_normal((len(x), 30)).clip(-0.3) @ other
    out = np.empty_like(x, dtype)
    kernels.sweep_columns(x.astype(dtype), cross.astype(dtype), gram.astype(dtype), 2, out)
    expected = plain.column_sweep(plain.column_sweep(x, gram, cross), gram, cross)
    np.testing.assert_allclose(out, expected, atol=tolerance)


def test_the_perron_root_is_the_spectral_norm_or_minus_one():
    factor = np.random.default_rng(0).random((40, 6)) * [1, 1, 0, 9, 1, 1]
    gram = factor.T @ factor
    assert kernels.perron_root(gram) == pytest.approx(np.linalg.norm(gram, 2), rel=1e-13)
    assert kernels.perron_root(np.zeros((2, 2))) == 0
    assert kernels.perron_root(np.diag([1, 0.99])) == -1


@pytest.mark.parametrize("pivoting", [True, False])
@pytest.mark.parametrize(("rows", "weight"), [(30, 0), (30, 2.0), (8, 0)])  # 8 rows: singular
def test_nnls_is_as_good_as_scipys(rows, weight, pivoting):
    rng = np.random.default_rng(0)
    basis = rng.random((rows, 12)) * np.logspace(-3, 3, 12) * (np.arange(12) != 5)
    targets = rng.standard_normal((200, rows)) + 1
    start = rng.standard_normal((200, 12)).clip(0)
    solutions = nnls(basis.T @ basis, targets @ basis, start, weight, pivoting=pivoting)
    assert solutions.min() >= 0
    system = np.vstack([basis, np.sqrt(weight) * np.eye(12)])
    for x, target, centre in zip(solutions, targets, start, strict=True):
        goal = np.concatenate([target, np.sqrt(weight) * centre])
        assert np.linalg.norm(system @ x - goal) <= optimize.nnls(system, goal)[1] + 1e-6


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("rank", [4, 9])
def test_nndsvd_equals_scikit_learns(store, rank):
    matrix = np.random.default_rng(0).random((20, 9))
    x, y = starts.nndsvd(store(matrix), rank)
    peer_x, peer_y = _initialize_nmf(matrix, rank, "nndsvd", eps=0, random_state=0)
    np.testing.assert_allclose(x, peer_x, atol=1e-9)
    np.testing.assert_allclose(y.T, peer_y, atol=1e-9)


def test_the_inner_iteration_schedule_follows_the_paper_up_to_its_limit():
    schedule = Schedule(s=3, r=2, most=20)
    assert [schedule(k) for k in (0, 1, 2, 4, 8, 10, 10**18)] == [3, 3, 4, 6, 18, 20, 20]


@pytest.mark.parametrize("seed", range(10))
def test_the_default_tensor_is_fitted_exactly_with_a_short_path(seed):
    fit = palmrun.factorise(generators.stick_figures(), "ntf", rank=60, seed=seed)
    size = np.sqrt(sum(np.sum(x**2) for x in fit.factors.values()))
    assert fit.metrics["relative_error"] < 1e-3
    assert fit.run.convergence.path_length < 20 * size


@pytest.mark.parametrize("rank", [1, 5, 15, 16, 17])
@pytest.mark.parametrize("length", [1, 2, 4, 40])
def test_a_sparse_product_uses_every_row_of_a_short_factor_and_no_more(length, rank):
    rng = np.random.default_rng(0)
    padded = np.full((length + 16, rank), np.nan)
    padded[:length] = rng.random((length, rank))
    matrix = rng.random((3, length))
    cross = sum_design_rows(*SortedEntries.from_csr(sparse.csr_array(matrix)), padded[:length])
    np.testing.assert_allclose(cross, matrix @ padded[:length], rtol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rank", [1, 3, 4, 7, 16, 20, 33, 48, 49])
@pytest.mark.parametrize("count", [1, 5, 131])
def test_the_vector_kernels_at_every_width(count, rank, dtype):
    rng = np.random.default_rng(0)
    x, y = (rng.random((n, rank)).astype(dtype) for n in (count, 150))
    matrix = sparse.random_array((count, 150), density=0.1, rng=rng, format="csr", dtype=dtype)
    cross = sum_design_rows(*SortedEntries.from_csr(matrix), y)
    np.testing.assert_allclose(cross, matrix @ y, rtol=1e-5)
    gram = kernels.compute_gram(y)
    np.testing.assert_allclose(gram, np.einsum("ij,ik", y, y), rtol=1e-5)

    cross += (0.9 * x) @ gram
    out = np.empty_like(x)
    kernels.sweep_columns(x, cross, gram, 1, out)
    for k in range(rank):
        x[:, k] = np.maximum(x[:, k] + (cross[:, k] - x @ gram[k]) / gram[k, k], 0)
    np.testing.assert_allclose(out, x, atol=1e-4)
