"""The keys of `problem=rpca`."""

from typing import Literal

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class RobustPcaKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/rpca.yaml`."""

    rank: int | None = Field(ge=1)
    penalty: Literal["l1", "mcp", "lhalf", "l0"]
    lam: float | None = Field(gt=0)
    ridge: float | None = Field(gt=0)
