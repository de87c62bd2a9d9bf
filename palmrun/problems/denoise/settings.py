"""The keys of `problem=denoise`."""

from typing import Literal, Self

from pydantic import Field

from palmrun.data.reading import Dataset
from palmrun.tasks.keys import ProblemKeys

INIT_RULES = ("dct", "random", "patches")
PAPER_SAMPLES = 40_000


class Denoise(ProblemKeys):
    sigma: float | None = Field(ge=0)
    noise: Literal["auto", "white", "coloured", "poisson"] | None
    strength: float = Field(ge=0, le=100)
    grouping: bool | None
    alpha: bool | None
    patch: int = Field(ge=2)
    atoms: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    lam: float | None = Field(gt=0)
    bound: float | None = Field(gt=0)
    samples: int | None = Field(ge=1)
    gain: float | None = Field(gt=0)
    dtype: Literal["float32", "float64"]

    def for_dataset(self, dataset: Dataset) -> Self:
        return self.settled(simulated=bool(dataset.degrade))

    def settled(self, *, simulated: bool = False) -> Self:
        """Fill in the keys whose defaults depend on whether the noise is simulated."""
        grouping = not simulated if self.grouping is None else self.grouping
        chosen = {
            "noise": self.noise or ("white" if simulated or self.sigma is not None else "auto"),
            "grouping": grouping,
            "samples": self.samples or (None if grouping else PAPER_SAMPLES),
        }
        return self.model_copy(update=chosen)
