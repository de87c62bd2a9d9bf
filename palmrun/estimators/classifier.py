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
from palmrun.estimators.conventions import draw_seed, report_status
from palmrun.problems.classify.api import classify
from palmrun.problems.classify.classifier import MODEL_ARRAY_NAMES, Classifier

DEFAULTS = defaults.read("problem/classify")


class SparseCodeClassifier(ClassifierMixin, BaseEstimator):  # type: ignore[misc]
    """A linear classifier on sparse codes, learned together with their dictionary.

    Training minimises ½‖X − CD‖² + (alpha/2)‖L − CWᵀ‖² over a dictionary D, sparse codes C and a
    linear classifier W, where L is the one-hot matrix of the labels. It suits samples with many
    features whose classes lie near subspaces, such as images of faces.

    Parameters
    ----------
    n_components : int, default=None
        The number of atoms. Each class gets at least one. None means 15 for each class.
    n_nonzero_coefs : int, default=None
        The maximum number of nonzeros in a code. None means a 16th of the number of features,
        clipped to between 5 and 30.
    alpha : float, default=0.1
        The weight of the classification term.
    case : {"b", "c", "d"}, default=None
        The model: D-KSVD, LC-KSVD or the incoherent model. None means "d" for "alg3", and
        otherwise "b".
    fit_algorithm : str, default="alg2"
        An algorithm of ``problem=classify``.
    fit_intercept : bool, default=True
        Whether to append a constant feature, equal to the root mean square of the training data.
        Without it, centred classes that lie opposite each other share a subspace.
    normalize : bool, default=True
        Whether to scale each sample to unit norm, after appending that feature.
    max_iter : int, default=20
        The maximum number of iterations.
    random_state : int, RandomState instance or None, default=None
        Seeds the initialisation and any randomised algorithm.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The class labels.
    components_ : ndarray of shape (n_components, n_features)
        The atoms, D.
    coef_ : ndarray of shape (n_classes, n_components)
        The linear classifier, W.
    n_iter_ : int
        The number of iterations that were run.

    See Also
    --------
    palmrun.classify : The underlying function, which has more options.

    References
    ----------
    C. Bao, H. Ji, Y. Quan and Z. Shen, "Dictionary learning for sparse coding: algorithms and
    convergence analysis", IEEE Transactions on Pattern Analysis and Machine Intelligence 38, 2016,
    section 4.2.

    Examples
    --------
    >>> import numpy as np
    >>> from palmrun.estimators import SparseCodeClassifier
    >>> rng = np.random.default_rng(0)
    >>> centres = rng.standard_normal((2, 20))
    >>> y = np.repeat([0, 1], 20)
    >>> X = centres[y] + 0.1 * rng.standard_normal((40, 20))
    >>> model = SparseCodeClassifier(4, n_nonzero_coefs=2, random_state=0).fit(X, y)
    >>> model.predict(centres).tolist()
    [0, 1]
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        n_nonzero_coefs: int | None = None,
        alpha: float = DEFAULTS["problem"]["alpha"],
        case: str | None = None,
        fit_algorithm: str = defaults.default_algorithm("classify"),
        fit_intercept: bool = True,
        normalize: bool = DEFAULTS["problem"]["normalise"],
        max_iter: int = DEFAULTS["stop"]["max_iter"],
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.n_nonzero_coefs = n_nonzero_coefs
        self.alpha = alpha
        self.case = case
        self.fit_algorithm = fit_algorithm
        self.fit_intercept = fit_intercept
        self.normalize = normalize
        self.max_iter = max_iter
        self.random_state = random_state

    def fit(self, X: Any, y: Any) -> Self:
        """Learn the dictionary and the classifier.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The training samples.
        y : array_like of shape (n_samples,)
            Their class labels.

        Returns
        -------
        SparseCodeClassifier
            The fitted estimator.
        """
        X, y = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(y)
        self.classes_, labels = np.unique(y, return_inverse=True)
        if len(self.classes_) < 2:
            raise InputError("Training needs at least two classes, but y has one class.")
        self._constant = np.sqrt(np.mean(X**2)) if self.fit_intercept else None
        atoms = self.n_components
        if atoms:
            atoms = max(atoms, len(self.classes_))
        solution = classify(
            self._append_constant(X),
            labels,  # as text they sort in the order of their values, as `classes_` does
            self.fit_algorithm,
            stop=Stop(self.max_iter),
            seed=draw_seed(self.random_state),
            holdout=0,
            atoms=atoms,
            sparsity=self.n_nonzero_coefs,
            alpha=self.alpha,
            case=self.case,
            normalise=self.normalize,
        )
        report_status(solution.run)
        self._model = Classifier.from_arrays([solution.arrays[name] for name in MODEL_ARRAY_NAMES])
        self.components_ = self._model.atoms[:, : X.shape[1]]
        self.coef_ = self._model.W
        self.n_iter_ = solution.run.iterations
        return self

    def decision_function(self, X: Any) -> Array:
        """Compute the score of each class.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples, n_classes) or (n_samples,)
            The scores. With two classes, the second class's score minus the first's.
        """
        scores = self._compute_scores(X)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def predict(self, X: Any) -> Array:
        """Predict the class of each sample.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples,)
            The label of the class with the highest score.
        """
        best = self._compute_scores(X).argmax(axis=1)
        return self.classes_[best]

    def _compute_scores(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, dtype=np.float64, reset=False)
        return self._model.scores(self._append_constant(X))

    def _append_constant(self, X: Array) -> Array:
        return X if self._constant is None else np.c_[X, np.full(len(X), self._constant)]
