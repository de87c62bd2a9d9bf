"""The compiled methods against the engine on a dense model, or against plain NumPy."""

import functools
import itertools

import numpy as np
import pytest
from scipy.sparse import csr_array

import palmrun
from palmrun import L0, Proximal, ProxLinear, Stop
from palmrun.core.stationarity import stationarity
from palmrun.problems.dictionary import ksvd, proximal
from palmrun.problems.dictionary.atom_steps import atom_sweep
from palmrun.problems.dictionary.codes import CHUNK_SIZE, squared_row_norms
from palmrun.problems.dictionary.model import DictionaryModel, code_lipschitz
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.problems.dictionary.start import SparseStart
from palmrun.warning_codes import Code, codes_of

import plain

LAM, GAMMA, WEIGHT = 0.05, 1.05, 0.1
ATOM_WEIGHT = WEIGHT * 2 * LAM
CODER = Omp(target=1.5, limit=4)
LINEARISED = {"gamma": GAMMA, "lipschitz": "spectral", "warmup": 0, "slack": None}
METHODS = {
    "palm": functools.partial(proximal.palm, **LINEARISED),
    "alg2": functools.partial(proximal.alg2, **LINEARISED, weight=WEIGHT),
    "alg3": functools.partial(proximal.alg3, gamma=GAMMA, weight=WEIGHT),
    "pam": functools.partial(proximal.pam, weight=WEIGHT),
}


def first_states(name, signals, atoms, count, penalty=Sparsity(LAM), **options):  # noqa: B008
    iteration = METHODS[name](
        DictionaryModel(signals, penalty), SparseStart(atoms, CODER), **options
    )
    return list(itertools.islice(iteration.states, count))


def dense(state):
    return state.blocks[0].toarray(), state.blocks[1].T


def assert_state_equals(state, codes, atoms, tolerance=1e-9):
    np.testing.assert_allclose(dense(state)[0], codes, atol=tolerance)
    np.testing.assert_allclose(dense(state)[1], atoms, atol=tolerance)


def objective(signals, codes, atoms):
    return 0.5 * np.sum((signals - codes @ atoms) ** 2) + LAM * np.count_nonzero(codes)


@pytest.mark.parametrize("by_columns", [False, True])
def test_the_dense_models_gradients_and_bounds_are_right(by_columns):
    signals, atoms = plain.planted(count=40)
    problem = plain.DenseDictionary(signals, len(atoms), L0(LAM), by_columns=by_columns)
    blocks, rng = problem.split(CODER(signals, atoms).toarray(), atoms), np.random.default_rng(0)
    for index, x in enumerate(blocks):
        partial = problem.partial(index, blocks)
        plain.check_gradient(partial, x, rng)
        constant = np.linalg.norm(np.atleast_2d(partial.curvature), 2)
        assert plain.descent_gap(partial, x, rng.standard_normal(x.shape), constant) > -1e-8


@pytest.mark.parametrize("m", [5, 20])
def test_the_code_bound_satisfies_the_descent_lemma_tightly(m):
    signals, atoms = plain.planted(count=40, m=m)
    problem = plain.DenseDictionary(signals, m, L0(LAM), by_columns=False)
    codes = CODER(signals, atoms).toarray()
    gap = functools.partial(plain.descent_gap, problem.partial(0, [codes, *atoms]), codes)
    steepest = np.tile(np.linalg.svd(atoms)[0][:, 0], (40, 1))
    assert gap(steepest, code_lipschitz(atoms, "frobenius")) > 0
    assert gap(steepest, code_lipschitz(atoms)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("bound", [np.inf, 2.0, 0.25])
@pytest.mark.parametrize(
    ("name", "options", "on_codes", "on_atoms"),
    [
        ("palm", {}, ProxLinear(GAMMA), ProxLinear(GAMMA)),
        ("palm", {"lipschitz": "frobenius"}, ProxLinear(GAMMA, "frobenius"), ProxLinear(GAMMA)),
        ("alg3", {}, Proximal(WEIGHT), ProxLinear(GAMMA)),
        ("pam", {}, Proximal(WEIGHT), Proximal(ATOM_WEIGHT)),
    ],
)
def test_a_compiled_method_equals_the_engine(name, options, on_codes, on_atoms, bound):
    signals, atoms = plain.planted()
    states = first_states(name, signals, atoms, 8, Sparsity(LAM, bound), **options)
    problem = plain.DenseDictionary(signals, len(atoms), L0(LAM, bound), by_columns=name != "palm")
    updates = [on_codes] * problem.code_blocks + [on_atoms] * len(atoms)
    engine = palmrun.hybrid(problem, problem.split(*dense(states[0])), updates)
    for ours, theirs in zip(states, engine.states, strict=False):
        assert_state_equals(ours, *problem.join(theirs.blocks))
        assert ours.objective == pytest.approx(theirs.objective, rel=1e-12)
        assert ours.step_norm == pytest.approx(theirs.step_norm, rel=1e-9)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), (np.float32, 1e-4)])
@pytest.mark.parametrize(
    ("count", "warmup", "bound"), [(300, 0, np.inf), (300, 1, 4.0), (CHUNK_SIZE + 77, 1, np.inf)]
)
def test_alg2_equals_the_papers_equations(count, warmup, bound, dtype, tolerance):
    signals, atoms = plain.planted(count, dtype=dtype)
    states = first_states("alg2", signals, atoms, 7, Sparsity(0.4, bound), warmup=warmup)
    assert [state.warmup for state in states[1:]] == [k < warmup for k in range(6)]
    for old, new in itertools.pairwise(states):
        codes, atoms = (each.astype(float) for each in dense(old))
        mu = 1 if new.warmup else GAMMA * np.linalg.norm(atoms, 2) ** 2
        step = {"lam": 0.4, "mu": mu, "weight": WEIGHT * 0.8, "bound": bound}
        assert_state_equals(new, *plain.alg2_step(signals, codes, atoms, **step), tolerance)


def test_codes_may_grow_dense():
    signals, atoms = plain.planted(count=2000)
    old, new = first_states("alg2", signals, atoms, 2, Sparsity(1e-30))
    assert new.blocks[0].nnz == 2000 * len(atoms)
    mu = GAMMA * np.linalg.norm(atoms, 2) ** 2
    assert_state_equals(new, *plain.alg2_step(signals, *dense(old), lam=1e-30, mu=mu, weight=0))


@pytest.mark.parametrize("name", METHODS)
def test_sufficient_decrease_along_a_run(name):
    """Bao et al., condition P1. Alg. 2's refit is covered by its strong convexity in cⱼ."""
    signals, atoms = plain.planted()
    states = first_states(name, signals, atoms, 40)
    for old, new in itertools.pairwise(states):
        (codes, atoms), (new_codes, new_atoms) = dense(old), dense(new)
        margin = (GAMMA - 1) * np.linalg.norm(atoms, 2) ** 2
        on_codes = {"palm": margin, "alg2": min(margin, 1) / 2}.get(name, WEIGHT)
        on_atoms = (GAMMA - 1) * np.sum(new_codes**2, axis=0)
        if name in ("alg2", "pam"):
            on_atoms = ATOM_WEIGHT
        guaranteed = on_codes * np.sum((new_codes - codes) ** 2)
        guaranteed += np.sum(on_atoms * np.sum((new_atoms - atoms) ** 2, axis=1))
        decrease = objective(signals, codes, atoms) - objective(signals, new_codes, new_atoms)
        assert decrease >= guaranteed / 2 - 1e-9
        assert old.objective - new.objective == pytest.approx(decrease, abs=1e-9)
    assert states[-1].objective < 0.7 * states[0].objective


@pytest.mark.parametrize("name", ["palm", "alg2"])
def test_backtracking_descends_with_longer_steps(name):
    signals, atoms = plain.planted()
    searched = first_states(name, signals, atoms, 20, lipschitz="backtracking")
    assert np.all(np.diff([state.objective for state in searched]) < 0)
    assert searched[-1].objective < first_states(name, signals, atoms, 20)[-1].objective


@pytest.mark.parametrize("name", METHODS)
def test_a_method_converges_and_its_residual_is_the_engines(name):
    signals, atoms = plain.planted()
    problem = plain.DenseDictionary(signals, len(atoms), L0(LAM), by_columns=False)
    for state in first_states(name, signals, atoms, 3):
        blocks = problem.split(*dense(state))
        assert state.stationarity() == pytest.approx(stationarity(problem, blocks, blocks))
    result = palmrun.solve(
        METHODS[name](DictionaryModel(signals, Sparsity(0.3)), SparseStart(atoms, CODER)),
        Stop(9000, 1e-9),
    )
    assert result.status == "converged"
    assert result.convergence.monotone
    assert result.convergence.rate.kind == "linear"
    codes, atoms = dense(result)
    # A critical point, as defined after the paper's Definition 3.1.
    assert np.abs(((codes @ atoms - signals) @ atoms.T)[codes != 0]).max() < 1e-5


def test_a_unit_step_that_overshoots_is_undone():
    signals, atoms = plain.planted()
    model = DictionaryModel(signals, Sparsity(0.3))
    iteration = METHODS["palm"](model, SparseStart(atoms, CODER), warmup=15)
    result = palmrun.solve(iteration, Stop(max_iter=25))
    objectives, taken = result.trace["objective"], result.convergence.warmup_steps
    assert 0 < taken < 15
    assert objectives.max() == objectives[0]
    assert result.convergence.monotone_after_warmup
    assert codes_of(result.warnings) == [Code.WARMUP_ENDED]
    shorter = METHODS["palm"](model, SparseStart(atoms, CODER), warmup=taken)
    assert palmrun.solve(shorter, Stop(max_iter=25)).objective == result.objective


@pytest.mark.parametrize("update", ["approximate", "svd"])
def test_ksvd_equals_plain_numpy_and_reports_no_convergence(update):
    signals, atoms = plain.planted()
    iteration = ksvd.ksvd(
        DictionaryModel(signals, Sparsity(LAM)), SparseStart(atoms, CODER), update=update
    )
    states = list(itertools.islice(iteration.states, 6))
    assert_state_equals(states[0], plain.omp(signals, atoms, 1.5, 4), atoms)
    for state in states[1:]:
        codes = plain.omp(signals, atoms, 1.5, 4)
        codes, atoms = plain.ksvd_sweep(signals, codes, atoms, exact=update == "svd")
        assert_state_equals(state, codes, atoms)
        assert state.objective == pytest.approx(objective(signals, codes, atoms))
    result = palmrun.solve(iteration, Stop(max_iter=2))
    assert result.convergence is None
    assert result.stationarity is None


def test_ksvd_replaces_a_duplicate_atom_during_a_run():
    signals, atoms = plain.planted()
    atoms[1] = atoms[0]
    iteration = ksvd.ksvd(
        DictionaryModel(signals, Sparsity(LAM)), SparseStart(atoms, CODER), update="approximate"
    )
    learned = palmrun.solve(iteration, Stop(max_iter=2)).blocks[1]
    assert abs(learned[:, 1] @ atoms[1]) < 0.9


def test_ksvd_replaces_rare_and_repeated_atoms_by_the_worst_fitted_signals():
    atoms = np.eye(4)[[0, 1, 2, 0]]
    codes = np.ones((5, 4))
    codes[3:, 1] = 0  # an atom that only three signals use is rare
    signals = np.arange(1.0, 21).reshape(5, 4)
    errors = np.array([1.0, 2, 9, 3, 5])
    replaced = ksvd.replace_redundant_atoms(signals, atoms, csr_array(codes), errors)
    unit = signals / np.linalg.norm(signals, axis=1, keepdims=True)
    np.testing.assert_allclose(replaced, [atoms[0], unit[2], atoms[2], unit[4]])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("n", [5, 8, 12, 16, 20, 64])
def test_a_sweep_gives_the_same_bits_wherever_its_arrays_lie_in_memory(n, dtype):
    rng = np.random.default_rng(n)
    residual, atoms = (rng.standard_normal((count, n)).astype(dtype) for count in (30, 15))
    codes = csr_array((rng.standard_normal((30, 15)) * (rng.random((30, 15)) < 0.2)).astype(dtype))
    answers = set()
    for _ in range(200):
        # Numba's blocks, freed in a random order, are the ones that the kernel gets next.
        blocks = [squared_row_norms(np.ones((n, 1))) for _ in range(8)]
        while blocks:
            del blocks[rng.integers(len(blocks))]
        left = residual.copy()
        swept = atom_sweep(left, atoms, codes.copy(), refit_bound=10.0)
        answers.add(swept.tobytes() + left.tobytes())
    assert len(answers) == 1
