"""When a run ends. This module imports no NumPy, so the command line can read it quickly."""

import math
from dataclasses import dataclass, fields
from enum import StrEnum

from palmrun import defaults
from palmrun.errors import InputError

_USUAL = defaults.read("config")["stop"]


class Status(StrEnum):
    """Why a run ended. `solve` never returns the last two, which belong to a job."""

    CONVERGED = "converged"
    MAX_ITER = "max_iter"
    MAX_SECONDS = "max_seconds"
    MAX_GRADIENTS = "max_gradients"
    TARGET = "target"
    ENDED = "ended"
    INTERRUPTED = "interrupted"
    DIVERGED = "diverged"
    FAILED = "failed"
    SKIPPED = "skipped"


@dataclass(frozen=True)
class Stop:
    """The budgets of a run.

    Parameters
    ----------
    max_iter : int, default=1000
        The most iterations.
    tol : float, default=1e-6
        Stop once the stationarity residual is at most this; 0 turns the test off.
    max_seconds : float, optional
        A limit on solver time, checked after each iteration.
    target : float, optional
        Stop once the objective is at most this.
    max_gradients : int, optional
        Stop after the iteration in which the method has evaluated this many block gradients.
    record_stationarity : bool, default=False
        Whether the trace holds the residual at every iteration. It is measured off the clock.

    Examples
    --------
    >>> Stop(max_iter=500, target=0.25)
    Stop(max_iter=500, tol=1e-06, max_seconds=None, target=0.25)
    """

    max_iter: int = _USUAL["max_iter"]
    tol: float = _USUAL["tol"]
    max_seconds: float | None = None
    target: float | None = None
    max_gradients: int | None = None
    record_stationarity: bool = False

    def __post_init__(self) -> None:
        for name in ("max_iter", "tol", "max_seconds", "max_gradients"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"stop.{name} must be finite and at least 0, not {value}")
        if self.target is not None and not math.isfinite(self.target):
            raise InputError(f"stop.target must be finite, not {self.target}")

    def __repr__(self) -> str:
        """Show the three usual budgets, and the others only if they are set."""
        usual, others = fields(self)[:3], fields(self)[3:]
        shown = [*usual, *(each for each in others if getattr(self, each.name) is not each.default)]
        return f"Stop({', '.join(f'{each.name}={getattr(self, each.name)!r}' for each in shown)})"
