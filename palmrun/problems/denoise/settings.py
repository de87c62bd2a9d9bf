"""The keys of `problem=denoise` and of its algorithms, with the paper's values as defaults."""

from typing import Literal

from pydantic import Field

from palmrun.core.stop import Stop
from palmrun.settings import Settings

STOP = Stop(max_iter=30)
INIT_RULES = ("dct", "random")


class Denoise(Settings):
    """In the notes on fields, n is the number of values in a patch."""

    sigma: float | None = Field(default=None, ge=0)
    """The noise level in the image's own units. None: estimate it."""

    patch: int = Field(default=8, ge=2)

    atoms: int | None = Field(default=None, ge=1)
    """None: 4n."""

    sparsity: int | None = Field(default=None, ge=1)
    """The most atoms that OMP gives a patch. None: as many as it needs."""

    lam: float | None = Field(default=None, gt=0)
    """None: 15σ²."""

    bound: float | None = Field(default=None, gt=0)
    """M in ‖C‖∞ ≤ M. None: no bound."""

    samples: int = Field(default=40_000, ge=1)
    """The number of training patches."""

    gain: float | None = Field(default=None, gt=0)
    """OMP stops at a residual norm of gain·σ√n. None: for 8×8 grey, 1.1, or 1.15 with K-SVD."""

    init: str = INIT_RULES[0]
    """One of `INIT_RULES`, or an .npz file that holds D."""

    dtype: Literal["float32", "float64"] = "float32"


class Linearised(Settings):
    gamma: float = Field(default=1.001, gt=1, le=1e6)
    """The paper's ρ: the margin on a Lipschitz constant."""


class Pam(Settings):
    weight: float = Field(default=1e-3, gt=0, le=1e6)
    """The weight of the proximal term."""


class Palm(Linearised):
    lipschitz: Literal["spectral", "frobenius", "backtracking"] = "spectral"

    warmup: int = Field(default=1, ge=0)
    """The number of first iterations that take a unit step on C."""

    slack: float | None = Field(default=0.05, ge=0)
    """How far, as a share, unit steps may lift the objective off its low. None: to its start."""


class Alg2(Palm, Pam):
    warmup: int = Field(default=15, ge=0)


class Alg3(Linearised, Pam):
    pass


class Ksvd(Settings):
    update: Literal["approximate", "svd"] = "approximate"


ALGORITHMS: dict[str, type[Settings]] = {
    "alg2": Alg2,
    "alg3": Alg3,
    "palm": Palm,
    "pam": Pam,
    "ksvd": Ksvd,
    "dct": Settings,
}
