"""The keys of `problem=dictionary`."""

from typing import Literal

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys


class Dictionary(ProblemKeys):
    atoms: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    penalty: Literal["l0", "l1"] | None
    lam: float | None = Field(gt=0)
    constraint: Literal["sphere", "ball", "frobenius"] | None
    mu: float = Field(ge=0)
    learn: bool
