"""The keys of `problem=rstls`, and their defaults for each kind of data."""

from typing import Annotated, Literal, Self

from pydantic import Field

from palmrun.errors import InputError
from palmrun.tasks.keys import ProblemKeys

INIT_RULES = ("observed",)
ESTIMATE = "estimate"  # the value of `problem.psf` that asks for blind deconvolution

# The experiment of Gur et al., section 5.
PAPER_SIGMA_W = 1e-4
PAPER_LAM = 0.02
PAPER_PSF_SIZE = 5
PAPER_PSF_WIDTH = 2.0


class RstlsKeys(ProblemKeys):
    psf: str
    psf_size: int | None = Field(ge=1)
    psf_plane: int | None = Field(ge=0)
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

    @property
    def is_quadratic(self) -> bool:
        return self.prior not in ("tv", "patches")

    def for_paper(self) -> Self:
        """Fill in the defaults for a named image."""
        return self._fill_defaults(
            lam=PAPER_LAM if self.is_quadratic else "auto",
            refine=self.is_quadratic,
            hold_sum=self.lam == "auto",
            prior="identity",
            boundary="periodic",
        )

    def for_photo(self, *, is_simulated: bool = False) -> Self:
        """Fill in the defaults for a user's image. A λ or a form selects the quadratic model."""
        is_quadratic = is_simulated or isinstance(self.lam, float) or self.form != "auto"
        prior = "gradient" if is_quadratic else "patches"
        return self._fill_defaults(
            lam="auto", refine=False, hold_sum=True, prior=prior, boundary="open"
        )

    def for_system(self) -> Self:
        """Fill in the defaults for a linear system."""
        if not self.is_quadratic or self.psf == ESTIMATE:
            raise InputError(
                "This problem.prior or problem.psf applies to images, not to a linear system."
            )
        return self._fill_defaults(
            lam="auto", refine=True, hold_sum=False, prior="identity", boundary="periodic"
        )

    def for_quadratic_start(self) -> Self:
        """Return the keys of the quadratic model whose solution initialises another prior."""
        lam = "auto" if self.prior == "tv" else self.lam
        return self.model_copy(update={"prior": "gradient", "refine": False, "lam": lam})

    def for_fixed_psf(self, lam: float) -> Self:
        """Return the keys of the baseline with which a refined run is compared."""
        return self.model_copy(update={"refine": False, "hold_sum": True, "lam": lam})

    def _fill_defaults(self, **defaults: object) -> Self:
        unset = {key: value for key, value in defaults.items() if getattr(self, key) is None}
        return self.model_copy(update=unset)
