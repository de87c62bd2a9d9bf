"""The keys of `problem=rstls`."""

from typing import Annotated, Literal

from pydantic import Field

from palmrun.errors import InputError
from palmrun.tasks.keys import ProblemKeys

INIT_RULES, ESTIMATE = ("observed",), "estimate"
PAPER_SIGMA_W, PAPER_LAM, PAPER_SIZE, PAPER_WIDTH = 1e-4, 0.02, 5, 2.0


class Rstls(ProblemKeys):
    psf: str
    psf_size: int | None = Field(ge=1)
    psf_width: float | None = Field(gt=0, le=1e6)
    lam: Annotated[float, Field(gt=0)] | Literal["auto"] | None = None
    sigma: float | None = Field(gt=0)
    sigma_e: float = Field(gt=0)
    refine: bool | None
    hold_sum: bool | None
    prior: Literal["identity", "gradient", "tv", "patches"] | None
    strength: float = Field(gt=0, le=1e3)
    boundary: Literal["periodic", "open"] | None
    bins: int = Field(ge=1)
    form: Literal["auto", "operator", "fourier", "reduced"]
    trials: int | None = Field(ge=1)
    horizon: int | None = Field(ge=1)

    def continuation(self) -> list[str] | None:
        return None if self.trials else []

    def for_paper(self) -> "Rstls":
        """Fill in the defaults of a named image."""
        lam = PAPER_LAM if self.is_quadratic else "auto"
        return self._filled(lam, self.is_quadratic, self.lam == "auto", "identity", "periodic")

    def for_photo(self, *, is_simulated: bool = False) -> "Rstls":
        """Fill in the defaults of a user's image. A λ or a form asks for the quadratic model."""
        is_quadratic = is_simulated or isinstance(self.lam, float) or self.form != "auto"
        return self._filled("auto", False, True, "gradient" if is_quadratic else "patches", "open")

    @property
    def is_quadratic(self) -> bool:
        return self.prior not in ("tv", "patches")

    def for_start(self) -> "Rstls":
        """Return the quadratic model whose answer starts another prior."""
        lam = "auto" if self.prior == "tv" else self.lam
        return self.model_copy(update={"prior": "gradient", "refine": False, "lam": lam})

    def for_system(self) -> "Rstls":
        """Fill in the defaults of a linear system."""
        if not self.is_quadratic or self.psf == ESTIMATE:
            raise InputError("This problem.prior or problem.psf is for pictures, not for a system.")
        return self._filled("auto", True, False, "identity", "periodic")

    def _filled(self, *values: object) -> "Rstls":
        defaults = zip(("lam", "refine", "hold_sum", "prior", "boundary"), values, strict=True)
        return self.model_copy(update={k: v for k, v in defaults if getattr(self, k) is None})
