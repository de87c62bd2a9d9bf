"""What a problem's job hands back to be saved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.core.driver import Result


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """A finished computation."""

    run: Result

    seconds: float
    """Solver time, which may cover more than `run`."""

    subject: str
    """The data in a few words, for the terminal."""

    input_sha256: str | None
    """None for generated data."""

    arrays: Mapping[str, Array]
    """The content of solution.npz."""

    metrics: Mapping[str, Any] = field(default_factory=dict)

    answers: Mapping[str, bytes] = field(default_factory=dict)
    """The answer as users want it, by file name."""

    figures: Mapping[str, Callable[[], Figure]] = field(default_factory=dict)
    """Drawn after the solution is safe on disk."""

    headline: str = ""
    """The key figures, in one line."""
