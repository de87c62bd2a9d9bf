"""`NMF`, a replacement for scikit-learn's estimator of that name."""

import math
import warnings
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, FiniteFloat
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_non_negative, validate_data

from palmrun.core.arrays import Array, Blocks
from palmrun.core.driver import solve
from palmrun.core.iteration import Iteration
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stop import Stop
from palmrun.errors import InputError
from palmrun.estimators import elastic_net
from palmrun.estimators.conventions import draw_seed, report_status, validate_parameters
from palmrun.estimators.elastic_net import ElasticNet
from palmrun.estimators.multiplicative import BetaNmf
from palmrun.estimators.nmf_starts import build_start, validate_custom_start
from palmrun.jit.blas import serial_blas
from palmrun.problems.factorisation import newton, solvers, starts
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.losses import LOSSES, Loss
from palmrun.problems.factorisation.model import find_balancing_scales, scale_columns
from palmrun.problems.factorisation.observations import DataSplit, split_entries
from palmrun.settings import Settings
from palmrun.tasks.method import Method

BETAS = {"frobenius": 2, "kullback-leibler": 1, "itakura-saito": 0}
MIN_TRANSFORM_ITERATIONS = 50  # under a divergence, however low `max_iter` is


class NmfParameters(Settings):
    """The types and ranges of the parameters of `NMF`."""

    n_components: Annotated[int, Field(ge=1)] | Literal["auto"] | None
    init: Literal["random", "nndsvd", "nndsvda", "nndsvdar", "custom"] | None
    solver: str
    beta_loss: Literal["frobenius", "kullback-leibler", "itakura-saito"] | FiniteFloat
    tol: float = Field(ge=0)
    max_iter: int = Field(ge=1)
    alpha_W: float = Field(ge=0)
    alpha_H: Annotated[float, Field(ge=0)] | Literal["same"]
    l1_ratio: float = Field(ge=0, le=1)

    @property
    def beta(self) -> float:
        return BETAS[self.beta_loss] if isinstance(self.beta_loss, str) else self.beta_loss

    @property
    def loss(self) -> Loss | None:
        """The loss, if it is one of the three that have compiled solvers."""
        return next((loss for loss in LOSSES.values() if loss.beta == self.beta), None)

    def penalties(self, shape: tuple[int, ...]) -> list[ElasticNet]:
        """Return the penalties on W and H, scaled by n_features and n_samples respectively."""
        n_samples, n_features = shape
        alpha_H = self.alpha_W if self.alpha_H == "same" else self.alpha_H
        weights = self.alpha_W * n_features, alpha_H * n_samples
        return [ElasticNet(w * self.l1_ratio, w * (1 - self.l1_ratio)) for w in weights]


class NMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Nonnegative matrix factorisation: find nonnegative W and H with X ≈ WH.

    X is dense or sparse, and has a sample in each row. The objective is

        loss(X, WH) + n_features·alpha_W·f(W) + n_samples·alpha_H·f(H),

    where f(·) = l1_ratio·‖·‖₁ + (1 − l1_ratio)·‖·‖²/2. The losses are those of `palmrun.factorise`,
    and the parameters are those of scikit-learn's `NMF`.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The rank. "auto" and None mean the rank of a custom start, or else the number of features.
    init : {"random", "nndsvd", "nndsvda", "nndsvdar", "custom"} or None, default=None
        The initialisation method. None means "nndsvda" if the rank is at most the shorter side of
        X, and otherwise "random". With "custom", pass `W` and `H` to `fit`.
    solver : str, default="cd"
        "cd" selects HALS, which is the fastest for every loss. It may also be "mu" or another
        algorithm of ``problem=nmf``. "mu" keeps the zeros of the start. With a penalty, every other
        solver takes exact steps for least squares, and multiplicative ones for the other losses.
    beta_loss : str or float, default="frobenius"
        The loss: "frobenius", "kullback-leibler" or "itakura-saito", or the β of any β-divergence.
        A β other than 2, 1 or 0 always uses multiplicative updates.
    tol : float, default=1e-4
        The tolerance on the stationarity residual, as in `palmrun.Stop`.
    max_iter : int, default=200
        The maximum number of iterations.
    random_state : int, RandomState instance or None, default=None
        Seeds the initialisation and any randomised algorithm.
    alpha_W : float, default=0.0
        The weight of the penalty on W.
    alpha_H : float or "same", default="same"
        The weight of the penalty on H. "same" means `alpha_W`.
    l1_ratio : float, default=0.0
        The mix of the penalty, from 0 for squared L2 to 1 for L1.
    verbose : int, default=0
        If it is nonzero, the final status and objective are printed.
    shuffle : bool, default=False
        Ignored. It is accepted for compatibility with scikit-learn.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
        The factor H.
    n_components_ : int
        The rank.
    n_iter_ : int
        The number of iterations that were run.
    reconstruction_err_ : float
        √(2·loss), which for least squares is ‖X − WH‖.

    See Also
    --------
    palmrun.factorise : Also handles missing entries, tensors, sparsity limits and rank selection.

    References
    ----------
    A. M. S. Ang and N. Gillis, "Accelerating nonnegative matrix factorization algorithms using
    extrapolation", Neural Computation 31(2), 2019.

    C. Févotte and J. Idier, "Algorithms for nonnegative matrix factorization with the
    β-divergence", Neural Computation 23(9), 2011.

    Examples
    --------
    >>> import numpy as np
    >>> from palmrun.estimators import NMF
    >>> rng = np.random.default_rng(0)
    >>> X = rng.random((20, 2)) @ rng.random((2, 6))
    >>> model = NMF(n_components=2, random_state=0)
    >>> W = model.fit_transform(X)
    >>> W.shape, model.components_.shape
    ((20, 2), (2, 6))
    >>> np.allclose(W @ model.components_, X, atol=0.01)
    True
    """

    def __init__(
        self,
        n_components: int | str | None = "auto",
        *,
        init: str | None = None,
        solver: str = "cd",
        beta_loss: str | float = "frobenius",
        tol: float = 1e-4,
        max_iter: int = 200,
        random_state: Any = None,
        alpha_W: float = 0.0,
        alpha_H: float | str = "same",
        l1_ratio: float = 0.0,
        verbose: int = 0,
        shuffle: bool = False,
    ) -> None:
        self.n_components = n_components
        self.init = init
        self.solver = solver
        self.beta_loss = beta_loss
        self.tol = tol
        self.max_iter = max_iter
        self.random_state = random_state
        self.alpha_W = alpha_W
        self.alpha_H = alpha_H
        self.l1_ratio = l1_ratio
        self.verbose = verbose
        self.shuffle = shuffle

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Learn the components.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The nonnegative training samples.
        y : None, default=None
            Ignored.
        W : array_like of shape (n_samples, n_components), default=None
            The initial W, for ``init="custom"``.
        H : array_like of shape (n_components, n_features), default=None
            The initial H, for ``init="custom"``.

        Returns
        -------
        NMF
            The fitted estimator.
        """
        self.fit_transform(X, W=W, H=H)
        return self

    @serial_blas
    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Array:
        """Learn the components, and return the weights of the training samples.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The nonnegative training samples.
        y : None, default=None
            Ignored.
        W : array_like of shape (n_samples, n_components), default=None
            The initial W, for ``init="custom"``.
        H : array_like of shape (n_components, n_features), default=None
            The initial H, for ``init="custom"``.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            W, as `transform` computes it. Under a β other than 2, 1 or 0, or if "mu" started with
            zeros or has a penalty, it is the last iterate instead.
        """
        params = validate_parameters(NmfParameters, self)
        X = self._validate_samples(X, reset=True)
        rank = params.n_components if isinstance(params.n_components, int) else None
        start = None
        if params.init == "custom":
            start = validate_custom_start(X.shape, rank, W, H)
            rank = start[0].shape[1]
        if rank is None:
            rank = X.shape[1]
        _warn_of_arguments(params, X.shape, has_factors=W is not None or H is not None)
        self.n_components_ = rank
        self.components_ = np.zeros((rank, X.shape[1]), X.dtype)
        self.n_iter_ = 0
        self.reconstruction_err_ = 0.0
        if X.max() == 0:
            return self._solve_weights(X, params)

        if start is None:
            start = build_start(X, rank, params.init, self.random_state)
        has_fixed_zeros = params.solver == "mu" and not all(x.all() for x in start)
        is_penalised_mu = params.solver == "mu" and any(params.penalties(X.shape))
        loss = params.loss
        if loss is None or has_fixed_zeros or is_penalised_mu:
            weights = self._fit_multiplicatively(X, start, params)
        else:
            weights = self._fit_with_kernels(X, start, params, loss)
        if not self.components_.any():
            warnings.warn("Every component is zero. Lower alpha_W and alpha_H.", stacklevel=2)
        return weights

    def _solve(self, iteration: Iteration, params: NmfParameters) -> tuple[Any, ...]:
        run = solve(iteration, Stop(params.max_iter, params.tol))
        report_status(run, verbose=self.verbose, must_converge=params.tol > 0)
        self.n_iter_ = run.iterations
        return run.blocks

    def _fit_multiplicatively(self, X: Any, start: Blocks, params: NmfParameters) -> Array:
        """Take scikit-learn's own updates, which fit any β and keep the start's zeros. Return W."""
        if params.beta < 0 and X.min() == 0:
            raise InputError(
                "A negative beta_loss is infinite at the zeros of X. Add a small value."
            )
        start = tuple(np.array(x, float, order="C") for x in start)
        compiled = None
        if params.loss:
            compiled = solvers.build_problem(_split_data(X, params.loss).data, params.loss, [])
        if isinstance(compiled, Divergence) and compiled.value(start) == math.inf:
            compiled = None  # the start's zeros leave some data unexplained, which needs the floor
        problem = BetaNmf(X, params.beta, params.penalties(X.shape), compiled)
        blocks = self._solve(problem.iterate(start), params)
        self.components_ = np.ascontiguousarray(blocks[1].T, X.dtype)
        self.reconstruction_err_ = math.sqrt(2 * problem.loss(blocks))
        return blocks[0].astype(X.dtype)

    def _fit_with_kernels(self, X: Any, start: Blocks, params: NmfParameters, loss: Loss) -> Array:
        """Fit the components, and return W. Without a penalty, the two factors are balanced."""
        seed = draw_seed(self.random_state)
        split = _split_data(X, loss)
        name = "hals" if params.solver == "cd" else params.solver
        method = Method.for_problem("nmf", {"name": name}, seed)
        penalties = params.penalties(X.shape)
        is_penalised = any(penalties)
        problem = solvers.build_problem(
            split.data, loss, penalties if is_penalised else [SparseNonnegative()] * 2
        )
        start = problem.cast(start if loss.beta == 2 else starts.fill_zeros(start))
        if is_penalised:
            blocks = problem.cast(self._solve(elastic_net.build_iteration(problem, start), params))
        else:
            blocks = problem.cast(
                self._solve(solvers.build_iteration(method, problem, start), params)
            )
            norms = np.array([np.linalg.norm(x, axis=0) for x in blocks], float)
            blocks = scale_columns(blocks, find_balancing_scales(norms))
        self.components_ = np.ascontiguousarray(blocks[1].T, X.dtype)
        weights = self._solve_weights(X, params)
        self.reconstruction_err_ = _measure_error(split, loss, (weights, blocks[1]))
        return weights

    @serial_blas
    def transform(self, X: Any) -> Array:
        """Compute the weights of samples, with the components fixed.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
            The nonnegative samples. Each one is fitted independently.

        Returns
        -------
        ndarray of shape (n_samples, n_components)
            The W that minimises the objective.
        """
        check_is_fitted(self)
        return self._solve_weights(
            self._validate_samples(X, reset=False), validate_parameters(NmfParameters, self)
        )

    def _solve_weights(self, X: Any, params: NmfParameters) -> Array:
        basis = self.components_.T.astype(float)
        penalty = params.penalties(X.shape)[0]
        weights = np.zeros((X.shape[0], basis.shape[1]))
        if X.max() == 0 or not basis.any():
            return weights.astype(X.dtype)
        if params.beta == 2:
            return penalty.minimise(basis.T @ basis, X @ basis, weights).astype(X.dtype)
        fixed = {0: np.ascontiguousarray(basis)}
        weights = starts.build_uniform_weights(fixed, np.ravel(X.sum(axis=1, dtype=float)))
        iterations = max(params.max_iter, MIN_TRANSFORM_ITERATIONS)
        loss = params.loss
        if loss is None:
            general = BetaNmf(X, params.beta, [penalty])
            for _ in range(iterations):
                weights = general.update(0, (weights, basis))
            return weights.astype(X.dtype)
        data = split_entries(X.T, 0, np.random.default_rng(0), loss).data
        problem = Divergence(data, [penalty], fixed, loss=loss)
        if not penalty and newton.is_dense(data):
            return newton.fit_weights(problem, weights, iterations).astype(X.dtype)
        if not penalty:
            return problem.sweep_block(0, [weights], iterations)[0].astype(X.dtype)
        for _ in range(iterations):
            weights = elastic_net.update_block(problem, 0, (weights,))
        return weights.astype(X.dtype)

    def inverse_transform(self, X: Any) -> Array:
        """Reconstruct samples from their weights.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_components)
            The weights, W.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            The product WH.
        """
        check_is_fitted(self)
        return check_array(X, accept_sparse=True) @ self.components_

    def _validate_samples(self, X: Any, *, reset: bool) -> Any:
        dtypes = [np.float64, np.float32]
        X = validate_data(self, X, accept_sparse="csr", dtype=dtypes, reset=reset)
        check_non_negative(X, "NMF (input X)")
        return sparse.csr_array(X) if sparse.issparse(X) else X

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = True
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _warn_of_arguments(params: NmfParameters, shape: tuple[int, ...], *, has_factors: bool) -> None:
    if has_factors and params.init != "custom":
        warnings.warn('W and H are ignored without init="custom".', RuntimeWarning, stacklevel=3)
    if params.solver == "mu" and params.init == "nndsvd":
        warnings.warn(
            'solver="mu" cannot change the zeros of init="nndsvd". Use "nndsvda" for a better fit.',
            stacklevel=3,
        )
    penalties = params.penalties(shape)
    if any(penalties) and not all(penalties):
        warnings.warn(
            "Only one factor is penalised, so it can shrink while the other grows, and the penalty "
            "loses its effect. Give both alpha_W and alpha_H a weight.",
            stacklevel=3,
        )


def _split_data(X: Any, loss: Loss) -> DataSplit:
    split = split_entries(X, 0, np.random.default_rng(0), loss)
    for message in split.warnings:
        warnings.warn(message, stacklevel=4)
    return split


def _measure_error(split: DataSplit, loss: Loss, blocks: Blocks) -> float:
    """Return √(2·loss), without the penalties."""
    problem = solvers.build_problem(split.data, loss, [])
    blocks = problem.cast(blocks)
    if isinstance(problem, Divergence):
        return math.sqrt(2 * problem.value(blocks))
    return math.sqrt(split.data.squared_error(blocks))
