"""The keys of `problem=dictionary`."""

from typing import Literal

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class DictionaryKeys(ProblemKeys):
    """Types and ranges. The meanings and defaults are in `conf/problem/dictionary.yaml`."""

    atoms: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    penalty: Literal["l0", "l1"] | None
    lam: float | None = Field(gt=0)
    constraint: Literal["sphere", "ball", "frobenius"] | None
    mu: float = Field(ge=0)
    learn: bool
