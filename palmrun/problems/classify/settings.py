"""The keys of `problem=classify`."""

from typing import Annotated, Literal

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys

NonnegativeWeight = Annotated[float, Field(ge=0, le=1e12)]
PositiveWeight = Annotated[float, Field(gt=0, le=1e12)]
WeightCandidates = Annotated[list[PositiveWeight], Field(min_length=1)]


class ClassifyKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/classify.yaml`."""

    case: Literal["b", "c", "d"] | None
    atoms: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    alpha: PositiveWeight | WeightCandidates
    beta: PositiveWeight | WeightCandidates
    mu: NonnegativeWeight | Annotated[list[NonnegativeWeight], Field(min_length=1)]
    tau: PositiveWeight | WeightCandidates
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
