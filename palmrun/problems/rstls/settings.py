"""The keys of `problem=rstls` and of its algorithms."""

from typing import Annotated, Literal

from pydantic import Field

from palmrun.core.stop import Stop
from palmrun.problems.algorithms import Palm
from palmrun.settings import Settings

# The paper's runs stay above this tolerance, so they take all their iterations.
STOP = Stop(max_iter=25_000, tol=1e-10)
INIT_RULES = ("observed",)
PAPER_SIGMA_W, PAPER_LAM, PAPER_SIZE, PAPER_WIDTH = 1e-4, 0.02, 5, 2.0


class Rstls(Settings):
    """The defaults of some fields depend on the data: see `for_paper` and its like."""

    psf: str = "gaussian"
    """Either "gaussian" or a file that holds the kernel."""

    psf_size: int | None = Field(default=None, ge=1)
    psf_width: float | None = Field(default=None, gt=0, le=1e6)

    lam: Annotated[float, Field(gt=0)] | Literal["auto"] | None = None

    sigma: float | None = Field(default=None, gt=0)
    """The noise level in the data's own units. On the 0..1 scale it is the paper's σ_w."""

    sigma_e: float = Field(default=1e-3, gt=0)
    """The relative error of the kernel's values."""

    refine: bool | None = None
    hold_sum: bool | None = None
    prior: Literal["identity", "gradient"] | None = None
    boundary: Literal["periodic", "open"] | None = None

    bins: int = Field(default=16, ge=1)
    """The most structure matrices that are made from a kernel's or a matrix's values."""

    form: Literal["auto", "operator", "fourier", "reduced"] = "auto"
    trials: int | None = Field(default=None, ge=1)

    horizon: int | None = Field(default=None, ge=1)
    """The iterations of the run that gives a trial's z_con. None: twice stop.max_iter."""

    init: str = INIT_RULES[0]
    """Either "observed", for z = b and u = 0, or an .npz file that holds z and u."""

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


class NamAg(Settings):
    s: int = Field(default=200, ge=1, le=10**15)
    r: int = Field(default=10, ge=1, le=10**15)
    solver: Literal["ag", "vag", "gradient"] = "ag"


class Pam(Settings):
    weight: float = Field(default=1e-3, gt=0, le=1e6)


ALGORITHMS: dict[str, type[Settings]] = {
    "nam_ag": NamAg,
    "spa": Settings,
    "palm": Palm,
    "pam": Pam,
}
