"""The keys of `problem=dictionary` and of its algorithms."""

from typing import Literal

from pydantic import Field

from palmrun.core.stop import Stop
from palmrun.problems.denoise.settings import Alg2, Alg3, Ksvd, Linearised, Palm, Pam
from palmrun.settings import Settings

STOP = Stop(max_iter=200)
INIT_RULES = ("ksvd", "random")


class Dictionary(Settings):
    """With no budget, weight or penalty named, each signal gets a budget."""

    atoms: int | None = Field(default=None, ge=1)
    sparsity: int | None = Field(default=None, ge=1)
    penalty: Literal["l0", "l1"] | None = None
    lam: float | None = Field(default=None, gt=0)

    constraint: Literal["sphere", "ball", "frobenius"] | None = None
    """None: the ball under L1, and otherwise the sphere."""

    mu: float = Field(default=0.0, ge=0)
    init: str = INIT_RULES[0]

    learn: bool = True
    """False keeps the start's D and only codes the signals."""


class ColdPalm(Palm):
    warmup: int = Field(default=0, ge=0)


class ColdAlg2(Alg2):
    warmup: int = Field(default=0, ge=0)


class Hybrid(Linearised, Pam):
    updates: list[Literal["linear", "proximal", "exact"]] = Field(
        default=["linear", "exact"], min_length=1, max_length=2
    )
    """On C and on D. The default is the slides' choice."""

    lipschitz: Literal["spectral", "frobenius", "backtracking"] = "spectral"


ALGORITHMS: dict[str, type[Settings]] = {
    "alg2": ColdAlg2,
    "alg3": Alg3,
    "palm": ColdPalm,
    "pam": Pam,
    "ksvd": Ksvd,
    "hybrid": Hybrid,
}
