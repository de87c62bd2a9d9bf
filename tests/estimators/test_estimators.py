"""The estimators, under scikit-learn's checks and against its estimators of the same names."""

import inspect

import numpy as np
import pytest
from scipy import sparse, special
from sklearn import datasets, decomposition
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from palmrun import estimators
from palmrun.estimators import NMF, DictionaryLearning, SparseCodeClassifier

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
PIXELS, DIGITS = (each[:400] for each in datasets.load_digits(return_X_y=True))


@pytest.mark.parametrize(
    "estimator",
    [
        NMF(),
        NMF(2, beta_loss="kullback-leibler"),
        # As in scikit-learn's own tests: only the lasso's codes are those of `fit_transform`.
        DictionaryLearning(transform_algorithm="lasso_lars"),
        SparseCodeClassifier(),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_scikit_learns_checks(estimator):
    check_estimator(estimator, on_skip=None)


@pytest.mark.parametrize("name", ["NMF", "DictionaryLearning"])
def test_the_parameters_match_scikit_learn(name):
    ours, theirs = (inspect.signature(getattr(m, name)) for m in (estimators, decomposition))
    assert [*ours.parameters] == [*theirs.parameters]


@pytest.mark.parametrize("alpha", [0, 0.01])
@pytest.mark.parametrize("beta", [2, 1, 0])
def test_nmf_ends_no_higher_than_scikit_learn_on_its_objective(beta, alpha):
    X = PIXELS[:100] + 1
    rng = np.random.default_rng(0)
    start = {"W": rng.random((100, 4)) + 0.1, "H": rng.random((4, 64)) + 0.1}
    keys = {"init": "custom", "beta_loss": beta, "alpha_W": alpha, "l1_ratio": 0.3, "tol": 1e-6}

    def loss(M):
        terms = (X / M - np.log(X / M) - 1) if beta == 0 else special.kl_div(X, M)
        return np.sum((X - M) ** 2 / 2 if beta == 2 else terms)

    def objective(model):
        W = model.fit_transform(X, **{k: v.copy() for k, v in start.items()})
        H = model.components_
        assert model.reconstruction_err_ == pytest.approx((2 * loss(W @ H)) ** 0.5, rel=1e-4)
        sizes = [0.3 * x.sum() + 0.35 * np.sum(x**2) for x in (W, H)]
        return loss(W @ H) + alpha * (64 * sizes[0] + 100 * sizes[1])

    theirs = decomposition.NMF(4, solver="cd" if beta == 2 else "mu", **keys)
    assert objective(NMF(4, **keys)) < 1.01 * objective(theirs)


@pytest.mark.parametrize("beta_loss", ["frobenius", "kullback-leibler"])
def test_nmf_encodes_sparse_and_empty_samples(beta_loss):
    model = NMF(5, beta_loss=beta_loss, random_state=0).fit(sparse.csr_matrix(PIXELS))
    weights = np.random.default_rng(0).random((6, 5)) * np.arange(6)[:, np.newaxis]
    recovered = model.transform(sparse.csc_array(model.inverse_transform(weights)))
    np.testing.assert_allclose(recovered, weights, atol=1e-3)


def test_nmf_warns_as_scikit_learn_does_and_names_a_bad_argument():
    with pytest.warns(ConvergenceWarning):
        NMF(5, max_iter=2).fit(PIXELS)
    with pytest.raises(ValueError, match="l1_ratio=2 is not valid"):
        NMF(l1_ratio=2).fit(PIXELS)


@pytest.mark.parametrize("positive", [False, True])
def test_dictionary_learning_ends_no_higher_than_scikit_learn(positive):
    keys = {"alpha": 5, "fit_algorithm": "cd", "transform_algorithm": "lasso_cd", "random_state": 0}
    keys |= {"positive_code": positive, "positive_dict": positive}
    X = PIXELS[:100]

    def objective(model):
        codes = model.fit_transform(X)
        assert np.linalg.norm(model.components_, axis=1).max() < 1 + 1e-9
        assert not positive or min(codes.min(), model.components_.min()) >= 0
        return np.sum((X - codes @ model.components_) ** 2) / 2 + 5 * np.abs(codes).sum()

    ours = DictionaryLearning(8, **keys)
    theirs = decomposition.DictionaryLearning(8, max_iter=40, **keys)
    reached = objective(ours)
    assert reached < 1.02 * objective(theirs)
    assert ours.error_[-1] == pytest.approx(reached, rel=1e-3)


def test_omp_codes_equal_scikit_learn():
    model = DictionaryLearning(20, transform_n_nonzero_coefs=4, max_iter=5, random_state=0)
    codes = model.fit(PIXELS).transform(PIXELS)
    lengths = np.linalg.norm(model.components_, axis=1)
    atoms = model.components_ / lengths[:, np.newaxis]
    theirs = decomposition.sparse_encode(PIXELS, atoms, algorithm="omp", n_nonzero_coefs=4)
    np.testing.assert_allclose(codes * lengths, theirs, atol=1e-6)
    halves = model.set_params(split_sign=True).transform(PIXELS)
    np.testing.assert_allclose(model.inverse_transform(halves), codes @ model.components_)


@pytest.mark.parametrize("labels", [DIGITS * 3 - 7, np.array([*"jihgfedcba"])[DIGITS]])
def test_the_classifier_predicts_the_original_labels(labels):
    model = SparseCodeClassifier(random_state=0).fit(PIXELS[:300], labels[:300])
    assert model.score(PIXELS[300:], labels[300:]) > 0.8


@pytest.mark.parametrize("first", [NMF(), DictionaryLearning(max_iter=5)], ids=repr)
@pytest.mark.slow
def test_a_search_over_a_pipeline_prefers_enough_components(first):
    pipeline = make_pipeline(first, SparseCodeClassifier(max_iter=2, random_state=0))
    name = f"{pipeline.steps[0][0]}__n_components"
    search = GridSearchCV(pipeline, {name: [1, 16]}, cv=2, error_score="raise").fit(PIXELS, DIGITS)
    assert search.best_params_ == {name: 16}
    assert search.best_score_ > 0.6
