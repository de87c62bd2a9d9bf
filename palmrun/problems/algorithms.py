"""The keys of the algorithms that the engine can run on any problem."""

from typing import Literal

from pydantic import Field

from palmrun.settings import Settings


class Palm(Settings):
    gamma: float = Field(default=1.1, ge=1, le=1e6)
    lipschitz: Literal["spectral", "frobenius", "backtracking"] = "spectral"


class Ipalm(Palm):
    inertia: float | None = Field(default=None, ge=0, lt=1)
    """None: k/(k + 3)."""


class Apg(Palm):
    extrapolation: bool = True


class NamAg(Palm):
    s: int = Field(default=10, ge=1)
    r: int = Field(default=10, ge=1)

    inner: int = Field(default=50, ge=1)
    """Where the schedule is cut: uncut, it would double every r iterations."""


class Pam(Settings):
    weight: float = Field(default=0.01, gt=0, le=1e6)
    """The proximal weight, in a unit that the problem sets."""


class Hybrid(NamAg, Pam):
    updates: list[Literal["linear", "proximal", "exact", "nested"]] = Field(
        default=["linear"], min_length=1
    )
    """One for each block, or one for all."""


GENERIC: dict[str, type[Settings]] = {
    "palm": Palm,
    "ipalm": Ipalm,
    "apg": Apg,
    "nam_ag": NamAg,
    "pam": Pam,
    "bcd": Settings,
    "hybrid": Hybrid,
}


def generic(*names: str) -> dict[str, type[Settings]]:
    """Return some of them, in this order."""
    return {name: GENERIC[name] for name in names}
