"""`DictionaryLearning`, a replacement for scikit-learn's estimator of that name."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.decomposition import sparse_encode
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from palmrun.core.arrays import Array
from palmrun.core.driver import solve
from palmrun.core.iteration import Iteration, State
from palmrun.core.methods import hybrid
from palmrun.core.nested import Nested, Schedule
from palmrun.core.penalties import L1, SparseNonnegative
from palmrun.core.sets import Ball
from palmrun.core.stop import Stop
from palmrun.errors import InputError
from palmrun.estimators.conventions import draw_seed, report_status, validate_parameters
from palmrun.jit.blas import serial_blas
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.problems.factorisation.data import DenseData
from palmrun.problems.factorisation.model import Factorisation
from palmrun.settings import Settings
from palmrun.tasks.checks import check_shape
from palmrun.tasks.method import Method

DEFAULT_ALGORITHM = "pam"
CALLBACK_PERIOD = 5
INNER_STEPS = 10  # on each block, under a sign constraint


class DictionaryParameters(Settings):
    """The types and ranges of the parameters of `DictionaryLearning`."""

    n_components: int | None = Field(ge=1)
    alpha: float = Field(ge=0)
    max_iter: int = Field(ge=0)
    tol: float = Field(ge=0)
    fit_algorithm: str
    transform_algorithm: Literal["omp", "lasso_lars", "lasso_cd", "lars", "threshold"]
    transform_n_nonzero_coefs: int | None = Field(ge=1)
    transform_alpha: float | None = Field(ge=0)
    positive_code: bool
    positive_dict: bool


@dataclass(frozen=True)
class NonnegativeAtoms:
    """The indicator of nonnegative columns of at most unit norm."""

    convex: ClassVar[bool] = True

    def value(self, x: Array) -> float:
        return SparseNonnegative().value(x) + Ball(axis=0).value(x)

    def prox(self, v: Array, step: float) -> Array:
        return Ball(axis=0).prox(np.maximum(v, 0), step)


class DictionaryLearning(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Dictionary learning: find atoms V and sparse codes U with X ≈ UV.

    X has a sample in each row. The objective is ½‖X − UV‖² + alpha·‖U‖₁, subject to each row of V
    having a norm of at most 1. The parameters are those of scikit-learn's `DictionaryLearning`,
    except that `tol` bounds the stationarity residual and defaults to 1e-5.

    Parameters
    ----------
    n_components : int, default=None
        The number of atoms. None means the number of features.
    alpha : float, default=1
        The weight of the L1 penalty on the codes.
    max_iter : int, default=1000
        The maximum number of iterations.
    tol : float, default=1e-5
        The tolerance on the stationarity residual, as in `palmrun.Stop`.
    fit_algorithm : str, default="lars"
        An algorithm of ``problem=dictionary`` that accepts an L1 penalty. "lars" and "cd" both
        select "pam". With a sign constraint or ``alpha=0``, accelerated gradient steps are used.
    transform_algorithm : {"omp", "lasso_lars", "lasso_cd", "lars", "threshold"}, default="omp"
        The sparse coding method of `transform`. All but "omp" use scikit-learn's `sparse_encode`.
    transform_n_nonzero_coefs : int, default=None
        The number of nonzeros in a code, for "omp" and "lars". None means a tenth of the number of
        features.
    transform_alpha : float, default=None
        The penalty or threshold that is passed to `sparse_encode`. None means `alpha`.
    n_jobs : int, default=None
        The number of parallel jobs of `sparse_encode`. It does not affect `fit`.
    code_init : ndarray of shape (n_samples, n_components), default=None
        The initial U.
    dict_init : ndarray of shape (n_components, n_features), default=None
        The initial V. None means K-SVD on some of the samples, or randomly chosen atoms with
        `positive_code`. Atoms beyond `n_components` are dropped, and absent ones are random.
    callback : callable, default=None
        Called after the iterations ii = 0, 5, 10, …, with a dict that has the keys "ii", "code",
        "dictionary", "current_cost", "errors", "X", "alpha" and "n_components".
    verbose : bool, default=False
        Whether to print the final status and objective.
    split_sign : bool, default=False
        Whether to return the positive and negative parts of the codes side by side.
    random_state : int, RandomState instance or None, default=None
        Seeds the initialisation and any randomised algorithm.
    positive_code : bool, default=False
        Whether to constrain U to be nonnegative.
    positive_dict : bool, default=False
        Whether to constrain V to be nonnegative.
    transform_max_iter : int, default=1000
        The maximum number of iterations of `sparse_encode`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The atoms, V.
    error_ : ndarray of shape (n_iter,)
        The objective after each iteration.
    n_iter_ : int
        The number of iterations that were run.

    See Also
    --------
    palmrun.learn_dictionary : Dictionary learning with more penalties and algorithms.

    Examples
    --------
    >>> import numpy as np
    >>> from palmrun.estimators import DictionaryLearning
    >>> X = np.random.default_rng(0).standard_normal((30, 8))
    >>> model = DictionaryLearning(5, transform_n_nonzero_coefs=2, max_iter=10, random_state=0)
    >>> codes = model.fit(X).transform(X)
    >>> codes.shape, model.components_.shape
    ((30, 5), (5, 8))
    >>> int(np.count_nonzero(codes, axis=1).max())
    2
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        alpha: float = 1,
        max_iter: int = 1000,
        tol: float = 1e-5,
        fit_algorithm: str = "lars",
        transform_algorithm: str = "omp",
        transform_n_nonzero_coefs: int | None = None,
        transform_alpha: float | None = None,
        n_jobs: int | None = None,
        code_init: Any = None,
        dict_init: Any = None,
        callback: Callable[[dict[str, Any]], object] | None = None,
        verbose: bool = False,
        split_sign: bool = False,
        random_state: Any = None,
        positive_code: bool = False,
        positive_dict: bool = False,
        transform_max_iter: int = 1000,
    ) -> None:
        self.n_components = n_components
        self.alpha = alpha
        self.max_iter = max_iter
        self.tol = tol
        self.fit_algorithm = fit_algorithm
        self.transform_algorithm = transform_algorithm
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs
        self.transform_alpha = transform_alpha
        self.n_jobs = n_jobs
        self.code_init = code_init
        self.dict_init = dict_init
        self.callback = callback
        self.verbose = verbose
        self.split_sign = split_sign
        self.random_state = random_state
        self.positive_code = positive_code
        self.positive_dict = positive_dict
        self.transform_max_iter = transform_max_iter

    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn the dictionary.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The training samples.
        y : None, default=None
            Ignored.

        Returns
        -------
        DictionaryLearning
            The fitted estimator.
        """
        self.fit_transform(X)
        return self

    @serial_blas
    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Learn the dictionary, and return the codes that were fitted with it.

        These minimise the L1-penalised objective, whatever `transform_algorithm` is.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The training samples.
        y : None, default=None
            Ignored.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The codes, U. With `split_sign`, there are twice as many columns.
        """
        params = validate_parameters(DictionaryParameters, self)
        X = self._validate_samples(X, reset=True)
        errors: list[float] = []

        def call_back(k: int, state: State) -> None:
            if not (self.callback and k):
                return
            errors.append(state.objective)
            if k % CALLBACK_PERIOD == 1:
                atoms = state.blocks[1].T
                variables = {"X": X, "alpha": params.alpha, "n_components": len(atoms)}
                variables |= {"ii": k - 1, "current_cost": errors[-1], "errors": errors.copy()}
                self.callback(variables | {"code": _to_dense(state.blocks[0]), "dictionary": atoms})

        iteration = self._build_iteration(np.array(X, np.float64, order="C"), params)
        run = solve(iteration, Stop(params.max_iter, params.tol), observe=call_back)
        report_status(run, verbose=self.verbose)
        self.components_ = np.ascontiguousarray(run.blocks[1].T, X.dtype)
        self.error_ = run.trace["objective"][1:]
        self.n_iter_ = run.iterations
        return self._split_signs(_to_dense(run.blocks[0]).astype(X.dtype))

    def _build_iteration(self, signals: Array, params: DictionaryParameters) -> Iteration:
        name = DEFAULT_ALGORITHM if params.fit_algorithm in ("lars", "cd") else params.fit_algorithm
        method = Method.for_problem("dictionary", {"name": name}, draw_seed(self.random_state))
        model = DictionaryModel(signals, Sparsity(l1=params.alpha), "ball")
        n_features = signals.shape[1]
        count = params.n_components or n_features
        atoms = solvers.random_atoms(signals, count, np.random.default_rng(method.seed))
        if self.dict_init is not None:
            given = check_shape("dict_init", np.asarray(self.dict_init), (None, n_features))
            atoms = np.vstack([given[:count], atoms[len(given) :]])
        elif not params.positive_code:
            atoms = solvers.refine_by_ksvd(model, atoms)
        codes = None
        if self.code_init is not None:
            given = check_shape("code_init", np.asarray(self.code_init), (len(signals), None))
            codes = np.pad(given[:, :count], [(0, 0), (0, max(count - given.shape[1], 0))])
        if params.alpha and not (params.positive_code or params.positive_dict):
            return solvers.build_iteration(
                method, model, solvers.project_atoms(model, atoms), codes
            )

        code_penalty = (
            SparseNonnegative(l1=params.alpha) if params.positive_code else L1(params.alpha)
        )
        atom_penalty = NonnegativeAtoms() if params.positive_dict else Ball(axis=0)
        if codes is None:
            codes = np.zeros((len(signals), len(atoms)))
        if params.positive_dict:
            atoms = np.abs(atoms)
        no_missing_entries = [np.empty(0, int)] * 2
        problem = Factorisation(
            DenseData(signals, no_missing_entries), [code_penalty, atom_penalty]
        )
        # scikit-learn solves for the codes exactly, so an iteration here takes several steps.
        update = Nested(Schedule(s=INNER_STEPS, most=INNER_STEPS))
        start = [code_penalty.prox(codes, 0), atom_penalty.prox(atoms.T, 0)]
        return hybrid(problem, start, [update, update])

    def transform(self, X: Any) -> Array:
        """Compute sparse codes over the learned dictionary.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The samples.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The codes. With `split_sign`, there are twice as many columns.
        """
        check_is_fitted(self)
        params = validate_parameters(DictionaryParameters, self)
        X = self._validate_samples(X, reset=False)
        if params.transform_algorithm == "omp" and not params.positive_code:
            max_nonzeros = params.transform_n_nonzero_coefs or max(X.shape[1] // 10, 1)
            codes = _encode_with_omp(X, self.components_, max_nonzeros)
        else:
            codes = sparse_encode(
                X,
                self.components_.astype(X.dtype),
                algorithm=params.transform_algorithm,
                n_nonzero_coefs=params.transform_n_nonzero_coefs,
                alpha=params.alpha if params.transform_alpha is None else params.transform_alpha,
                max_iter=self.transform_max_iter,
                n_jobs=self.n_jobs,
                positive=params.positive_code,
            )
        return self._split_signs(codes)

    def _split_signs(self, codes: Array) -> Array:
        if self.split_sign:
            return np.hstack([np.maximum(codes, 0), np.maximum(-codes, 0)])
        return codes

    def inverse_transform(self, X: Any) -> Array:
        """Reconstruct samples from their codes.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_components)
            The codes, as `transform` returns them.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The product UV.
        """
        check_is_fitted(self)
        codes = check_array(X)
        if codes.shape[1] != self._n_features_out:
            raise InputError(f"The codes need {self._n_features_out} columns.")
        if self.split_sign:
            positive, negative = np.hsplit(codes, 2)
            codes = positive - negative
        return codes @ self.components_

    def _validate_samples(self, X: Any, *, reset: bool) -> Array:
        return validate_data(self, X, dtype=[np.float64, np.float32], reset=reset)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_) * (2 if self.split_sign else 1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _to_dense(codes: Any) -> Array:
    return codes.toarray() if sparse.issparse(codes) else np.array(codes)


def _encode_with_omp(signals: Array, atoms: Array, max_nonzeros: int) -> Array:
    """Run OMP on normalised atoms, since rarely used atoms can have a norm below 1."""
    norms = np.linalg.norm(atoms.astype(float), axis=1)
    norms[norms == 0] = 1
    codes = Omp(0.0, max_nonzeros)(
        np.array(signals, float, order="C"), atoms / norms[:, np.newaxis]
    )
    return (codes.toarray() / norms).astype(signals.dtype)
