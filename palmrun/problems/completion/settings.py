"""The keys of `problem=completion`."""

from typing import Annotated, Literal

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class CompletionKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/completion.yaml`."""

    rank: int | None = Field(ge=1)
    lam: Annotated[float, Field(gt=0)] | Literal["auto"]
    holdout: float = Field(ge=0, lt=1)
    standardise: bool
