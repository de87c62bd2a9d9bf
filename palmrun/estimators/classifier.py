"""`SparseCodeClassifier`: `palmrun.classify` as an estimator."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from palmrun import defaults
from palmrun.core.arrays import Array
from palmrun.core.stop import Stop
from palmrun.errors import InputError
from palmrun.estimators.conventions import conclude, seed_of
from palmrun.problems.classify.api import classify
from palmrun.problems.classify.classifier import FIELDS, Classifier

USUAL = defaults.read("problem/classify")


class SparseCodeClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A linear classifier on sparse codes, learned together with their dictionary.

    The model and its reference are those of `palmrun.classify`. It suits samples of many features
    whose classes lie near subspaces, as faces do.

    Parameters
    ----------
    n_components : int, optional
        The number of atoms, of which each class gets one at least, and by default 15.
    n_nonzero_coefs : int, optional
        The most nonzeros in a code. By default it is a 16th of the features, from 5 to 30.
    alpha : float
        The weight on the labels.
    case : {"b", "c", "d"}, optional
        D-KSVD, LC-KSVD or the incoherent model. By default it is "d" for "alg3", and else "b".
    fit_algorithm : str
        An algorithm of `problem=classify`.
    fit_intercept : bool
        Whether each sample gets one more feature, a constant of the others' typical size. Without
        it, centred classes that lie opposite each other share a subspace.
    normalize : bool
        Whether each sample then gets unit norm.
    max_iter : int
    random_state : int, RandomState or None

    Attributes
    ----------
    classes_ : array
    components_ : (n_components, n_features) array
        The atoms.
    coef_ : (n_classes, n_components) array
        The classifier.
    n_iter_ : int
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        n_nonzero_coefs: int | None = None,
        alpha: float = USUAL["problem"]["alpha"],
        case: str | None = None,
        fit_algorithm: str = defaults.algorithm_of("classify"),
        fit_intercept: bool = True,
        normalize: bool = USUAL["problem"]["normalise"],
        max_iter: int = USUAL["stop"]["max_iter"],
        random_state: Any = None,
    ) -> None:
        self.n_components, self.n_nonzero_coefs = n_components, n_nonzero_coefs
        self.alpha, self.case, self.fit_algorithm = alpha, case, fit_algorithm
        self.fit_intercept, self.normalize = fit_intercept, normalize
        self.max_iter, self.random_state = max_iter, random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Train on all the samples, which are the rows of X."""
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("Training needs two classes at least, but y has one class.")
        self._constant = np.sqrt(np.mean(X**2)) if self.fit_intercept else None
        solution = classify(
            self._extended(X),
            labels,  # as text they sort in the order of their values, as `classes_` does
            self.fit_algorithm,
            stop=Stop(self.max_iter),
            seed=seed_of(self.random_state),
            holdout=0,
            atoms=self.n_components and max(self.n_components, len(self.classes_)),
            sparsity=self.n_nonzero_coefs,
            alpha=self.alpha,
            case=self.case,
            normalise=self.normalize,
        )
        conclude(solution.run)
        self._model = Classifier.from_arrays([solution.arrays[name] for name in FIELDS])
        self.components_, self.coef_ = self._model.atoms[:, : X.shape[1]], self._model.W
        self.n_iter_ = solution.run.iterations
        return self

    def decision_function(self, X: Any) -> Array:
        """Return each class's score, or with two classes the second's lead over the first."""
        scores = self._scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        """Return each row's class."""
        best = self._scores(X).argmax(axis=1)
        return self.classes_[best]

    def _scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return self._model.scores(self._extended(X))

    def _extended(self, X: Array) -> Array:
        return X if self._constant is None else np.c_[X, np.full(len(X), self._constant)]
