"""Stopping criteria and statuses. NumPy is not imported, so the command line starts quickly."""

import math
from dataclasses import dataclass, fields
from enum import StrEnum

from palmrun import defaults
from palmrun.errors import InputError

_DEFAULTS = defaults.read("config")["stop"]


class Status(StrEnum):
    """The reason why a run ended. Each member equals its name in lower case.

    Attributes
    ----------
    CONVERGED : str
        The stationarity residual reached `Stop.tol`, or a method without a residual finished.
    MAX_ITER : str
        The iteration limit was reached.
    MAX_SECONDS : str
        The time limit was reached.
    MAX_GRADIENTS : str
        The limit on gradient evaluations was reached.
    TARGET : str
        The objective reached `Stop.target`.
    ENDED : str
        The method finished at a point whose residual is above `Stop.tol`.
    INTERRUPTED : str
        Ctrl-C or another signal stopped the run.
    DIVERGED : str
        The objective or the step was not finite.
    FAILED : str
        The job raised an error or has no reliable result. `solve` never returns this.
    SKIPPED : str
        A sweep's algorithm does not apply to its problem. `solve` never returns this.

    Examples
    --------
    >>> import palmrun
    >>> palmrun.Status.CONVERGED == "converged"
    True
    """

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
    """The stopping criteria of a run. It ends as soon as any of them is met.

    Parameters
    ----------
    max_iter : int, default=1000
        The maximum number of iterations.
    tol : float, default=1e-6
        Stop once the stationarity residual is at most this. 0 disables the test.
    max_seconds : float or None, default=None
        The limit on solver time, which is checked after each iteration.
    target : float or None, default=None
        Stop once the objective is at most this.
    max_gradients : int or None, default=None
        Stop after the iteration in which the method has evaluated this many block gradients.
    record_stationarity : bool, default=False
        Whether to record the residual in the trace at every iteration. This is not timed.
    min_gradients : int or None, default=None
        A method that evaluates gradients continues beyond `max_seconds` until it has evaluated
        this many, so that one run can be compared under both budgets.

    Examples
    --------
    >>> import palmrun
    >>> palmrun.Stop(max_iter=500, target=0.25)
    Stop(max_iter=500, tol=1e-06, max_seconds=None, target=0.25)
    """

    max_iter: int = _DEFAULTS["max_iter"]
    tol: float = _DEFAULTS["tol"]
    max_seconds: float | None = None
    target: float | None = None
    max_gradients: int | None = None
    record_stationarity: bool = False
    min_gradients: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_iter", "tol", "max_seconds", "max_gradients", "min_gradients"):
            value = getattr(self, name)
            if value is not None and not 0 <= value < math.inf:
                raise InputError(f"stop.{name} must be finite and at least 0, not {value}")
        if self.target is not None and not math.isfinite(self.target):
            raise InputError(f"stop.target must be finite, not {self.target}")
        if self.min_gradients is not None and self.max_seconds is None:
            raise InputError("stop.min_gradients extends stop.max_seconds, so give that too")

    def __repr__(self) -> str:
        """Show the three main criteria, and the others only if they are set."""
        shown = []
        for position, field in enumerate(fields(self)):
            value = getattr(self, field.name)
            if position < 3 or value is not field.default:
                shown.append(f"{field.name}={value!r}")
        return f"Stop({', '.join(shown)})"
