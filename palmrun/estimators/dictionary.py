"""`DictionaryLearning`, in place of scikit-learn's."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.decomposition import sparse_encode
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from palmrun.core.accelerated import apg
from palmrun.core.arrays import Array
from palmrun.core.driver import solve
from palmrun.core.iteration import Iteration, State
from palmrun.core.penalties import L1, SparseNonnegative
from palmrun.core.sets import Ball
from palmrun.core.stop import Stop
from palmrun.errors import InputError
from palmrun.estimators.conventions import checked, conclude, seed_of
from palmrun.jit.blas import serial_blas
from palmrun.problems.dictionary import solvers
from palmrun.problems.dictionary.model import DictionaryModel
from palmrun.problems.dictionary.omp import Omp
from palmrun.problems.dictionary.sparsity import Sparsity
from palmrun.problems.factorisation.data import Dense
from palmrun.problems.factorisation.model import Factorisation
from palmrun.settings import Settings
from palmrun.tasks.checks import shaped
from palmrun.tasks.method import Method

DEFAULT_ALGORITHM = "pam"


class Arguments(Settings):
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
    """Learn atoms V and sparse codes U with X ≈ UV, where X has a sample in each row.

    It minimises ½‖X − UV‖² + alpha·‖U‖₁, with each row of V of at most unit norm.

    Parameters
    ----------
    n_components : int, optional
        The number of atoms. By default it is the number of features.
    alpha : float
    max_iter : int
    tol : float
        On the stationarity residual, as `stop.tol` is.
    fit_algorithm : str
        An algorithm of `problem=dictionary` that takes an L1 penalty. scikit-learn's "lars" and
        "cd" both stand for "pam". Under a sign constraint or with `alpha=0` it is `palmrun.apg`.
    transform_algorithm : {"omp", "lasso_lars", "lasso_cd", "lars", "threshold"}
        How `transform` codes. All but "omp" are scikit-learn's `sparse_encode`, which is also given
        `transform_alpha` (by default `alpha`), `transform_max_iter` and `n_jobs`.
    transform_n_nonzero_coefs : int, optional
        For "omp" and "lars". By default it is a tenth of the features.
    code_init, dict_init : arrays, optional
        A start for U and for V. By default V starts from K-SVD on some of the samples.
    callback : callable, optional
        After every fifth iteration it gets a dictionary with `ii`, `code` and `dictionary`.
    verbose : bool
        Whether to print how the fit ended.
    split_sign : bool
        Whether `transform` gives the positive and the negative parts side by side.
    random_state : int, RandomState or None
    positive_code, positive_dict : bool
        Whether U and V are nonnegative.

    Attributes
    ----------
    components_ : (n_components, n_features) array
        V.
    error_ : array
        The objective after each iteration.
    n_iter_ : int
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
        self.n_components, self.alpha = n_components, alpha
        self.max_iter, self.tol, self.fit_algorithm = max_iter, tol, fit_algorithm
        self.code_init, self.dict_init, self.random_state = code_init, dict_init, random_state
        self.positive_code, self.positive_dict = positive_code, positive_dict
        self.callback, self.verbose, self.n_jobs = callback, verbose, n_jobs
        self.transform_algorithm, self.transform_alpha = transform_algorithm, transform_alpha
        self.transform_n_nonzero_coefs = transform_n_nonzero_coefs
        self.transform_max_iter, self.split_sign = transform_max_iter, split_sign

    @serial_blas
    def fit(self, X: Any, y: Any = None) -> Self:
        """Learn `components_`."""
        keys, X = checked(Arguments, self), self._validated(X, reset=True)

        def observe(k: int, state: State) -> None:
            if self.callback and k and k % 5 == 0:
                codes = sparse.csr_array(state.blocks[0]).toarray()
                self.callback({"ii": k - 1, "code": codes, "dictionary": state.blocks[1].T})

        iteration = self._iteration(np.array(X, np.float64, order="C"), keys)
        run = solve(iteration, Stop(keys.max_iter, keys.tol), observe=observe)
        conclude(run, verbose=self.verbose)
        self.components_ = np.ascontiguousarray(run.blocks[1].T, X.dtype)
        self.error_, self.n_iter_ = run.trace["objective"][1:], run.iterations
        return self

    def _iteration(self, signals: Array, keys: Arguments) -> Iteration:
        name = DEFAULT_ALGORITHM if keys.fit_algorithm in ("lars", "cd") else keys.fit_algorithm
        method = Method.on("dictionary", {"name": name}, seed_of(self.random_state))
        model, length = DictionaryModel(signals, Sparsity(l1=keys.alpha), "ball"), signals.shape[1]
        if self.dict_init is None:
            rng = np.random.default_rng(method.seed)
            atoms = solvers.random_atoms(signals, keys.n_components or length, rng)
            atoms = atoms if keys.positive_code else solvers.ksvd_start(model, atoms)
        else:
            atoms = shaped("dict_init", np.asarray(self.dict_init), (keys.n_components, length))
        codes = None
        if self.code_init is not None:
            codes = shaped("code_init", np.asarray(self.code_init), (len(signals), len(atoms)))
        if keys.alpha and not (keys.positive_code or keys.positive_dict):
            return solvers.iterate(method, model, solvers.feasible_atoms(model, atoms), codes)

        of_codes = SparseNonnegative(l1=keys.alpha) if keys.positive_code else L1(keys.alpha)
        of_atoms = NonnegativeAtoms() if keys.positive_dict else Ball(axis=0)
        codes = np.zeros((len(signals), len(atoms))) if codes is None else codes
        atoms = np.abs(atoms) if keys.positive_dict else atoms
        problem = Factorisation(Dense(signals, [np.empty(0, int)] * 2), [of_codes, of_atoms])
        return apg(problem, [of_codes.prox(codes, 0), of_atoms.prox(atoms.T, 0)])

    def transform(self, X: Any) -> Array:
        """Return the codes of X over `components_`."""
        check_is_fitted(self)
        keys, X = checked(Arguments, self), self._validated(X, reset=False)
        if keys.transform_algorithm == "omp" and not keys.positive_code:
            limit = keys.transform_n_nonzero_coefs or max(X.shape[1] // 10, 1)
            codes = _pursued(X, self.components_, limit)
        else:
            codes = sparse_encode(
                X,
                self.components_.astype(X.dtype),
                algorithm=keys.transform_algorithm,
                n_nonzero_coefs=keys.transform_n_nonzero_coefs,
                alpha=keys.alpha if keys.transform_alpha is None else keys.transform_alpha,
                max_iter=self.transform_max_iter,
                n_jobs=self.n_jobs,
                positive=keys.positive_code,
            )
        return (
            np.hstack([np.maximum(codes, 0), np.maximum(-codes, 0)]) if self.split_sign else codes
        )

    def inverse_transform(self, X: Any) -> Array:
        """Return UV, given the codes as `transform` returns them."""
        check_is_fitted(self)
        if (codes := check_array(X)).shape[1] != self._n_features_out:
            raise InputError(f"The codes need {self._n_features_out} columns.")
        return (np.subtract(*np.hsplit(codes, 2)) if self.split_sign else codes) @ self.components_

    def _validated(self, X: Any, *, reset: bool) -> Array:
        return validate_data(self, X, dtype=[np.float64, np.float32], reset=reset)

    @property
    def _n_features_out(self) -> int:
        return len(self.components_) * (2 if self.split_sign else 1)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _pursued(signals: Array, atoms: Array, limit: int) -> Array:
    """OMP needs unit atoms, and those that few samples use end up shorter."""
    lengths = np.linalg.norm(atoms.astype(float), axis=1)
    lengths[lengths == 0] = 1
    codes = Omp(0.0, limit)(np.array(signals, float, order="C"), atoms / lengths[:, np.newaxis])
    return (codes.toarray() / lengths).astype(signals.dtype)
