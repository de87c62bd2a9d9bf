"""What the steps of a task return."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, TypeAlias, TypeVar

from palmrun.core.arrays import Array
from palmrun.core.driver import Result
from palmrun.core.stop import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Data = TypeVar("Data")
Instance = TypeVar("Instance")

Figures: TypeAlias = dict[str, Callable[[], "Figure"]]
"""A function that draws each figure, by the name of its file without the extension."""


@dataclass(frozen=True)
class Loaded(Generic[Data]):
    """What `Task.load` returns."""

    data: Data
    """The validated data, in whatever form the problem chooses."""

    description: str
    """The data in a few words, such as "30x20 float64"."""

    sha256: str | None = None
    """The hash of the file that was read, if any."""

    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Solution:
    """The result of a problem's function, such as `complete` or `recover_sparse`.

    Attributes
    ----------
    run : Result
        The iterations, with their trace, their status and any warnings.
    arrays : dict of arrays
        The solution, named as in `solution.npz`. It can be given as another run's `init`.
    metrics : dict
        The scores, named as in `result.json`.
    headline : str
        The main results in one line.
    seconds : float
        The time taken to compute the start and to iterate.
    settings : dict
        The problem's keys, with the values that were used.
    details : tuple of str
        Lines that follow the headline.

    Examples
    --------
    >>> import numpy as np
    >>> import palmrun
    >>> solution = palmrun.nearest_correlation(np.array([[1.0, 0.5], [0.5, 1.0]]), rank=2)
    >>> sorted(solution.arrays)
    ['X', 'Y', 'correlation']
    >>> solution.arrays["correlation"].round(2).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """

    run: Result
    arrays: dict[str, Array]
    metrics: dict[str, Any]
    headline: str = ""
    seconds: float = 0.0
    settings: dict[str, Any] = field(default_factory=dict)
    details: tuple[str, ...] = ()


@dataclass(frozen=True)
class Solved(Generic[Instance]):
    """What `Task.solve` returns."""

    solution: Solution
    """Its `settings` need only hold the keys whose values were derived from the data."""

    instance: Instance
    """Whatever else `Task.present` needs, such as the data and its labels."""


@dataclass(frozen=True)
class Presentation:
    """What `Task.present` returns: the files, figures and messages for the user."""

    files: Mapping[str, bytes | Iterable[bytes]] = field(default_factory=dict)
    """The answer in the formats that users open, by file name. A large file comes in pieces."""

    figures: Callable[[], Figures] = dict
    """Called only if figures are wanted. Import Matplotlib inside it, since that is slow."""

    summary: str = ""
    """What was done. It replaces "Converged after …" where convergence is not the point."""

    main_files: Sequence[str] = ()
    """The files that the final message names as the answer. By default, all of `files`."""

    main_figure: str = ""
    """The figure that the final message says to open. By default, the first."""

    check: str = ""
    """How to judge the answer, where no metric does."""

    shows_failure: bool = False
    """Whether the figures are also drawn if the run has failed, to show the user why."""


def add_warnings(run: Result, before: Iterable[str] = (), after: Iterable[str] = ()) -> Result:
    """Return the run with more warnings before and after its own."""
    return dataclasses.replace(run, warnings=(*before, *run.warnings, *after))


def mark_failed(run: Result, reason: str) -> Result:
    """Return the run with the status "failed". The reason is its error and its last warning."""
    run = add_warnings(run, after=[reason])
    return dataclasses.replace(run, status=Status.FAILED, error=reason)
