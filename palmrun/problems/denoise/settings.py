"""The keys of `problem=denoise` and of its algorithms, with the paper's values as defaults."""

from typing import Literal, Self

from pydantic import Field

from palmrun.core.stop import Stop
from palmrun.settings import Settings

STOP = Stop(max_iter=30)
INIT_RULES = ("dct", "random")
PAPER_SAMPLES = 40_000


class Denoise(Settings):
    """In the notes on fields, n is the number of values in a patch."""

    sigma: float | None = Field(default=None, ge=0)
    """The noise level in the image's own units. None: estimate it."""

    noise: Literal["auto", "white", "coloured", "poisson"] | None = None
    """None: white if the noise is simulated or `sigma` is given, and otherwise auto."""

    strength: float = Field(default=1.0, ge=0, le=100)
    """The noise is taken to be this many times as large as was found or given."""

    grouping: bool | None = None
    """Whether groups of similar patches are refitted. None: unless the noise is simulated."""

    alpha: bool | None = None
    """Whether the last band is alpha. None: as the file says; in an array, the last of 2 or 4."""

    patch: int = Field(default=8, ge=2)

    atoms: int | None = Field(default=None, ge=1)
    """None: 4n."""

    sparsity: int | None = Field(default=None, ge=1)
    """The most atoms that OMP gives a patch. None: as many as it needs."""

    lam: float | None = Field(default=None, gt=0)
    """None: 15σ²."""

    bound: float | None = Field(default=None, gt=0)
    """M in ‖C‖∞ ≤ M. None: no bound."""

    samples: int | None = Field(default=None, ge=1)
    """The number of training patches. None: 40,000, or fewer for the pilot of the groups."""

    gain: float | None = Field(default=None, gt=0)
    """OMP stops at a residual norm of gain·σ√n. None: for 8×8 grey, 1.1, or 1.15 with K-SVD."""

    init: str = INIT_RULES[0]
    """One of `INIT_RULES`, or an .npz file that holds D."""

    dtype: Literal["float32", "float64"] = "float32"

    def settled(self, *, simulated: bool = False) -> Self:
        """Fill in the keys whose defaults depend on whether the noise is simulated."""
        grouping = not simulated if self.grouping is None else self.grouping
        chosen = {
            "noise": self.noise or ("white" if simulated or self.sigma is not None else "auto"),
            "grouping": grouping,
            "samples": self.samples or (None if grouping else PAPER_SAMPLES),
        }
        return self.model_copy(update=chosen)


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
