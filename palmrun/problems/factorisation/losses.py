"""The losses: the β-divergences d(a | m) of the data a from the model m."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import special

from palmrun.core.arrays import Array


class Loss(Protocol):
    """A divergence, whose derivative in m is m^(β − 2)·(m − a). It is frozen and stateless."""

    @property
    def beta(self) -> int:
        """β: 2 for least squares, 1 for Kullback-Leibler and 0 for Itakura-Saito."""

    def value(self, a: Array, m: Array) -> Array:
        """Return d(a | m), elementwise."""


@dataclass(frozen=True)
class Frobenius:
    """d = ½(a − m)², the loss for Gaussian noise of constant variance."""

    beta = 2

    def value(self, a: Array, m: Array) -> Array:
        return (a - m) ** 2 / 2


@dataclass(frozen=True)
class KullbackLeibler:
    """d = a·log(a/m) − a + m, the loss for Poisson counts (Lee and Seung, 1999)."""

    beta = 1

    def value(self, a: Array, m: Array) -> Array:
        return special.kl_div(a, m)


@dataclass(frozen=True)
class ItakuraSaito:
    """d = a/m − log(a/m) − 1, the loss for a power spectrum (Févotte et al., 2009)."""

    beta = 0

    def value(self, a: Array, m: Array) -> Array:
        return a / m - np.log(a / m) - 1


LOSSES: dict[str, Loss] = {"frobenius": Frobenius(), "kl": KullbackLeibler(), "is": ItakuraSaito()}
