"""External solvers: `black_box`, `data_of` and `algo=sklearn`."""

import sys
import types
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse
from sklearn.decomposition import NMF

import palmrun
from palmrun import Stop
from palmrun.core import clock

RNG = np.random.default_rng(0)
A = RNG.random((20, 3)) @ RNG.random((3, 15))
START = RNG.random((20, 3)), RNG.random((3, 15))
QUADRATIC = palmrun.Composite(lambda x: x @ x / 2, [lambda x: x], [palmrun.Zero()], [1.0])


def test_each_black_box_run_restarts_and_is_timed_separately(monkeypatch):
    time = types.SimpleNamespace(now=0.0)
    monkeypatch.setattr(clock, "time", types.SimpleNamespace(perf_counter=lambda: time.now))
    monkeypatch.setattr(clock, "_lost", 0.0)

    def method(problem, start):
        def run(x, iterations):
            for _ in range(iterations):
                x[0] -= 0.1 * problem.partial(0, x).gradient(x[0])
                time.now += 1
            return x

        time.now += 0.5
        return palmrun.black_box(problem, start, run)

    result = palmrun.solve(palmrun.metered(method, QUADRATIC, [[1.0]]), Stop(50))
    k = result.trace["iteration"]
    assert (result.status, result.iterations, len(k) < 25) == ("max_iter", 50, True)
    assert result.trace["objective"] == pytest.approx(0.81**k / 2)
    assert (list(result.trace["seconds"]), list(result.trace["gradients"])) == ([*k + 0.5], [*k])


def test_a_black_box_ends_once_a_larger_budget_changes_nothing():
    stuck = palmrun.black_box(QUADRATIC, [[1.0]], lambda x, k: [x[0] / min(k + 1, 4)])
    result = palmrun.solve(stuck)
    assert (result.status, result.iterations) == ("ended", 3)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("data", "loss", "theirs"),
    [
        (A, "frobenius", {}),
        (sparse.csr_array(A), "frobenius", {}),
        (A, "kl", {"solver": "mu", "beta_loss": "kullback-leibler"}),
    ],
)
def test_algo_sklearn_gives_scikit_learns_own_factors(data, loss, theirs):
    ours = palmrun.factorise(data, algo="sklearn", init=START, loss=loss, stop=Stop(23, 0))
    model = NMF(3, init="custom", max_iter=23, tol=0, **theirs)
    W = model.fit_transform(A, W=START[0].copy(), H=START[1].copy())
    assert ours.factors["X"] @ ours.factors["Y"] == pytest.approx(W @ model.components_)
    assert ours.run.iterations == 23


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"holdout": 0.2}, "missing"),
        ({"loss": "kl", "solver": "cd"}, "algo.solver=cd"),
        ({"solver": "ag"}, "valid"),
        ({"init": [np.ones((len(A), 3)), np.zeros((3, A.shape[1]))]}, "all zero"),
    ],
)
def test_what_scikit_learn_cannot_do_is_refused(keys, message):
    with pytest.raises(palmrun.InputError, match=message):
        palmrun.factorise(A, algo="sklearn", rank=3, **keys)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_documented_example_matches_algo_sklearn():
    page = (Path(__file__).parents[2] / "docs/comparing.md").read_text("utf-8")
    exec(page.split("```python")[1].partition("```")[0], example := {})
    theirs, ours = (
        palmrun.factorise(A, algo=algo, rank=3, stop=Stop(9)).run.objective
        for algo in (example["build"], "sklearn")
    )
    assert theirs == pytest.approx(ours)


def test_the_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.decomposition", None)
    with pytest.raises(palmrun.InputError, match="extra"):
        palmrun.factorise(A, algo="sklearn", rank=3)


INCOMPLETE = np.where(RNG.random(A.shape) < 0.2, np.nan, A)
OPERATOR = RNG.standard_normal((40, 5, 4))


def sum_of_squares(values):
    return np.nansum(np.square(values))


@pytest.mark.parametrize(
    ("solve", "coupling"),
    [
        (
            lambda **k: palmrun.factorise(INCOMPLETE, **k),
            lambda d, X, Y: sum_of_squares(d["A"] - X @ Y.T) / 2,
        ),
        (
            lambda **k: palmrun.factorise(sparse.csr_array(INCOMPLETE), **k),
            lambda d, X, Y: sum_of_squares(d["A"].toarray() - X @ Y.T) / 2,
        ),
        (
            lambda **k: palmrun.complete(INCOMPLETE, lam=1, **k),
            lambda d, X, Y: sum_of_squares((d["M"].toarray() - X @ Y.T) * (d["M"].toarray() != 0)),
        ),
        (
            lambda **k: palmrun.recover_low_rank(OPERATOR, np.ones(40), rank=1, **k),
            lambda d, X, Y: sum_of_squares(np.tensordot(d["A"], X @ Y.T) - d["b"]),
        ),
        (
            lambda **k: palmrun.learn_dictionary(A, **k),
            lambda d, C, D: sum_of_squares(d["Y"] - D @ C.T) / 2,
        ),
        (
            lambda **k: palmrun.separate(A[:3], init="random", rank=2, **k),
            lambda d, M, Y: sum_of_squares(M @ Y - d["X"]) / 2,
        ),
        (
            lambda **k: palmrun.nearest_correlation(np.corrcoef(A), rank=1, **k),
            lambda d, Y, X: sum_of_squares(X @ X.T - d["C"]) / 4,
        ),
    ],
)
def test_data_of_returns_a_copy_that_reproduces_the_coupling(solve, coupling):
    seen = []

    def method(problem, start):
        data = palmrun.data_of(problem)
        seen.append(coupling(data, *start))
        for each in data.values():
            if isinstance(each, np.ndarray):
                each[...] = 0
        seen.append(problem.partial(0, start).value(start[0]))
        return palmrun.palm(problem, start)

    solve(algo=method, stop=Stop(0))
    assert seen[0] == pytest.approx(seen[1], rel=1e-5)
