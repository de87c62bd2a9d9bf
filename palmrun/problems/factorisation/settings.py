"""The keys of `nmf`, `sparse_nmf` and `ntf`, and of their algorithms."""

from typing import Literal

from pydantic import Field

from palmrun.core.stop import Stop
from palmrun.problems.algorithms import Apg, Ipalm, NamAg, Palm, Pam
from palmrun.settings import Settings

STOP = Stop()
INIT_RULES = ("random", "nndsvd")
DEFAULT_RANK = 10
DEFAULT_DENSITY_X = 0.25


class Nmf(Settings):
    rank: int | None = Field(default=None, ge=1)
    """None: the start's, else a named data set's own, else `DEFAULT_RANK` if the data has room."""

    init: str = INIT_RULES[0]
    """One of `INIT_RULES`, or an .npz file that holds the factors."""

    holdout: float = Field(default=0.0, ge=0, lt=1)


class SparseNmf(Nmf):
    """With no budget and no weight, X gets `DEFAULT_DENSITY_X`."""

    density_x: float | None = Field(default=None, gt=0, le=1)
    density_y: float | None = Field(default=None, gt=0, le=1)

    alpha: int | None = Field(default=None, ge=1)
    """The budget of X as a count; `beta` is that of Y."""

    beta: int | None = Field(default=None, ge=1)

    sparsity: int | None = Field(default=None, ge=1)
    """The most nonzeros in a column of Y; `sparsity_x` is for a column of X."""

    sparsity_x: int | None = Field(default=None, ge=1)
    penalty: Literal["l0", "l1"] = "l0"

    lam: float = Field(default=0.0, ge=0)
    """The penalty's weight on both factors, unless `lam_x` or `lam_y` is given."""

    lam_x: float | None = Field(default=None, ge=0)
    lam_y: float | None = Field(default=None, ge=0)


class Hals(Settings):
    extrapolation: bool = True

    sweeps: int | None = Field(default=None, ge=1)
    """The most sweeps over a factor's columns in one visit. None: by their cost."""


class ConvexApg(Apg):
    gamma: float = Field(default=1.0, ge=1, le=1e6)


class ConvexNamAg(NamAg):
    gamma: float = Field(default=1.0, ge=1, le=1e6)


class SparsePam(Pam):
    inner: int = Field(default=10, ge=1)


class Adm(Settings):
    weight: float = Field(default=0.1, gt=0, le=1e6)
    """The augmented Lagrangian's weight, relative to the data's scale."""


_COMMON: dict[str, type[Settings]] = {
    "hals": Hals,
    "palm": Palm,
    "ipalm": Ipalm,
    "apg": ConvexApg,
    "pam": Pam,
    "nam_ag": ConvexNamAg,
}

MODELS: dict[str, tuple[type[Nmf], dict[str, type[Settings]]]] = {
    "nmf": (Nmf, {**_COMMON, "bpp": Settings, "adm": Adm, "als": Settings, "mu": Settings}),
    "sparse_nmf": (SparseNmf, {"ipalm": Ipalm, "palm": Palm, "apg": Apg, "pam": SparsePam}),
    "ntf": (Nmf, {**_COMMON, "bpp": Settings, "active_set": Settings}),
}
"""Each problem's keys and algorithms. The default algorithm comes first."""
