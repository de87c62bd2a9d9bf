"""The keys of these problems."""

from typing import Annotated, Literal

from pydantic import Field

from palmrun.problems.algorithms import Pam
from palmrun.settings import Settings

SetName = Literal["affine", "box", "ball", "sphere", "sparse", "rank", "psd"]


class Completion(Settings):
    rank: int | None = Field(default=None, ge=1)

    lam: Annotated[float, Field(gt=0)] | Literal["auto"] = "auto"
    """The slides' α and β. Unequal ones only rescale the factors."""

    holdout: float = Field(default=0.0, ge=0, lt=1)
    standardise: bool = False
    init: str = "svd"


class Bss(Settings):
    rank: int | None = Field(default=None, ge=1)
    """The number of sources. None: one for each mixture."""

    lam: float | None = Field(default=None, gt=0)

    basis: str = "identity"
    """B: "identity", "dct", or a file with one atom per row."""

    centre: bool = False
    init: str = "clusters"


class Feasibility(Settings):
    first: SetName = "affine"
    second: SetName = "sphere"
    radius: float = Field(default=1.0, gt=0, le=1e60)
    lower: float = 0.0
    upper: float = 1.0
    sparsity: int = Field(default=3, ge=1)
    rank: int = Field(default=2, ge=1)
    init: str = "given"


class Powell(Settings):
    epsilon: float = Field(default=0.5, ge=0, le=1e6)

    bound: float | None = Field(default=2.0, gt=0, le=1e60)
    """The box |xᵢ| ≤ bound. Without one, the function is unbounded below."""

    init: str = "slides"


class Correlation(Settings):
    rank: int | None = Field(default=None, ge=1)

    rho: float | None = Field(default=None, gt=0, le=1e12)
    """None: from the start's misfit."""

    init: str = "pca"


class Sensing(Settings):
    sparsity: int = Field(default=25, ge=1)
    """The nonzeros of a generated signal."""

    epsilon: float | None = Field(default=None, gt=0, le=1e60)
    """None: 0.1 for generated signals, and for a file a tenth of a typical nonzero."""

    trials: int | None = Field(default=None, ge=1)
    init: str = "l1"


class UnitPam(Pam):
    weight: float = Field(default=1.0, gt=0, le=1e6)
