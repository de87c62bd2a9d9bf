"""The keys of `problem=recovery`."""

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class RecoveryKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/recovery.yaml`."""

    rank: int = Field(ge=1)
    lam: float | None = Field(gt=0)
