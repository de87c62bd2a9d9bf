"""The base class of every problem's `problem.*` keys."""

from typing import Self

from palmrun.data.reading import Dataset
from palmrun.settings import Settings


class ProblemKeys(Settings):
    """The types and ranges of one problem's keys. Their defaults are in `conf/problem/`."""

    init: str
    """The name of a rule for the start, or the path of an .npz file."""

    def for_dataset(self, dataset: Dataset) -> Self:
        """Return the keys, with any default that depends on the `dataset.*` keys filled in."""
        return self

    def continuation(self) -> list[str] | None:
        """Return the overrides that continuing from a saved result needs besides `problem.init`.

        None means that a run with these keys cannot be continued.
        """
        return []
