"""The callback through which long computations report their progress."""

import contextvars
from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Called with (stage, done, total) as the work proceeds."""


def ignore_progress(stage: str, done: int, total: int) -> None:
    """Report nothing."""


current = contextvars.ContextVar[Progress]("progress", default=ignore_progress)
"""The job's callback, for long work that is not a stage of solving, such as reading large data."""
