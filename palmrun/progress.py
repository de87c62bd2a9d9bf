"""The callback through which long computations report their progress."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with (stage, done, total) as the work proceeds."""


def ignore_progress(stage: str, done: int, total: int) -> None:
    """Report nothing."""
