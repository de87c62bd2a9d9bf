"""What a problem's runner starts from, and what it hands back to be saved."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from palmrun.core.arrays import Array
from palmrun.core.driver import Result


@dataclass(frozen=True)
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

    metrics: Mapping[str, Any]

    answers: Mapping[str, bytes]
    """The answer as users want it, by file name."""

    figures: Mapping[str, Callable[[], Figure]]
    """Drawn after the solution is safe on disk."""

    headline: str
    """The key figures, in one line."""
