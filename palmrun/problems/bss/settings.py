"""The keys of `problem=bss`."""

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class SeparationKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/bss.yaml`."""

    rank: int | None = Field(ge=1)
    lam: float | None = Field(gt=0)
    basis: str
    centre: bool
