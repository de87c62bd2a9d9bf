"""When a run ends. This module imports no NumPy, so the command line can read it quickly."""

import math
from dataclasses import dataclass
from enum import StrEnum

from palmrun import defaults
from palmrun.errors import InputError

_USUAL = defaults.read("config")["stop"]


class Status(StrEnum):
    """Why a run ended. `solve` never returns the last two, which belong to a job."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_SECONDS = "max_seconds"
    INTERRUPTED = "interrupted"
    DIVERGED = "diverged"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Stop:
    """The budgets of a run.

    Parameters
    ----------
    max_iter : int
        The most iterations.
    tol : float
        Stop once the stationarity residual is at most this; 0 turns the test off.
    max_seconds : float, optional
        A limit on solver time, looked at after each iteration.
    """

    max_iter: int = _USUAL["max_iter"]
    tol: float = _USUAL["tol"]
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"stop.{name} must be finite and at least 0, not {value}")
