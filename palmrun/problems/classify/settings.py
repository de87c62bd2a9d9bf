"""The keys of `problem=classify`."""

from typing import Annotated, Literal

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys

ATOMS_PER_CLASS, SPARSITY = 15, 30
WEIGHTS = "alpha", "tau", "beta", "mu"

Weight = Annotated[float, Field(ge=0, le=1e12)]
Positive = Annotated[float, Field(gt=0, le=1e12)]
Candidates = Annotated[list[Positive], Field(min_length=1)]


class Classify(ProblemKeys):
    case: Literal["b", "c", "d"] | None
    atoms: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    alpha: Positive | Candidates
    beta: Positive | Candidates
    mu: Weight | Annotated[list[Weight], Field(min_length=1)]
    tau: Positive | Candidates
    lam: float = Field(ge=0, le=1e12)
    projection: int | None = Field(ge=1)
    standardise: bool
    normalise: bool
    train: int | None = Field(ge=1)
    holdout: float | None = Field(ge=0, lt=1)
    validation: float = Field(ge=0, lt=1)
    trials: int | None = Field(ge=1)
    learn: bool

    def continuation(self) -> list[str] | None:
        return None if self.trials else []
