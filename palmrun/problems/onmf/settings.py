"""The keys of `problem=onmf`."""

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class OrthogonalNmfKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/onmf.yaml`."""

    rank: int | None = Field(ge=1)
    lam: float | None = Field(gt=0)
