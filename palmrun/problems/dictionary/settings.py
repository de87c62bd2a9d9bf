"""The keys of `problem=dictionary`."""

from typing import Literal

from pydantic import Field

from palmrun.settings import Settings


class Dictionary(Settings):
    atoms: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    penalty: Literal["l0", "l1"] | None
    lam: float | None = Field(gt=0)
    constraint: Literal["sphere", "ball", "frobenius"] | None
    mu: float = Field(ge=0)
    init: str
    learn: bool
