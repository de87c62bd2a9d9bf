"""Paths as users type them."""

import contextvars
import os
from pathlib import Path

origin = contextvars.ContextVar[Path | None]("origin", default=None)
"""The folder in which the command was given, if Hydra may have moved the job to another."""


def user_path(name: str) -> Path:
    """Expand ~, which shells leave alone after "key=". A name such as ~draft.csv stays as it is."""
    path = Path(os.path.expanduser(name))  # noqa: PTH111  (pathlib raises for that name)
    return base / path if (base := origin.get()) and base != Path.cwd() else path
