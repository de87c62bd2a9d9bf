"""How long work reports its progress."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""Told (stage, done, total) as work goes on."""


def silent(stage: str, done: int, total: int) -> None:
    """Report nothing."""
