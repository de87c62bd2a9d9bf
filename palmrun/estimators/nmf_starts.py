"""The starts of `NMF`, as scikit-learn documents them."""

import math
from typing import Any

import numpy as np
from sklearn.utils import check_array, check_random_state

from palmrun.core.arrays import Blocks
from palmrun.errors import InputError
from palmrun.problems.factorisation import starts


def validate_custom_start(shape: tuple[int, ...], rank: int | None, W: Any, H: Any) -> Blocks:
    """Return W and Hᵀ. If `rank` is None, it is that of W."""
    if W is None or H is None:
        raise InputError('init="custom" needs both W and H.')
    return starts.validate_start({"W": check_array(W), "Hᵀ": check_array(H).T}, shape, rank)


def build_start(X: Any, rank: int, init: str | None, random_state: Any) -> Blocks:
    """Return W and Hᵀ for any `init` but "custom"."""
    rng = check_random_state(random_state)
    mean = float(X.sum(dtype=float)) / math.prod(X.shape)
    max_svd_rank = min(X.shape)
    if init is None:
        init = "nndsvda" if rank <= max_svd_rank else "random"
    if init == "random":
        # H is drawn first, so that a seed gives the start that it gives in scikit-learn.
        H = np.abs(rng.standard_normal((rank, X.shape[1])))
        W = np.abs(rng.standard_normal((X.shape[0], rank)))
        return math.sqrt(mean / rank) * W, math.sqrt(mean / rank) * H.T
    if rank > max_svd_rank:
        raise InputError(f'init="{init}" needs n_components of at most {max_svd_rank}.')
    blocks = starts.nndsvd(X, rank)
    if init == "nndsvda":
        return tuple(np.where(x > 0, x, mean) for x in blocks)
    if init == "nndsvdar":
        for factor in blocks[0], blocks[1].T:
            is_zero = factor == 0
            factor[is_zero] = mean / 100 * np.abs(rng.standard_normal(is_zero.sum()))
    return blocks
