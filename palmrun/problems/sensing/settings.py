"""The keys of `problem=sensing`."""

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class SensingKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/sensing.yaml`."""

    sparsity: int = Field(ge=1)
    epsilon: float | None = Field(gt=0, le=1e60)
    trials: int | None = Field(ge=1)

    def continuation(self) -> list[str] | None:
        return None if self.trials else []
