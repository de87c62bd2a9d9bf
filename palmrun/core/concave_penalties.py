"""Sparsity penalties that are concave in |x|, and so shrink large entries less than L1 does."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from palmrun.core.arrays import Array
from palmrun.core.penalties import check_weight
from palmrun.errors import InputError


@dataclass(frozen=True)
class MCP:
    """The minimax concave penalty.

    An entry costs λ|x| − x²/(2γ) if |x| ≤ γλ, and the constant γλ²/2 otherwise.

    Parameters
    ----------
    weight : float
        The slope λ at zero, at least 0.
    gamma : float, default=3.0
        The concavity parameter γ, above 0. The penalty tends to `L1` as γ grows.

    See Also
    --------
    LHalf : Another penalty between `L0` and `L1`.

    References
    ----------
    C.-H. Zhang, "Nearly unbiased variable selection under minimax concave penalty", Annals of
    Statistics 38(2), 2010.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.MCP(1.0, gamma=2.0).prox(np.array([0.5, 1.5, -3.0]), step=1.0).tolist()
    [0.0, 1.0, -3.0]
    """

    weight: float
    gamma: float = 3.0
    convex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_weight(self.weight)
        if not 0 < self.gamma < math.inf:
            raise InputError(f"MCP's gamma must be finite and above 0, not {self.gamma}")

    def value(self, x: Array) -> float:
        """Return the sum of the entries' costs.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        magnitudes = np.minimum(np.abs(x, dtype=np.float64), self.gamma * self.weight)
        return float(np.sum(magnitudes * (self.weight - magnitudes / (2 * self.gamma))))

    def prox(self, v: Array, step: float) -> Array:
        """Apply the firm threshold if step < γ, and otherwise the hard threshold at λ√(γ·step).

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
        magnitudes = np.abs(v)
        if step >= self.gamma:
            return np.where(magnitudes <= self.weight * math.sqrt(self.gamma * step), 0, v)
        shrunk = np.maximum(magnitudes - float(self.weight * step), 0) / float(
            1 - step / self.gamma
        )
        return np.copysign(np.minimum(shrunk, magnitudes), v)


@dataclass(frozen=True)
class LHalf:
    """The ℓ½ penalty f(x) = weight·Σ√|xᵢ|.

    Parameters
    ----------
    weight : float
        The regularisation strength, at least 0.

    See Also
    --------
    MCP : Another penalty between `L0` and `L1`.

    References
    ----------
    Z. Xu, X. Chang, F. Xu and H. Zhang, "L1/2 regularization: a thresholding representation theory
    and a fast solver", IEEE Transactions on Neural Networks and Learning Systems 23(7), 2012.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> palmrun.LHalf(1.0).prox(np.array([1.4, -4.25]), step=1.0).round(6).tolist()
    [0.0, -4.0]
    """

    weight: float
    convex: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_weight(self.weight)

    def value(self, x: Array) -> float:
        """Return weight·Σ√|xᵢ|.

        Parameters
        ----------
        x : ndarray
            A block.

        Returns
        -------
        float
            The penalty's value.
        """
        return self.weight * float(np.sqrt(np.abs(x)).sum(dtype=np.float64))

    def prox(self, v: Array, step: float) -> Array:
        """Apply the half threshold, which is zero for |v| ≤ t = 1.5·(weight·step)^(2/3).

        Above t, it is (2v/3)·(1 + cos(2π/3 − 2φ/3)), where φ = arccos(√((t/|v|)³/2)).

        Parameters
        ----------
        v : ndarray
            The point at which the proximal map is evaluated. It is not modified.
        step : float
            The step size.

        Returns
        -------
        ndarray
            A minimiser of f(x) + ‖x − v‖² / (2·step).
        """
        threshold = 1.5 * float(self.weight * step) ** (2 / 3)
        is_kept = ~(np.abs(v) <= threshold)  # NaN is kept, so that a divergence is not hidden
        kept = v[is_kept]
        angles = np.arccos(np.sqrt((threshold / np.abs(kept)) ** 3 / 2))
        x = np.zeros(v.shape, angles.dtype)
        x[is_kept] = 2 / 3 * kept * (1 + np.cos(2 / 3 * (math.pi - angles)))
        return x
