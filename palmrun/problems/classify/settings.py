"""The keys of `problem=classify`."""

from typing import Literal

from pydantic import Field

from palmrun.settings import Settings

ATOMS_PER_CLASS, SPARSITY = 15, 30


class Classify(Settings):
    case: Literal["b", "c", "d"] | None
    atoms: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    alpha: float = Field(gt=0, le=1e12)
    beta: float = Field(gt=0, le=1e12)
    mu: float = Field(ge=0, le=1e12)
    tau: float = Field(gt=0, le=1e12)
    lam: float = Field(ge=0, le=1e12)
    projection: int | None = Field(ge=1)
    standardise: bool
    normalise: bool
    train: int | None = Field(ge=1)
    holdout: float | None = Field(ge=0, lt=1)
    validation: float = Field(ge=0, lt=1)
    trials: int | None = Field(ge=1)
    init: str
    learn: bool
