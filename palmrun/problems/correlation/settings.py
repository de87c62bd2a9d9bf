"""The keys of `problem=correlation`."""

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class CorrelationKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/correlation.yaml`."""

    rank: int | None = Field(ge=1)
    rho: float | None = Field(gt=0, le=1e12)
