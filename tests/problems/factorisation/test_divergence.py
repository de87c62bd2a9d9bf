"""The Kullback-Leibler and Itakura-Saito losses, against dense formulas and scikit-learn."""

import numpy as np
import pytest
from scipy import optimize, sparse, special
from sklearn.decomposition import non_negative_factorization

import palmrun
from palmrun import InputError, Stop, factorise
from palmrun.estimators import NMF
from palmrun.problems.factorisation import newton, terms
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.losses import LOSSES
from palmrun.problems.factorisation.observations import split_entries
from palmrun.problems.factorisation.terms import Wanted
from palmrun.warning_codes import Code, codes_of

each_divergence = pytest.mark.parametrize("loss", ["kl", "is"])


def compose_model(blocks):
    letters = "abcd"[: len(blocks)]
    return np.einsum(f"{','.join(k + 'r' for k in letters)}->{letters}", *blocks)


def reference_loss(loss, data, model):
    if loss == "kl":
        return np.nansum(special.kl_div(data, model))
    ratio = data[data > 0] / model[data > 0]
    return np.sum(ratio - np.log(ratio) - 1)


def draw_counts(shape, *, missing=0.0, seed=0, rank=3):
    rng = np.random.default_rng(seed)
    data = rng.poisson(compose_model([rng.gamma(0.7, 1.5, (n, rank)) for n in shape])).astype(float)
    data[rng.random(shape) < missing] = np.nan
    return data, [rng.random((n, rank)) + 0.1 for n in shape]


def build_problem(data, loss):
    split = split_entries(data, 0, None, LOSSES[loss])
    return Divergence(split.data, [palmrun.Box(0)] * data.ndim, loss=LOSSES[loss])


@each_divergence
@pytest.mark.parametrize("store", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("missing", [0, 0.2])
@pytest.mark.parametrize("shape", [(9, 7), (5, 4, 6)])
def test_the_value_and_the_gradients_match_the_formulas(loss, store, missing, shape):
    data, blocks = draw_counts(shape, missing=missing)
    problem = build_problem(store(data), loss)
    assert problem.value(blocks) == pytest.approx(reference_loss(loss, data, compose_model(blocks)))
    palmrun.check_gradients(problem, blocks)


@each_divergence
@pytest.mark.parametrize("missing", [0, 0.2])
def test_many_sweeps_reach_a_blocks_minimiser(loss, missing):
    data, blocks = draw_counts((6, 40), missing=missing)
    solution = build_problem(data, loss).sweep_block(0, blocks, 3000)[0]

    def value(x):
        return reference_loss(loss, data, x.reshape(6, 3) @ blocks[1].T + 1e-300)

    best = optimize.minimize(value, solution.ravel(), bounds=[(0, None)] * 18)
    assert value(solution) == pytest.approx(best.fun, rel=1e-7)


@each_divergence
@pytest.mark.parametrize("seed", range(8))
def test_no_sweep_raises_the_objective_from_any_start(loss, seed):
    data, blocks = draw_counts((30, 20), missing=0.1, seed=seed)
    rng = np.random.default_rng(seed)
    problem = build_problem(data, loss)
    blocks = [x * 10.0 ** rng.uniform(-6, 4, x.shape) for x in blocks]
    values = [problem.value([problem.sweep_block(0, blocks, n)[0], blocks[1]]) for n in range(6)]
    assert (np.diff([problem.value(blocks), *values]) <= 1e-10 * values[0]).all()


@pytest.mark.parametrize(("loss", "beta"), [("kl", 1), ("is", 0)])
def test_mu_equals_scikit_learn_and_the_default_converges_faster(loss, beta):
    data, (x, y) = draw_counts((40, 30))
    data += 1

    def run_scikit_learn(count):
        keys = {"init": "custom", "solver": "mu", "beta_loss": beta, "tol": 0, "max_iter": count}
        return non_negative_factorization(data, x.copy(), y.T.copy(), 3, **keys)[:2]

    ours = factorise(data, algo="mu", loss=loss, init=[x, y.T], stop=Stop(20, 0))
    for a, b in zip(ours.factors.values(), run_scikit_learn(20), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-7, atol=1e-10)
    fast = factorise(data, loss=loss, init=[x, y.T], stop=Stop(40, 0))
    assert fast.run.objective < reference_loss(loss, data, np.matmul(*run_scikit_learn(200)))


@each_divergence
@pytest.mark.parametrize("algo", ["hals", "mu", "palm", "ipalm", "apg", "nam_ag"])
def test_each_method_descends_and_reports_the_divergence(loss, algo):
    data, _ = draw_counts((25, 20), missing=0.1)
    result = factorise(data, algo=algo, loss=loss, rank=3, stop=Stop(40, 0))
    trace = result.run.trace["objective"]
    assert (np.diff(trace) <= 1e-12 * trace[0]).all()
    assert trace[-1] < 0.6 * trace[0]
    model = result.factors["X"] @ result.factors["Y"]
    assert result.run.objective == pytest.approx(reference_loss(loss, data, model))


@each_divergence
def test_storage_and_units_change_nothing(loss):
    data, _ = draw_counts((25, 20))
    dense, stored, scaled = (
        factorise(each, loss=loss, rank=3, stop=Stop(15, 0)).factors["X"]
        for each in (data, sparse.csc_matrix(data), 1e-9 * data)
    )
    np.testing.assert_allclose(stored, dense, atol=1e-9)
    np.testing.assert_allclose(scaled, dense, atol=1e-7)


def test_a_sparse_tensor_of_counts_converges():
    data, _ = draw_counts((12, 10, 8))
    result = factorise(sparse.coo_array(data), "ntf", loss="kl", rank=3)
    assert result.run.status == "converged"
    assert compose_model([*result.factors.values()]).sum() == pytest.approx(data.sum(), rel=1e-4)


def test_a_budget_holds_under_kl():
    data, _ = draw_counts((30, 20))
    result = factorise(data, "sparse_nmf", loss="kl", rank=3, density_x=0.5, stop=Stop(30))
    assert np.count_nonzero(result.factors["X"]) <= 45
    assert result.run.objective < result.run.trace["objective"][0] < np.inf


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        ([[1.0, -2], [3, 4]], {"loss": "kl"}, "1 entries are negative"),
        ([[-1.0, -2], [-3, -4]], {}, "Nothing in the data is positive.*decibels"),
        ([[1.0, 2], [3, 4]], {"loss": "kl", "algo": "bpp"}, r"needs problem\.loss=frobenius"),
    ],
)
def test_input_that_is_invalid_for_the_loss_is_rejected(data, keys, message):
    with pytest.raises(InputError, match=message):
        factorise(data, rank=1, **keys)


def test_least_squares_on_counts_suggests_kl():
    data, _ = draw_counts((25, 20))

    def warning_codes(values, **keys):
        return codes_of(factorise(values, rank=3, stop=Stop(5), **keys).run.warnings)

    assert Code.COUNT_DATA in warning_codes(data)
    assert Code.COUNT_DATA not in warning_codes(data / 3) + warning_codes(data, loss="kl")


@each_divergence
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("axis", [0, 1])
def test_each_slices_terms_match_the_formulas_across_tiles(monkeypatch, loss, store, axis):
    monkeypatch.setattr(terms, "TILE_SHAPE", (16, 48))
    monkeypatch.setattr(terms, "TILE_BATCH_COST", 5000)
    data, blocks = draw_counts((101, 333), missing=0.05)
    found = build_problem(store(data), loss).evaluate(axis, tuple(blocks), ~Wanted(0))
    a = np.nan_to_num(data).swapaxes(0, axis)
    is_fitted = ~np.isnan(data).swapaxes(0, axis) if loss == "kl" else a > 0
    design = blocks[1 - axis]
    model = blocks[axis] @ design.T
    weights = is_fitted / model ** (1 if loss == "kl" else 2)
    rows = zip(data.swapaxes(0, axis), model, strict=True)
    expected = (
        [reference_loss(loss, *row) for row in rows],
        (weights * a) @ design,
        (weights * model) @ design,
        (weights * a / model) @ design**2,
    )
    for ours, theirs in zip(found, expected, strict=False):
        np.testing.assert_allclose(ours, theirs, rtol=1e-12)


@pytest.fixture
def newton_on_small_data(monkeypatch):
    monkeypatch.setattr(newton, "MIN_NONZEROS", 0)


@each_divergence
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.usefixtures("newton_on_small_data")
def test_no_newton_step_raises_the_objective_from_any_start(loss, seed):
    data, blocks = draw_counts((30, 20), missing=0.1, seed=seed)
    data[3] = data[:, 5] = 0
    rng = np.random.default_rng(seed)
    blocks = [x * 10.0 ** rng.uniform(-6, 4, x.shape) for x in blocks]
    blocks[0][:, 0] *= seed % 2
    problem = build_problem(data, loss)
    assert newton.is_dense(problem.data)
    steps = newton.NewtonSteps(problem, None)
    values = [problem.value(blocks)]
    for index in [0, 1] * 100:
        blocks[index], value = steps.update(index, tuple(blocks))
        assert value == pytest.approx(reference_loss(loss, data, compose_model(blocks)), rel=1e-9)
        values.append(value)
    assert (np.diff(values) <= 1e-12 * np.array(values[1:])).all()
    assert values[-1] < 0.5 * values[0]


@each_divergence
def test_newton_steps_converge_to_a_point_that_sweeps_cannot_improve(loss):
    data, _ = draw_counts((220, 200))
    assert newton.is_dense(build_problem(data, loss).data)
    result = factorise(data, loss=loss, rank=3)
    assert result.run.status == "converged"
    assert (np.diff(result.run.trace["objective"]) <= 1e-12 * result.run.objective).all()
    problem = build_problem(data, loss)
    for index in (0, 1):
        _, value = problem.sweep_block(index, result.run.blocks, 50, measure=True)
        assert value == pytest.approx(result.run.objective, rel=1e-8)


@each_divergence
@pytest.mark.usefixtures("newton_on_small_data")
def test_newton_steps_depend_on_neither_storage_nor_units(loss):
    data, _ = draw_counts((25, 20))
    dense, *others = (
        factorise(each, loss=loss, rank=3, stop=Stop(15, 0)).factors["X"]
        for each in (data, sparse.csc_matrix(data), 1e-90 * data, 1e90 * data)
    )
    for other in others:
        np.testing.assert_allclose(other, dense, atol=1e-8)


def test_the_estimators_weights_of_dense_samples_equal_those_of_a_few():
    """The few are fitted by coordinate sweeps, and all of them by Newton steps."""
    data, _ = draw_counts((400, 120))
    model = NMF(3, beta_loss="kullback-leibler", random_state=0).fit(data)
    assert newton.is_dense(build_problem(data, "kl").data)
    few = model.transform(data[:20])
    np.testing.assert_allclose(model.transform(data)[:20], few, atol=1e-4 * few.max())
