"""Resolution of the paths that users give."""

import contextvars
import os
from pathlib import Path

origin = contextvars.ContextVar[Path | None]("origin", default=None)
"""The command's original working directory, in case Hydra changes it for the job."""


def user_path(name: str) -> Path:
    """Return a path relative to `origin`, with ~ expanded, which shells do not do after "key=".

    A name such as ~draft.csv is not expanded.
    """
    path = Path(os.path.expanduser(name))  # noqa: PTH111  (pathlib raises for that name)
    base = origin.get()
    if base and base != Path.cwd():
        return base / path
    return path
