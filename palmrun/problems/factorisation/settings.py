"""The keys of `nmf`, `sparse_nmf` and `ntf`."""

from typing import Literal

from pydantic import Field

from palmrun.settings import Settings

INIT_RULES = ("random", "nndsvd")
DEFAULT_RANK = 10
DEFAULT_DENSITY_X = 0.25


class Keys(Settings):
    rank: int | None = Field(ge=1)
    init: str
    holdout: float = Field(ge=0, lt=1)


class SparseKeys(Keys):
    density_x: float | None = Field(gt=0, le=1)
    density_y: float | None = Field(gt=0, le=1)
    alpha: int | None = Field(ge=1)
    beta: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    sparsity_x: int | None = Field(ge=1)
    penalty: Literal["l0", "l1"]
    lam: float = Field(ge=0)
    lam_x: float | None = Field(ge=0)
    lam_y: float | None = Field(ge=0)
