"""The keys of `problem=rstls`."""

from typing import Annotated, Literal

from pydantic import Field

from palmrun.settings import Settings

INIT_RULES = ("observed",)
PAPER_SIGMA_W, PAPER_LAM, PAPER_SIZE, PAPER_WIDTH = 1e-4, 0.02, 5, 2.0


class Rstls(Settings):
    psf: str
    psf_size: int | None = Field(ge=1)
    psf_width: float | None = Field(gt=0, le=1e6)
    lam: Annotated[float, Field(gt=0)] | Literal["auto"] | None = None
    sigma: float | None = Field(gt=0)
    sigma_e: float = Field(gt=0)
    refine: bool | None
    hold_sum: bool | None
    prior: Literal["identity", "gradient"] | None
    boundary: Literal["periodic", "open"] | None
    bins: int = Field(ge=1)
    form: Literal["auto", "operator", "fourier", "reduced"]
    trials: int | None = Field(ge=1)
    horizon: int | None = Field(ge=1)
    init: str

    def for_paper(self) -> "Rstls":
        """Fill in the defaults of a named image."""
        return self._filled(PAPER_LAM, True, self.lam == "auto", "identity", "periodic")

    def for_photo(self) -> "Rstls":
        """Fill in the defaults of a user's image."""
        return self._filled("auto", False, True, "gradient", "open")

    def for_system(self) -> "Rstls":
        """Fill in the defaults of a linear system."""
        return self._filled("auto", True, False, "identity", "periodic")

    def _filled(self, *values: object) -> "Rstls":
        defaults = zip(("lam", "refine", "hold_sum", "prior", "boundary"), values, strict=True)
        return self.model_copy(update={k: v for k, v in defaults if getattr(self, k) is None})
