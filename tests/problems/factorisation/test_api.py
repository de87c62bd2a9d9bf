"""`factorise`: every method against a reference implementation, and on difficult input."""

import itertools
import tracemalloc

import numpy as np
import pytest
from pyproximal import Box
from pyproximal.optimization.palm import PALM
from pyproximal.utils.bilinear import LowRankFactorizedMatrix
from scipy import optimize, sparse
from sklearn.decomposition import non_negative_factorization

from palmrun import InputError, Stop, factorise
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stationarity import stationarity
from palmrun.data.datasets.generators import low_rank, stick_figures
from palmrun.problems.factorisation.api import MODELS
from palmrun.problems.factorisation.model import Factorisation
from palmrun.problems.factorisation.observations import split_entries
from palmrun.tasks.registry import algorithms_of
from palmrun.warning_codes import Code, codes_of

import plain

RNG = np.random.default_rng(0)
A = low_rank(RNG, 40, 30, 4) + 0.1 * RNG.random((40, 30)) * (RNG.random((40, 30)) < 0.5)
TENSOR = plain.compose([RNG.random((n, 3)) for n in (6, 7, 8)]) + 0.05 * RNG.random((6, 7, 8))
START = RNG.random((40, 4)), RNG.random((4, 30))
# scikit-learn's solver takes no missing or negative entries, and is tested in test_black_box.py.
ALL_PAIRS = [(name, algo) for name in MODELS for algo in algorithms_of(name) if algo != "sklearn"]
NOT_MONOTONE = [
    "als",
    "adm",
    "ipalm_plain",
    "ibpg",
    "titan",
    "bmme",
    "mue",
    "ao_admm",
    "spring",
    "spring_saga",
]
MATRIX_PAIRS = [pair for pair in ALL_PAIRS if pair[0] != "ntf"]


def run(data, problem="nmf", algo=None, iterations=20, **settings):
    return factorise(data, problem, algo, stop=Stop(iterations, tol=0), **{"rank": 4} | settings)


def compose_model(result):
    return plain.compose(result.run.blocks)


def assert_all_close(first, second, tolerance=1e-9):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, atol=tolerance, rtol=0)


def test_palm_equals_pyproximal(monkeypatch):
    # Two batches of rows for each factor, and more than one panel in X's first batch
    monkeypatch.setattr("palmrun.problems.factorisation.data.THREAD_WAKE_COST", 5e4)
    large = low_rank(np.random.default_rng(1), 270, 60, 9)
    x = RNG.random((270, 9))
    y = RNG.random((9, 60))
    coupling = LowRankFactorizedMatrix(x, y, large.ravel())
    peer = PALM(coupling, Box(0), Box(0), x.ravel(), y.ravel(), 1.1, 1.1, niter=200)
    ours = run(large, "nmf", "palm", 200, rank=9, init=[x, y], lipschitz="frobenius")
    assert_all_close([each.ravel() for each in ours.factors.values()], peer)


@pytest.mark.parametrize("lipschitz", ["spectral", "frobenius"])
@pytest.mark.parametrize(("problem", "data"), [("nmf", A), ("ntf", TENSOR)])
@pytest.mark.parametrize(
    ("algo", "options"),
    [("ipalm", {"inertia": 0}), ("apg", {"extrapolation": False}), ("nam_ag", {"s": 1, "r": 999})],
)
def test_without_acceleration_each_is_the_compiled_palm(algo, options, problem, data, lipschitz):
    palm = run(data, problem, "palm", 50, gamma=1.2, lipschitz=lipschitz).run
    other = run(data, problem, algo, 50, gamma=1.2, lipschitz=lipschitz, **options).run
    assert_all_close(palm.blocks, other.blocks)
    for column in ("objective", "step_norm"):
        np.testing.assert_allclose(palm.trace[column], other.trace[column], rtol=1e-9)


def test_sparse_palm_equals_the_published_algorithm():
    def largest(u, count):
        return np.where(u >= max(np.sort(u, None)[-count], 0), u, 0)

    x, y = START
    for _ in range(20):
        x = largest(x - (x @ y - A) @ y.T / (1.1 * np.linalg.norm(y @ y.T)), 50)
        y = largest(y - x.T @ (x @ y - A) / (1.1 * np.linalg.norm(x.T @ x)), 70)
    ours = run(A, "sparse_nmf", "palm", init=START, alpha=50, beta=70, lipschitz="frobenius")
    assert_all_close(ours.factors.values(), [x, y])


@pytest.mark.parametrize("algo", ["apg", "ipalm"])
def test_extrapolation_and_restart_equal_plain_numpy(algo):
    def sweep(weight):
        new = list(blocks)
        bounds = []
        for i, target in enumerate((A, A.T)):
            bounds.append(np.linalg.norm(new[1 - i], 2) ** 2)
            push = (
                min(weight, 0.9999 * np.sqrt(old_bounds[i] / bounds[i]))
                if algo == "apg"
                else weight
            )
            x = blocks[i] + push * (blocks[i] - previous[i])
            new[i] = np.maximum(x - (x @ new[1 - i].T - target) @ new[1 - i] / bounds[i], 0)
        return new, bounds, np.sum((A - new[0] @ new[1].T) ** 2)

    start = START[0][:, :2], START[1][:2]  # well conditioned, so the momentum soon overshoots
    blocks = previous = [start[0], start[1].T]
    old_bounds = [0, 0]
    best = np.inf
    t = 1
    restarts = 0
    for k in range(40):
        before = t
        t = (1 + np.sqrt(1 + 4 * t * t)) / 2
        trial = sweep((before - 1) / t if algo == "apg" else k / (k + 3))
        if trial[2] >= best:
            restarts += 1
            trial = sweep(0)
        previous = blocks
        blocks, old_bounds, best = trial
    ours = run(A, "nmf", algo, 40, init=start, gamma=1, rank=2).run
    assert_all_close(ours.blocks, blocks)
    assert ours.trace["restart"].sum() == restarts > 0


def test_plain_hals_and_mu_equal_scikit_learn():
    for algo, solver, options in [
        ("hals", "cd", {"extrapolation": False, "sweeps": 1}),
        ("mu", "mu", {}),
    ]:
        start = [x.copy() for x in START]
        peer = non_negative_factorization(
            A, *start, 4, init="custom", solver=solver, max_iter=2, tol=0
        )
        assert_all_close(run(A, "nmf", algo, 2, init=START, **options).factors.values(), peer[:2])


def test_extrapolated_hals_equals_plain_numpy():
    def attempt(lead, beta):
        fresh = plain.column_sweep(x, lead.T @ lead, A @ lead)
        extrapolated = np.maximum(fresh + beta * (fresh - solved), 0)
        other = plain.column_sweep(lead, extrapolated.T @ extrapolated, A.T @ extrapolated)
        ahead = np.maximum(other + beta * (other - y), 0)
        return fresh, extrapolated, other, ahead, np.sum((A - extrapolated @ other.T) ** 2)

    solved = START[0]
    x = START[0]
    y = START[1].T
    lead = START[1].T
    best = np.inf
    beta = 0.5
    before = 0.5
    cap = 1
    steps = [0]
    for k in range(25):
        trial = attempt(lead, beta if k else 0)
        if trial[-1] < best:
            before = beta
            beta = min(cap, 1.01 * beta)
            cap = min(1, 1.005 * cap)
        else:
            trial = attempt(y, 0)
            cap = before
            beta = beta / 1.5
        steps.append(np.sqrt(np.sum((trial[1] - x) ** 2) + np.sum((trial[2] - y) ** 2)))
        solved, x, y, lead, best = trial
    ours = run(A, iterations=25, init=START, sweeps=1).run
    assert_all_close([*ours.blocks, ours.trace["step_norm"]], [x, y, steps])


@pytest.mark.parametrize(
    ("problem", "algo"), [("nmf", "bpp"), ("ntf", "active_set"), ("nmf", "als")]
)
def test_a_least_squares_step_equals_scipys(problem, algo):
    start = START if problem == "nmf" else [START[0], START[1].T]
    expected = [optimize.nnls(START[1].T, row)[0] for row in A]
    if algo == "als":
        expected = np.linalg.lstsq(START[1].T, A.T)[0].T.clip(0)
    assert_all_close([run(A, problem, algo, 1, init=start).run.blocks[0]], [expected])


@pytest.mark.parametrize(
    "options", [{"lam": 0.2, "penalty": "l1"}, {"density_x": 0.4}, {"lam": 0.05}]
)
def test_pam_has_sufficient_decrease_and_warns_when_it_is_inexact(options):
    result = run(A, "sparse_nmf", "pam", weight=0.5, **options).run
    promised = 0.5 * np.sqrt(np.sum(A**2) / 4) / 2 * result.trace["step_norm"][1:] ** 2
    assert np.all(-np.diff(result.trace["objective"]) >= promised - 1e-9)
    is_exact = "penalty" in options
    assert (Code.INEXACT_STEP in codes_of(result.warnings)) != is_exact
    assert bool(result.convergence.theorem) == is_exact


@pytest.mark.parametrize(
    ("problem", "algo", "options", "covered"),
    [
        ("nmf", "palm", {}, True),
        ("nmf", "apg", {}, True),
        ("nmf", "ipalm", {}, False),
        ("nmf", "nam_ag", {}, False),
        ("sparse_nmf", "palm", {}, True),
        ("sparse_nmf", "apg", {}, False),
        ("sparse_nmf", "palm", {"penalty": "l1", "lam_x": 0.1}, False),
    ],
)
def test_a_run_outside_its_theorem_has_a_warning(problem, algo, options, covered):
    result = run(A, problem, algo, **options).run
    assert bool(result.convergence.theorem) == covered
    assert (Code.NO_THEOREM in codes_of(result.warnings)) != covered


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("problem", "algo"), ALL_PAIRS)
def test_every_method_is_feasible_reports_its_true_error_and_keeps_the_dtype(problem, algo, dtype):
    data = (TENSOR if problem == "ntf" else A).astype(dtype)
    data.flags.writeable = False
    result = run(data, problem, algo, 150)
    assert all(x.dtype == dtype and x.min() >= 0 for x in result.factors.values())
    misfit = np.sum((data - compose_model(result)).astype(float) ** 2)
    assert result.metrics["relative_error"] == pytest.approx(
        np.sqrt(misfit / np.sum(data**2)), rel=1e-4
    )
    assert result.run.objective == pytest.approx(misfit / 2, rel=1e-3)
    assert result.metrics["relative_error"] < (0.5 if problem == "sparse_nmf" else 0.25)
    assert algo in NOT_MONOTONE or result.run.convergence.monotone


@pytest.mark.parametrize("algo", ["hals", "apg", "pam", "nam_ag", "bpp", "adm"])
def test_a_converged_run_meets_the_kkt_conditions(algo):
    result = factorise(A, "nmf", algo, rank=4, stop=Stop(5000, 1e-7))
    x, y = result.factors.values()
    assert result.run.status == "converged"
    assert np.abs(np.minimum(x, (x @ y - A) @ y.T)).max() < 1e-3
    assert np.abs(np.minimum(y, x.T @ (x @ y - A))).max() < 1e-3


def test_an_unbalanced_component_does_not_change_the_residual():
    scales = np.array([1e5, 1, 1e-5, 1])
    balanced = run(A, iterations=0, init=START).run.stationarity
    unbalanced = run(A, iterations=0, init=[START[0] * scales, START[1] / scales[:, None]])
    assert unbalanced.run.stationarity == pytest.approx(balanced)


def test_the_compiled_residual_equals_the_generic_one():
    blocks = [x / np.linalg.norm(x, axis=0) for x in (START[0], START[1].T)]
    problem = Factorisation(split_entries(A, 0, None).data, [SparseNonnegative()] * 2)
    ours = run(A, iterations=0, init=[blocks[0], blocks[1].T]).run.stationarity
    assert ours == pytest.approx(stationarity(problem, blocks, blocks))


@pytest.mark.parametrize("algo", algorithms_of("sparse_nmf"))
@pytest.mark.parametrize("data", [A, np.ones((40, 30))])  # with ones, every entry ties
def test_budgets_hold_exactly(data, algo):
    start = np.ones((40, 4)), np.ones((4, 30))
    iterations = 3
    if algo == "spring_saga":  # from so poor a start, its stored gradients can first zero a factor
        iterations = 12
    overall = run(data, "sparse_nmf", algo, iterations, init=start, density_x=0.29, beta=50)
    assert (overall.metrics["nnz_x"], overall.metrics["nnz_y"]) == (46, 50)
    by_column = run(data, "sparse_nmf", algo, iterations, init=start, sparsity=2, sparsity_x=7)
    x, y = by_column.factors.values()
    assert (np.count_nonzero(x, 0).max(), np.count_nonzero(y, 0).max()) == (7, 2)


@pytest.mark.parametrize("missing", [False, True])
@pytest.mark.parametrize(("problem", "algo"), MATRIX_PAIRS)
def test_sparse_and_dense_input_give_the_same_iterates(problem, algo, missing):
    data = np.where(missing & (np.eye(40, 30) > 0), np.nan, A)
    dense, stored = (run(each, problem, algo, 12) for each in (data, sparse.coo_matrix(data)))
    assert_all_close(dense.run.blocks, stored.run.blocks)
    np.testing.assert_allclose(dense.run.trace["objective"], stored.run.trace["objective"], 1e-8)
    if missing:
        assert_all_close([dense.filled], [stored.filled.toarray()])


def test_a_sparse_matrix_is_never_densified():
    matrix = sparse.random_array((20_000, 20_000), density=1e-4, rng=0, format="csr")
    matrix.data[:9] = np.nan
    run(matrix[:50], iterations=1, holdout=0.1)  # compile
    tracemalloc.start()
    result = run(matrix, iterations=3, holdout=0.1, init="nndsvd")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # a mask of bytes would take 400 MB
    assert result.metrics["missing"] == 9


@pytest.mark.parametrize(("problem", "algo"), ALL_PAIRS)
def test_held_out_values_do_not_affect_the_fit(problem, algo):
    data = TENSOR if problem == "ntf" else A
    count = int(np.ceil(0.2 * data.size))
    held_out = np.random.default_rng(0).spawn(3)[0].choice(data.size, count, replace=False)
    corrupted = data.copy()
    blank = data.copy()
    corrupted.flat[held_out] = -1e30
    blank.flat[held_out] = np.nan
    reference = run(data, problem, algo, 8, holdout=0.2)
    assert_all_close(
        reference.run.blocks, run(corrupted, problem, algo, 8, holdout=0.2).run.blocks, 0
    )
    assert_all_close(reference.run.blocks, run(blank, problem, algo, 8).run.blocks, 1e-12)
    error = np.linalg.norm((compose_model(reference) - data).flat[held_out]) / np.linalg.norm(
        data.flat[held_out]
    )
    assert reference.metrics["holdout_error"] == pytest.approx(error)


def test_missing_entries_are_recovered():
    truth = low_rank(np.random.default_rng(1), 60, 50, 3)
    is_missing = np.random.default_rng(2).random(truth.shape) < 0.4
    result = run(np.where(is_missing, np.nan, truth), iterations=400, rank=3)
    assert result.metrics["missing"] == is_missing.sum()
    np.testing.assert_array_equal(result.filled[~is_missing], truth[~is_missing])
    np.testing.assert_allclose(result.filled, truth, atol=1e-6)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_the_holdout_picks_the_rank(store):
    clean = low_rank(np.random.default_rng(1), 60, 50, 4)
    noisy = store(clean * (1 + 0.2 * np.random.default_rng(2).standard_normal(clean.shape)))
    errors = [
        run(noisy, iterations=150, rank=r, holdout=0.1).metrics["holdout_error"]
        for r in range(1, 9)
    ]
    assert 1 + np.argmin(errors) == 4


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("problem", "algo"), ALL_PAIRS)
def test_scaling_changes_neither_the_error_nor_the_stop(problem, algo, dtype):
    data = TENSOR if problem == "ntf" else A
    small, unscaled, large = (
        factorise((scale * data).astype(dtype), problem, algo, rank=3, stop=Stop(200, 1e-4))
        for scale in (1e-12, 1, 1e12)
    )
    # In float32, rounding can tip a restart, and so move the stop to the neighbouring test.
    tests = np.sqrt([each.run.iterations for each in (small, unscaled, large)])
    assert np.ptp(tests) <= (dtype == np.float32 and algo in ("hals", "ipalm", "apg"))
    tolerance = 1e-3 if dtype == np.float32 else 1e-8
    if algo == "mue":  # its published floor is absolute, which changes when an entry leaves it
        tolerance = 0.05
    for scaled in (small, large):
        assert scaled.metrics == pytest.approx(unscaled.metrics, rel=tolerance)


@pytest.mark.parametrize(("problem", "algo"), ALL_PAIRS)
def test_zero_negative_and_tiny_matrices(problem, algo):
    for zeros, init in itertools.product(
        [np.zeros((5, 6), int), sparse.csr_array((5, 6))], ["random", "nndsvd"]
    ):
        result = factorise(zeros, problem, algo, rank=2, init=init)
        assert (result.run.status, result.metrics["relative_error"]) == ("failed", 0)
        assert codes_of(result.run.warnings)[-1] == Code.EMPTY_FIT
    data = A.copy()
    data[3] = 0
    data[:, 5] = 0
    data[0, :2] = -1
    result = run(data, problem, algo, 200)
    assert codes_of(result.run.warnings)[0] == Code.NEGATIVE_ENTRIES
    assert result.run.objective == pytest.approx(np.sum((data - compose_model(result)) ** 2) / 2)
    assert max(compose_model(result)[3].max(), compose_model(result)[:, 5].max()) < 0.05
    one_positive = np.where(A.max() == A, 1, -A)
    for tiny in (np.ones((1, 1)), A[:2, :3], one_positive):  # the rank is more than these can use
        assert np.isfinite(run(tiny, problem, algo).run.objective)


def test_hals_reinitialises_zero_and_duplicate_components():
    exact = low_rank(np.random.default_rng(1), 40, 30, 4)
    x = np.tile(START[0][:, :1], 4) * [1, 1, 0, 0]
    y = np.tile(START[1][:1], (4, 1)) * [[1], [1], [0], [0]]
    assert run(exact, "nmf", "palm", 100, init=[x, y]).metrics["relative_error"] > 0.3
    assert run(exact, "nmf", "hals", 100, init=[x, y]).metrics["relative_error"] < 1e-6


def test_a_start_that_is_orthogonal_to_the_data_does_not_end_the_run():
    column = np.outer(np.ones(30), np.arange(20) == 0)
    for seed, (data, rank) in itertools.product(
        range(20), [(column, 1), (np.diag([1.0, 2] + [0] * 8), 2)]
    ):
        assert factorise(data, rank=rank, seed=seed).metrics["relative_error"] < 1e-5
    assert factorise(A, init=[0 * x for x in START]).metrics["relative_error"] < 0.1


def test_nndsvd_is_repeatable_when_singular_values_tie():
    blocks = np.kron(np.eye(12), np.ones((5, 4)))
    first, *others = (run(blocks, iterations=0, rank=6, init="nndsvd") for _ in range(4))
    for other in others:
        assert_all_close(first.run.blocks, other.run.blocks, tolerance=0)


def test_a_masked_array_is_missing_where_it_is_masked():
    mask = np.eye(40, 30, dtype=bool)
    masked = run(np.ma.masked_array(np.where(mask, 999, A), mask))
    assert_all_close([masked.filled], [run(np.where(mask, np.nan, A)).filled], tolerance=0)


def test_an_unbalanced_or_infeasible_sparse_start_has_a_warning():
    scales = np.array([1e5, 1, 1, 1])
    unbalanced = [START[0] * scales, START[1] / scales[:, None]]
    assert Code.UNBALANCED_FACTORS in codes_of(
        factorise(A, "sparse_nmf", init=unbalanced, density_x=1).run.warnings
    )
    assert Code.INFEASIBLE_START in codes_of(
        run(A, "sparse_nmf", iterations=0, init=START).run.warnings
    )


def test_hals_fits_the_stick_figures_exactly_from_most_starts():
    fits = [factorise(stick_figures(), "ntf", rank=60, seed=seed) for seed in range(3)]
    assert np.median([fit.metrics["relative_error"] for fit in fits]) < 1e-4


def test_a_trial_reinitialisation_escapes_a_local_minimum_of_a_tensor(monkeypatch):
    cube = np.zeros((4, 4, 4))
    cube[range(4), range(4), range(4)] = 9, 8, 1, 7
    trapped = [np.eye(4)[:, :3]] * 3  # critical, with the 1 fitted and the 7 left out
    result = run(cube, "ntf", rank=3, init=trapped, iterations=40).run
    assert result.objective == pytest.approx(0.5)
    assert result.convergence.monotone
    monkeypatch.setattr("palmrun.problems.factorisation.hals.TRIAL_LENGTH", 0)
    assert run(cube, "ntf", rank=3, init=trapped).run.objective == pytest.approx(24.5)


def test_the_objective_stays_accurate_near_an_exact_fit():
    exact = low_rank(np.random.default_rng(1), 40, 30, 4)
    result = run(exact, iterations=200)
    assert 0 <= result.run.trace["objective"].min() < 1e-22 * np.sum(exact**2)
    assert result.run.convergence.monotone


def test_the_thread_count_changes_nothing(monkeypatch):
    large = low_rank(np.random.default_rng(1), 700, 900, 9)
    blocks = []
    for threads in "13":
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        blocks.append(run(large, rank=20, iterations=5).run.blocks)
    assert_all_close(*blocks, tolerance=0)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.where(np.eye(3, k=1), np.inf, 1), {}, r"infinite at \(0, 1\)"),
        (np.full((3, 3), np.nan), {}, "no entry left"),
        (A[0], {}, "shape"),
        (A * 1j, {}, "real numbers"),
        (TENSOR, {}, "problem=ntf"),
        (TENSOR, {"problem": "ntf", "init": "nndsvd"}, "needs a matrix"),
        (A, {"init": "nndsvd", "rank": 31}, "at most 30"),
        (A, {"init": START, "rank": 5}, r"needs \(40, 5\)"),
        (A, {"init": [-START[0], START[1]]}, "nonnegative"),
        (A, {"problem": "sparse_nmf", "alpha": 5, "density_x": 0.1}, "not both"),
        (A, {"problem": "sparse_nmf", "sparsity": 5}, "above the 4"),
        (A, {"problem": "sparse_nmf", "gamma": 1}, "above 1"),
    ],
)
def test_invalid_input_is_rejected_with_its_cause(data, options, message):
    with pytest.raises(InputError, match=message):
        run(data, **options)
