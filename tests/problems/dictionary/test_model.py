"""The compiled steps against dense NumPy, with budgets, L1, incoherence and labels."""

import itertools

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array
from sklearn.linear_model import Lasso

import palmrun
from palmrun import Stop
from palmrun.core.updates import Exact
from palmrun.data.datasets import generators
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.atom_blocks import build_atom_step
from palmrun.problems.dictionary.code_steps import column_sweep, linearised_step
from palmrun.problems.dictionary.model import ATOM_SETS, DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.tasks.building import build_task

import plain

SIGNALS, ATOMS = plain.planted(count=80)
UNNORMALISED = ATOMS * np.linspace(0.5, 2, len(ATOMS))[:, np.newaxis]
PENALTIES = [Sparsity(0.1), Sparsity(budget=3), Sparsity(l1=0.3), Sparsity(0.05, budget=2)]


def objective(model, codes, atoms):
    D, W = atoms[:, : model.width], atoms[:, model.width :]
    gram = D @ D.T
    extra = model.mu * np.sum((gram - np.diag(gram.diagonal())) ** 2) + model.ridge * np.sum(W**2)
    extra += ATOM_SETS[model.constraint].value(D.T)
    return (np.sum((model.signals - codes @ atoms) ** 2) + extra) / 2 + model.penalty.value(codes)


def build_iteration(algo, model, atoms, **options):
    return solvers.build_iteration(build_task("dictionary", algo, **options).method, model, atoms)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("mu", [1.0, 9.0])
def test_the_linearised_step_is_the_prox(penalty, mu):
    codes, residual = Omp(0, 2)(SIGNALS, ATOMS), np.empty_like(SIGNALS)
    new = linearised_step(SIGNALS, UNNORMALISED, codes, penalty, mu, residual).toarray()
    moved = codes.toarray() + (SIGNALS - codes @ UNNORMALISED) @ UNNORMALISED.T / mu
    np.testing.assert_allclose(new, penalty.prox(moved, 1 / mu), atol=1e-12)
    np.testing.assert_allclose(residual, SIGNALS - new @ UNNORMALISED, atol=1e-12)


def test_a_budget_breaks_ties_by_the_lowest_index():
    signals, empty = np.array([[1.0, 2, -1, 1, 3]]), csr_array((1, 5))
    new = linearised_step(signals, np.eye(5), empty, Sparsity(budget=3), 1, np.empty((1, 5)))
    np.testing.assert_array_equal(new.toarray(), [[1, 2, 0, 0, 3]])


@pytest.mark.parametrize("penalty", PENALTIES)
def test_column_steps_are_exact_and_use_only_free_slots(penalty):
    codes = Omp(0, 2)(SIGNALS, ATOMS)
    new = column_sweep(SIGNALS, UNNORMALISED, codes, penalty, 0.1, np.empty_like(SIGNALS)).toarray()
    codes, entrywise = codes.toarray(), Sparsity(penalty.l0, l1=penalty.l1)
    for j, atom in enumerate(UNNORMALISED):
        step = 1 / (atom @ atom + 0.1)
        column = entrywise.prox(codes[:, j] + step * (SIGNALS - codes @ UNNORMALISED) @ atom, step)
        others = np.count_nonzero(codes, axis=1) - (codes[:, j] != 0)
        codes[:, j] = column * (others < (penalty.budget or np.inf))
    np.testing.assert_allclose(new, codes, atol=1e-12)


def test_alg3_follows_eq_23_with_labels_and_incoherence():
    rng = np.random.default_rng(0)
    alpha = 0.5
    tau = 0.2
    mu = 0.3
    lam = 0.1
    gamma = 1.001
    weight = 1e-3
    L = np.eye(3)[rng.integers(3, size=80)]
    W = 0.1 * rng.standard_normal((20, 3))
    stacked = np.hstack([SIGNALS, alpha**0.5 * L])
    model = DictionaryModel(stacked, Sparsity(lam), mu=mu, labels=3, ridge=tau / alpha)
    states = build_iteration("alg3", model, np.hstack([ATOMS, alpha**0.5 * W])).states
    C, D = next(states).blocks[0].toarray(), ATOMS.copy()
    for state in itertools.islice(states, 4):
        for j in range(20):
            a = D[j] @ D[j] + alpha * W[j] @ W[j] + weight
            q = C[:, j] + ((SIGNALS - C @ D) @ D[j] + alpha * (L - C @ W) @ W[j]) / a
            C[:, j] = q * (np.abs(q) > np.sqrt(2 * lam / a))
        before = D.copy()
        for j in range(20):
            others = np.delete(D, j, axis=0)
            gradient = -C[:, j] @ (SIGNALS - C @ D) + 2 * mu * others.T @ (others @ D[j])
            norm_bound = np.linalg.norm(before, 2) + np.linalg.norm(D - before)
            assert norm_bound >= np.linalg.norm(others, 2)
            D[j] -= gradient / (gamma * (C[:, j] @ C[:, j] + 2 * mu * norm_bound**2))
            D[j] /= np.linalg.norm(D[j])
        proximal_weight = alpha * weight * 2 * lam
        W = np.linalg.solve(
            alpha * C.T @ C + (tau + proximal_weight) * np.eye(20),
            alpha * C.T @ L + proximal_weight * W,
        )
        np.testing.assert_allclose(state.blocks[0].toarray(), C, atol=1e-10)
        np.testing.assert_allclose(state.blocks[1].T, np.hstack([D, alpha**0.5 * W]), atol=1e-10)
        eq_21 = (
            np.sum((SIGNALS - C @ D) ** 2) + alpha * np.sum((L - C @ W) ** 2) + tau * np.sum(W**2)
        )
        eq_21 += mu * np.sum((D @ D.T - np.eye(20)) ** 2)
        assert state.objective == pytest.approx(eq_21 / 2 + lam * np.count_nonzero(C))


@pytest.mark.parametrize("constraint", ATOM_SETS)
@pytest.mark.parametrize("penalty", PENALTIES[:3])
@pytest.mark.parametrize(
    ("algo", "mu", "options"),
    [
        *((algo, 0, {}) for algo in ("alg2", "alg3", "palm", "pam", "hybrid")),
        ("palm", 0.5, {"lipschitz": "backtracking"}),
        ("alg3", 0.5, {}),
        ("hybrid", 0, {"updates": ["exact", "proximal"]}),
    ],
)
def test_every_model_reports_its_true_objective_and_descends(
    algo, mu, options, penalty, constraint
):
    model = DictionaryModel(SIGNALS, penalty, constraint, mu)
    iteration = build_iteration(algo, model, solvers.project_atoms(model, ATOMS), **options)
    states = list(itertools.islice(iteration.states, 12))
    scores = [objective(model, s.blocks[0].toarray(), s.blocks[1].T) for s in states]
    np.testing.assert_allclose([state.objective for state in states], scores, rtol=1e-10)
    assert (np.diff(scores) <= 1e-9).all()
    assert scores[-1] < scores[0]


@pytest.mark.parametrize(
    "model",
    [
        DictionaryModel(SIGNALS, Sparsity(l1=0.5), "ball"),
        DictionaryModel(SIGNALS, Sparsity(l1=0.1), "frobenius"),
        DictionaryModel(SIGNALS, Sparsity(0.3), mu=0.5, labels=2, ridge=5.0),
    ],
)
def test_the_residual_falls_to_zero_only_at_the_limit(model):
    atoms = ATOMS.copy()
    atoms[:, : model.width] = solvers.project_atoms(model, ATOMS[:, : model.width])
    early, late = (
        palmrun.solve(build_iteration("alg3", model, atoms), Stop(k, 1e-7)) for k in (2, 30000)
    )
    assert early.stationarity > 1e-3
    assert late.status == "converged"


@pytest.mark.parametrize("scale", [0.01, 100])
def test_the_exact_step_in_the_frobenius_ball_matches_a_general_solver(scale):
    signals, atoms = SIGNALS[:, :3].copy(), np.full((5, 3), 0.1)
    codes = csr_array(scale * np.random.default_rng(0).standard_normal((80, 5)))
    step = build_atom_step(DictionaryModel(signals, Sparsity(), "frobenius"), Exact())
    ours = step(signals - codes @ atoms, atoms, codes)
    found = minimize(
        lambda d: np.sum((signals - codes @ d.reshape(5, 3)) ** 2) / 1000,
        atoms.ravel(),
        constraints={"type": "ineq", "fun": lambda d: 1 - d @ d},
        tol=1e-14,
    )
    np.testing.assert_allclose(ours.ravel(), found.x, atol=1e-4)


def test_coding_under_l1_is_the_lasso():
    model = DictionaryModel(SIGNALS, Sparsity(l1=0.3), "ball")
    run = palmrun.solve(solvers.build_iteration(solvers.CODING, model, ATOMS), Stop(5000, 1e-10))
    lasso = Lasso(0.3 / 12, fit_intercept=False, tol=1e-12, max_iter=10**5).fit(ATOMS.T, SIGNALS.T)
    np.testing.assert_allclose(run.blocks[0].toarray(), lasso.coef_, atol=1e-6)
    np.testing.assert_array_equal(run.blocks[1], ATOMS.T)


def test_omp_stops_before_an_atom_whose_gain_is_below_the_cost():
    for signal, code in zip(SIGNALS, Omp(0, 12, 0.2)(SIGNALS, ATOMS).toarray(), strict=True):
        count = np.count_nonzero(code)
        fits = [plain.omp([signal], ATOMS, 0, k)[0] @ ATOMS for k in range(count + 2)]
        gains = -np.diff([np.sum((signal - fit) ** 2) / 2 for fit in fits])
        assert (gains[:-1] > 0.2).all()
        assert gains[-1] <= 0.2


@pytest.mark.parametrize("terms", [{}, {"l0": 0.05}, {"l1": 0.1, "bound": 0.8}])
def test_an_exchange_keeps_the_larger_coefficient_if_the_objective_falls(terms):
    rng, weight, penalty = np.random.default_rng(0), 0.01, Sparsity(budget=3, **terms)
    Y, D = rng.standard_normal((60, 8)), generators.unit_columns(rng, 8, 15)
    C = (0.3 * generators.sparse_rows(rng, 60, 15, 3)).clip(-0.8, 0.8)
    C[::4, :7], entrywise = 0, Sparsity(**terms)
    atoms, residual = np.ascontiguousarray(D.T), np.empty_like(Y)
    found = column_sweep(Y, atoms, csr_array(C), penalty, weight, residual, exchange=True).toarray()

    def value(y, c, centre):
        return (
            np.sum((y - D @ c) ** 2) / 2 + penalty.value(c) + weight / 2 * np.sum((c - centre) ** 2)
        )

    expected = C.copy()
    for y, c in zip(Y, expected, strict=True):
        for j in range(15):
            trial, smallest = c.copy(), np.where(c != 0, abs(c), np.inf).argmin()
            is_full = c[j] == 0 and np.count_nonzero(c) == 3
            if is_full:
                trial[smallest] = 0
            moved = trial[j : j + 1] + D[:, j] @ (y - D @ trial) / (1 + weight)
            trial[j] = entrywise.prox(moved, 1 / (1 + weight))[0]
            is_better = abs(trial[j]) > abs(c[smallest]) and value(y, trial, c) < value(y, c, c)
            c[:] = trial if is_better or not is_full else c
    np.testing.assert_allclose(found, expected, atol=1e-12)
    np.testing.assert_allclose(residual, Y - found @ D.T, atol=1e-12)
    assert ((found != 0) & (C == 0)).sum() > 30


@pytest.mark.parametrize(
    "terms", [{}, {"mu": 0.3}, {"labels": 2, "ridge": 40.0}, {"mu": 0.3, "labels": 2, "ridge": 0.5}]
)
def test_the_dense_dictionary_model_has_the_right_gradients_and_bounds(terms):
    rng = np.random.default_rng(1)
    model = DictionaryModel(rng.standard_normal((12, 7)), Sparsity(0.1), **terms)
    palmrun.check_gradients(model, [rng.standard_normal((12, 5)), rng.standard_normal((7, 5))])
