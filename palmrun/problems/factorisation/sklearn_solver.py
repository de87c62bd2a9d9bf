"""scikit-learn's NMF as a baseline, and as an example of `black_box`."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from palmrun.core.arrays import Array
from palmrun.core.external import black_box, data_of
from palmrun.core.iteration import Iteration
from palmrun.core.meter import off_clock
from palmrun.errors import InputError, MismatchError

SKLEARN_LOSS_NAMES = {"frobenius": "frobenius", "kl": "kullback-leibler", "is": "itakura-saito"}


def sklearn_nmf(problem: Any, start: Sequence[Array], *, solver: str) -> Iteration:
    """Run `sklearn.decomposition.non_negative_factorization` from the shared start."""
    with off_clock():
        try:
            from sklearn.decomposition import non_negative_factorization
            from sklearn.exceptions import ConvergenceWarning
        except ImportError:
            raise InputError(
                "algo=sklearn needs the `sklearn` extra: pip install '.[sklearn]'."
            ) from None
        data = data_of(problem)
        A = data["A"]
        loss = data["loss"]
        if solver == "auto":
            solver = "cd" if loss == "frobenius" else "mu"
        _check_supported(data, start, solver)

    def run(blocks: list[Array], iterations: int) -> list[Array]:
        with off_clock():
            H = np.ascontiguousarray(blocks[1].T)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            W, H, _ = non_negative_factorization(
                A,
                blocks[0],
                H,
                len(H),
                init="custom",
                solver=solver,
                beta_loss=SKLEARN_LOSS_NAMES[loss],
                tol=0,
                max_iter=iterations,
            )
        return [W, H.T]

    return black_box(problem, start, run)


def _check_supported(data: dict[str, Any], start: Sequence[Array], solver: str) -> None:
    A = data["A"]
    loss = data["loss"]
    values = A.data if sparse.issparse(A) else A
    unsupported = {
        "problem.basis": "basis" in data,
        "missing or held-out entries": np.isnan(values).any(),
        "negative entries": (values < 0).any(),
        "a start with a factor that is all zero": not all(block.any() for block in start),
        "zeros with problem.loss=is": loss == "is" and A.min() == 0,
        "algo.solver=cd with this problem.loss": solver == "cd" and loss != "frobenius",
    }
    for feature, is_present in unsupported.items():
        if is_present:
            raise MismatchError(f"algo=sklearn does not support {feature}.")
