"""`NMF`, in place of scikit-learn's."""

import math
import warnings
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field
from scipy import sparse
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted, check_non_negative, validate_data

from palmrun.core.arrays import Array, Blocks
from palmrun.core.driver import solve
from palmrun.core.penalties import SparseNonnegative
from palmrun.core.stop import Stop
from palmrun.errors import InputError
from palmrun.estimators import elastic_net
from palmrun.estimators.conventions import checked, conclude, seed_of
from palmrun.estimators.elastic_net import ElasticNet
from palmrun.jit.blas import serial_blas
from palmrun.problems.factorisation import solvers, starts
from palmrun.problems.factorisation.divergence import Divergence
from palmrun.problems.factorisation.losses import LOSSES, Loss
from palmrun.problems.factorisation.model import balancing, rescaled
from palmrun.problems.factorisation.observations import Observations, observe
from palmrun.settings import Settings
from palmrun.tasks.method import Method

BETAS = {"frobenius": 2, "kullback-leibler": 1, "itakura-saito": 0}


class Arguments(Settings):
    n_components: Annotated[int, Field(ge=1)] | Literal["auto"] | None
    init: Literal["random", "nndsvd", "nndsvda", "nndsvdar", "custom"] | None
    solver: str
    beta_loss: Literal["frobenius", "kullback-leibler", "itakura-saito", 0, 1, 2]
    tol: float = Field(ge=0)
    max_iter: int = Field(ge=1)
    alpha_W: float = Field(ge=0)
    alpha_H: Annotated[float, Field(ge=0)] | Literal["same"]
    l1_ratio: float = Field(ge=0, le=1)

    @property
    def loss(self) -> Loss:
        beta = BETAS.get(str(self.beta_loss), self.beta_loss)
        return next(each for each in LOSSES.values() if each.beta == beta)

    def penalties(self, shape: tuple[int, ...]) -> list[ElasticNet]:
        """Return those of W and H. As in scikit-learn, each grows with the data's other side."""
        of_h = self.alpha_W if self.alpha_H == "same" else self.alpha_H
        weights = self.alpha_W * shape[1], of_h * shape[0]
        return [ElasticNet(w * self.l1_ratio, w * (1 - self.l1_ratio)) for w in weights]


class NMF(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Nonnegative matrix factorisation, X ≈ WH, of a dense or sparse X with a sample in each row.

    It minimises loss(X, WH) + n_features·alpha_W·f(W) + n_samples·alpha_H·f(H), where
    f(·) = l1_ratio·‖·‖₁ + (1 − l1_ratio)·‖·‖²/2. The losses are those of `palmrun.factorise`.

    Parameters
    ----------
    n_components : int, "auto" or None
        The rank. Otherwise it is that of a custom start, or the number of features.
    init : {None, "random", "nndsvd", "nndsvda", "nndsvdar", "custom"}
        None is "nndsvda" where the rank allows it, and else "random". With "custom", `fit` takes
        `W` and `H`.
    solver : str
        "cd" is `algo=hals`, the fastest under every loss. It may also be "mu" or another algorithm
        of `problem=nmf`. Under a penalty the steps are exact for least squares, and otherwise
        multiplicative.
    beta_loss : {"frobenius", "kullback-leibler", "itakura-saito", 2, 1, 0}
    tol : float
        On the stationarity residual, as `stop.tol` is.
    max_iter : int
    random_state : int, RandomState or None
    alpha_W, alpha_H, l1_ratio : float
        The penalties. `alpha_H="same"` is `alpha_W`.
    verbose : int
        Whether to print how the fit ended.
    shuffle : bool
        It has no effect.

    Attributes
    ----------
    components_ : (n_components, n_features) array
        H.
    n_components_, n_iter_ : int
    reconstruction_err_ : float
        √(2·loss), which for least squares is ‖X − WH‖.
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
        self.n_components, self.init, self.solver = n_components, init, solver
        self.beta_loss, self.tol, self.max_iter = beta_loss, tol, max_iter
        self.alpha_W, self.alpha_H, self.l1_ratio = alpha_W, alpha_H, l1_ratio
        self.random_state, self.verbose, self.shuffle = random_state, verbose, shuffle

    def fit(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Self:
        """Learn `components_`. `W` and `H` are the start if `init="custom"`."""
        self.fit_transform(X, W=W, H=H)
        return self

    @serial_blas
    def fit_transform(self, X: Any, y: Any = None, W: Any = None, H: Any = None) -> Array:
        """Learn `components_`, and return W as `transform` finds it."""
        keys, X = checked(Arguments, self), self._validated(X, reset=True)
        rank = keys.n_components if isinstance(keys.n_components, int) else None
        given = _given(X.shape, rank, W, H) if keys.init == "custom" else None
        if given is None and not (W is None and H is None):
            raise InputError('W and H are a start, which needs init="custom".')
        self.n_components_ = rank = given[0].shape[1] if given else rank or X.shape[1]
        self.components_ = np.zeros((rank, X.shape[1]), X.dtype)
        self.n_iter_, self.reconstruction_err_ = 0, 0.0
        if X.max() == 0:
            return self._weights(X, keys)

        rng = np.random.default_rng(seed := seed_of(self.random_state))
        seen = observe(X, 0, rng, keys.loss)
        blocks = self._fitted(seen, given or _drawn(seen, rank, keys, rng), keys, seed)
        self.components_ = np.ascontiguousarray(blocks[1].T, X.dtype)
        if not self.components_.any():
            warnings.warn("Every component is zero. Lower alpha_W and alpha_H.", stacklevel=2)
        weights, plain = self._weights(X, keys), solvers.problem_of(seen.data, keys.loss, [])
        blocks = plain.cast((weights, blocks[1]))
        twice = (
            2 * plain.value(blocks) if isinstance(plain, Divergence) else seen.data.misfit(blocks)
        )
        self.reconstruction_err_ = math.sqrt(twice)
        return weights

    def _fitted(self, seen: Observations, start: Blocks, keys: Arguments, seed: int) -> Blocks:
        method = Method.on("nmf", {"name": "hals" if keys.solver == "cd" else keys.solver}, seed)
        is_penalised = any(penalties := keys.penalties(seen.data.shape))
        problem = solvers.problem_of(
            seen.data, keys.loss, penalties if is_penalised else [SparseNonnegative()] * 2
        )
        start = problem.cast(start if keys.loss.beta == 2 else starts.lifted(start))
        if is_penalised:
            iteration = elastic_net.alternate(problem, start)
        else:
            iteration = solvers.iterate(method, problem, start)
        run = solve(iteration, Stop(keys.max_iter, keys.tol))
        conclude(run, verbose=self.verbose, must_converge=keys.tol > 0)
        for message in seen.warnings:
            warnings.warn(message, stacklevel=3)
        self.n_iter_, blocks = run.iterations, problem.cast(run.blocks)
        lengths = np.array([np.linalg.norm(x, axis=0) for x in blocks], float)
        return blocks if is_penalised else rescaled(blocks, balancing(lengths))

    @serial_blas
    def transform(self, X: Any) -> Array:
        """Return the W that fits X best with `components_` held. Each row is fitted by itself."""
        check_is_fitted(self)
        return self._weights(self._validated(X, reset=False), checked(Arguments, self))

    def _weights(self, X: Any, keys: Arguments) -> Array:
        basis, penalty = self.components_.T.astype(float), keys.penalties(X.shape)[0]
        weights = np.zeros((X.shape[0], basis.shape[1]))
        if X.max() == 0 or not basis.any():
            return weights.astype(X.dtype)
        if keys.loss.beta == 2:
            return penalty.minimiser(basis.T @ basis, X @ basis, weights).astype(X.dtype)
        data = observe(X.T, 0, np.random.default_rng(0), keys.loss).data
        problem = Divergence(data, [penalty], np.ascontiguousarray(basis), loss=keys.loss)
        weights = starts.even_weights(basis, X.T).astype(float)
        if not penalty:
            return problem.swept(0, [weights], max(keys.max_iter, 50)).astype(X.dtype)
        for _ in range(max(keys.max_iter, 50)):
            weights = elastic_net.step(problem, 0, (weights,))
        return weights.astype(X.dtype)

    def inverse_transform(self, X: Any) -> Array:
        """Return WH, given W."""
        check_is_fitted(self)
        return check_array(X, accept_sparse=True) @ self.components_

    def _validated(self, X: Any, *, reset: bool) -> Any:
        kinds = [np.float64, np.float32]
        X = validate_data(self, X, accept_sparse="csr", dtype=kinds, reset=reset)
        check_non_negative(X, "NMF (input X)")
        return sparse.csr_array(X) if sparse.issparse(X) else X

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.positive_only = tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _given(shape: tuple[int, ...], rank: int | None, W: Any, H: Any) -> Blocks:
    if W is None or H is None:
        raise InputError('init="custom" needs both W and H.')
    return starts.given_start({"W": check_array(W), "Hᵀ": check_array(H).T}, shape, rank)


def _drawn(seen: Observations, rank: int, keys: Arguments, rng: np.random.Generator) -> Blocks:
    shape = seen.data.shape
    rule = keys.init or ("nndsvda" if rank <= min(shape) else "random")
    if rule == "random":
        return starts.drawn(seen, rule, rank, keys.loss, rng)
    if rank > min(shape):
        raise InputError(f'init="{rule}" needs n_components of at most {min(shape)}.')
    blocks = starts.nndsvd(seen.training, rank)
    if rule == "nndsvd":
        return blocks
    # scikit-learn fills the zeros with the data's mean, which is not in the factors' units.
    sizes = [rng.random(x.shape) / 50 if rule == "nndsvdar" else 0.1 for x in blocks]
    return tuple(np.where(x > 0, x, size * x.mean()) for x, size in zip(blocks, sizes, strict=True))
