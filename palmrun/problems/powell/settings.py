"""The keys of `problem=powell`."""

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class PowellKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/powell.yaml`."""

    epsilon: float = Field(ge=0, le=1e6)
    bound: float | None = Field(gt=0, le=1e60)
