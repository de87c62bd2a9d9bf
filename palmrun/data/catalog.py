"""Where each named data set's file is. Nothing here touches the network."""

import importlib.resources
import os
import sys
from pathlib import Path

from palmrun.errors import InputError
from palmrun.settings import unknown

BUNDLED_IMAGES = ("astronaut", "brick", "camera", "coins")
"""Shipped inside scikit-image."""

PAPER_IMAGES = {
    "boat": "images/boat512.png",
    "cameraman": "images/cameraman256.png",
    "fingerprint": "images/fingerprint512.png",
    "hill": "images/hill512.png",
    "lena": "images/lena512.png",
    "man": "images/man512.png",
    "peppers": "images/peppers512.png",
}


def data_folder() -> Path:
    """Return $PALMRUN_DATA, or else palmrun's folder in the user's cache."""
    if chosen := os.environ.get("PALMRUN_DATA"):
        return Path(chosen).expanduser()
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "palmrun"


def image_path(name: str) -> Path:
    """Return the file of a named image."""
    if name in BUNDLED_IMAGES:
        return Path(str(importlib.resources.files("skimage") / "data" / f"{name}.png"))
    if name not in PAPER_IMAGES:
        raise unknown("image", name, [*BUNDLED_IMAGES, *PAPER_IMAGES])
    path = data_folder() / PAPER_IMAGES[name]
    if not path.is_file():
        raise InputError(
            f"dataset={name} needs the file '{path}'. Set PALMRUN_DATA to the folder that holds "
            f"{PAPER_IMAGES[name]} (docs/data.md says where it comes from), or use a built-in "
            f"image: {', '.join(BUNDLED_IMAGES)}."
        )
    return path
