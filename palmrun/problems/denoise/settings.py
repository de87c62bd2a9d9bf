"""The keys of `problem=denoise`."""

from typing import Literal, Self

from pydantic import Field

from palmrun.data.reading import Dataset
from palmrun.tasks.keys import ProblemKeys

INIT_RULES = ("dct", "random", "patches")
PAPER_SAMPLES = 40_000  # the number of training patches in Bao et al.


class Denoise(ProblemKeys):
    """Their types and ranges. conf/problem/denoise.yaml gives their meanings and defaults."""

    sigma: float | None = Field(ge=0)
    noise: Literal["auto", "white", "coloured", "poisson"] | None
    strength: float = Field(ge=0, le=100)
    grouping: bool | None
    alpha: bool | None
    mosaic: bool | None
    patch: int = Field(ge=2)
    atoms: int | None = Field(ge=1)
    sparsity: int | None = Field(ge=1)
    lam: float | None = Field(gt=0)
    bound: float | None = Field(gt=0)
    samples: int | None = Field(ge=1)
    gain: float | None = Field(gt=0)
    dtype: Literal["float32", "float64"]

    def for_dataset(self, dataset: Dataset) -> Self:
        return self.resolve_defaults(simulated=bool(dataset.degrade))

    def resolve_defaults(self, *, simulated: bool = False) -> Self:
        """Fill in the keys whose defaults depend on whether the noise is simulated."""
        grouping = not simulated if self.grouping is None else self.grouping
        noise = self.noise
        if noise is None:
            noise = "white" if simulated or self.sigma is not None else "auto"
        samples = self.samples
        if samples is None and not grouping:
            samples = PAPER_SAMPLES
        mosaic = False if simulated and self.mosaic is None else self.mosaic
        resolved = {"noise": noise, "grouping": grouping, "samples": samples, "mosaic": mosaic}
        return self.model_copy(update=resolved)
