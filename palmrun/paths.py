"""Paths as users type them."""

import os
from pathlib import Path


def user_path(name: str) -> Path:
    """Expand ~, which shells leave alone after "key=". A name such as ~draft.csv stays as it is."""
    return Path(os.path.expanduser(name))  # noqa: PTH111  (pathlib raises for that name)
