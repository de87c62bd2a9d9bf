"""For the same arguments, the estimators do what scikit-learn's do, and fit at least as well."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from sklearn import decomposition

from palmrun import estimators
from palmrun.estimators import NMF, DictionaryLearning

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
RNG = np.random.default_rng(0)
DATA = RNG.random((30, 4)) ** 2 @ RNG.random((4, 12)) ** 2 + 0.05 * RNG.random((30, 12)) + 0.01
SIGNALS = RNG.standard_normal((40, 6))


def nmf_objective(model, X, **start):
    with warnings.catch_warnings(action="ignore"):
        W = model.fit_transform(X, **{name: x.copy() for name, x in start.items()}).astype(float)
    H = model.components_.astype(float)
    X = X.toarray() if sparse.issparse(X) else X.astype(float)
    M = W @ H
    beta = model.beta_loss
    if beta == 1:
        loss = special.kl_div(X, M)
    elif beta == 0:
        loss = X / M - np.log(X / M) - 1
    else:
        loss = (X**beta + (beta - 1) * M**beta - beta * X * M ** (beta - 1)) / (beta * (beta - 1))
    alpha_H = model.alpha_W if model.alpha_H == "same" else model.alpha_H
    sizes = [model.l1_ratio * x.sum() + (1 - model.l1_ratio) * np.sum(x**2) / 2 for x in (W, H)]
    return loss.sum() + model.alpha_W * X.shape[1] * sizes[0] + alpha_H * len(X) * sizes[1]


def draw_nmf_arguments(rng):
    def pick(*choices):
        return choices[rng.integers(len(choices))]

    beta = pick(2, 2, 2, 1, 1, 0, 0.5, 1.5, 3, -1)
    keys = {
        "n_components": pick(2, 4),
        "beta_loss": beta,
        "solver": pick("cd", "mu") if beta == 2 else "mu",
        "init": pick(None, "random", "nndsvda", "nndsvdar", *(["nndsvd"] if beta == 2 else [])),
        "alpha_W": pick(0, 0, 0.001, 0.01),
        "alpha_H": pick("same", "same", 0, 0.003),
        "l1_ratio": pick(0, 0.5, 1),
        "random_state": int(rng.integers(100)),
    }
    X = (pick(1, 1, 100) * DATA).astype(pick(np.float64, np.float32))
    return keys, sparse.csr_array(X) if beta > 0 and pick(0, 0, 1) else X


@pytest.mark.parametrize(
    "seed", [*range(30), *(pytest.param(k, marks=pytest.mark.slow) for k in range(30, 200))]
)
def test_nmf_is_never_materially_worse(seed):
    keys, X = draw_nmf_arguments(np.random.default_rng(seed))
    assert nmf_objective(NMF(**keys), X) <= 1.02 * nmf_objective(decomposition.NMF(**keys), X), keys


@pytest.mark.parametrize("init", ["random", "nndsvda"])
@pytest.mark.parametrize("beta", [-1, 0.5, 1.5, 3])
def test_any_beta_follows_scikit_learns_iterates_from_its_start(beta, init):
    keys = {"solver": "mu", "beta_loss": beta, "init": init, "max_iter": 5, "tol": 0}
    ours, theirs = (
        kind(3, alpha_W=0.01, random_state=1, **keys) for kind in (NMF, decomposition.NMF)
    )
    assert_allclose(ours.fit_transform(DATA), theirs.fit_transform(DATA), rtol=1e-5)
    assert ours.reconstruction_err_ == pytest.approx(theirs.reconstruction_err_, rel=1e-5)
    assert np.linalg.norm(
        ours.inverse_transform(ours.transform(DATA)) - DATA
    ) < 0.6 * np.linalg.norm(DATA)


@pytest.mark.parametrize("alpha", [0, 0.01])
@pytest.mark.parametrize("beta", [2, 1, 0, 1.5])
def test_mu_keeps_the_zeros_of_a_start(beta, alpha):
    W, H = RNG.random((30, 3)) + 0.1, RNG.random((3, 12)) + 0.1
    W[:5, 0] = H[1, :4] = 0
    keys = {
        "init": "custom",
        "solver": "mu",
        "beta_loss": beta,
        "alpha_W": alpha,
        "max_iter": 20,
        "tol": 0,
    }
    ours, theirs = NMF(3, **keys), decomposition.NMF(3, **keys)
    assert_array_equal(ours.fit_transform(DATA, W=W, H=H) == 0, W == 0)
    assert_array_equal(ours.components_ == 0, H == 0)
    assert_allclose(ours.components_, theirs.fit(DATA, W=W, H=H).components_, atol=1e-6)


def test_mu_keeps_zeros_that_leave_some_data_unexplained():
    W, H = np.ones((30, 2)), RNG.random((2, 12))
    H[:, 0] = 0
    model = NMF(2, init="custom", solver="mu", beta_loss=1, max_iter=5).fit(DATA, W=W, H=H)
    assert_array_equal(model.components_ > 0, H > 0)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("alphas", [{"alpha_W": 1, "alpha_H": 0}, {"alpha_W": 0, "alpha_H": 1}])
def test_a_one_sided_penalty_stays_finite_and_warns(alphas, l1_ratio, dtype):
    model = NMF(5, init="nndsvd", l1_ratio=l1_ratio, **alphas)
    with pytest.warns(UserWarning, match="Only one factor"):
        W = model.fit_transform((100 * DATA).astype(dtype))
    assert max(W.max(), model.components_.max()) < 1e7


@pytest.mark.parametrize("kind", [NMF, decomposition.NMF])
def test_both_warn_of_the_same_arguments(kind):
    with pytest.warns(RuntimeWarning, match="W"):
        kind(2).fit(DATA, W=np.ones((30, 2)))
    with pytest.warns(UserWarning, match="zeros"):
        kind(2, solver="mu", init="nndsvd").fit(DATA)
    with pytest.raises(ValueError, match="zeros"):
        kind(2, solver="mu", beta_loss=-1).fit(np.eye(4))


@pytest.mark.parametrize("name", ["NMF", "DictionaryLearning"])
def test_data_frames_keep_their_names(name):
    frame = pd.DataFrame(DATA, [f"s{k}" for k in range(30)]).add_prefix("f")
    ours, theirs = (
        kind(3, max_iter=3).set_output(transform="pandas")
        for kind in (getattr(estimators, name), getattr(decomposition, name))
    )
    for method in "fit_transform", "transform":
        first, second = (getattr(model, method)(frame) for model in (ours, theirs))
        assert ([*first.index], [*first.columns]) == ([*second.index], [*second.columns])
    assert_array_equal(ours.feature_names_in_, theirs.feature_names_in_)


def dictionary_objective(model, X):
    codes = model.fit_transform(X)
    return np.sum((X - codes @ model.components_) ** 2) / 2 + model.alpha * np.abs(codes).sum()


@pytest.mark.parametrize(
    "keys",
    [
        {"n_components": 4, "alpha": 0.3},
        {"n_components": 9, "alpha": 0.1},
        {"alpha": 1},
        {"n_components": 8, "alpha": 0.3, "max_iter": 3},
        {"n_components": 8, "alpha": 0.3, "positive_code": True},
        {"n_components": 8, "alpha": 0.3, "positive_code": True, "max_iter": 3},
        {"n_components": 5, "alpha": 0.3, "positive_dict": True},
    ],
    ids=str,
)
def test_fit_transform_returns_codes_that_are_never_materially_worse(keys):
    keys = {"fit_algorithm": "cd", "max_iter": 60, "random_state": 0} | keys
    ours = DictionaryLearning(**keys)
    value = dictionary_objective(ours, SIGNALS)
    assert value <= ours.error_[-1] * (1 + 1e-9)
    assert value <= 1.05 * dictionary_objective(decomposition.DictionaryLearning(**keys), SIGNALS)


@pytest.mark.parametrize("kind", [DictionaryLearning, decomposition.DictionaryLearning])
def test_both_call_back_and_size_the_dictionary_alike(kind):
    calls = []
    start = {"dict_init": SIGNALS[:2].copy(), "code_init": np.ones((40, 2))}
    model = kind(
        alpha=0.3,
        max_iter=12,
        tol=0,
        random_state=0,
        callback=lambda v: calls.append(dict(v)),
        **start,
    )
    assert model.fit(SIGNALS).components_.shape == (6, 6)
    assert [call["ii"] for call in calls] == [0, 5, 10]
    assert [call["current_cost"] for call in calls] == pytest.approx(model.error_[::5])
