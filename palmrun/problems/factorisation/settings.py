"""The keys of `nmf`, `sparse_nmf` and `ntf`."""

from typing import Annotated, Literal

from pydantic import Field

from palmrun.tasks.keys import ProblemKeys

INIT_RULES = ("random", "nndsvd")
DEFAULT_RANK = 10
DEFAULT_DENSITY_X = 0.25


class FactorisationKeys(ProblemKeys):
    """The keys that all three problems share."""

    rank: Annotated[int, Field(ge=1)] | Literal["auto"] | None
    loss: Literal["frobenius", "kl", "is"]
    normalise: Literal["rows", "columns"] | None
    starts: int = Field(ge=1)
    holdout: float = Field(ge=0, lt=1)
    basis: str | None

    def continuation(self) -> list[str] | None:
        return ["problem.rank=null"] if self.rank == "auto" else []


class NtfKeys(FactorisationKeys):
    """The keys of `ntf`."""

    sample_axis: int | None = Field(ge=1)


class SparseNmfKeys(FactorisationKeys):
    """The keys of `sparse_nmf`."""

    density_x: float | None = Field(gt=0, le=1)
    density_y: float | None = Field(gt=0, le=1)
    alpha: int | None = Field(ge=1)
    beta: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    sparsity_x: int | None = Field(ge=1)
    penalty: Literal["l0", "l1"]
    lam: float = Field(ge=0)
    lam_x: float | None = Field(ge=0)
    lam_y: float | None = Field(ge=0)
