"""The keys of `problem=feasibility`."""

from typing import Literal

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys

SetName = Literal["affine", "box", "ball", "sphere", "sparse", "rank", "psd"]


class FeasibilityKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/feasibility.yaml`."""

    first: SetName
    second: SetName
    radius: float = Field(gt=0, le=1e60)
    lower: float
    upper: float
    sparsity: int = Field(ge=1)
    rank: int = Field(ge=1)
