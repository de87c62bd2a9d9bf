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

PAPER_MATRICES = {
    "cbcl": "nmf/CBCL.mat",
    "classic": "text/classic.mat",
    "jasper": "hyperspectral/jasperRidge2_R198.mat",
    "swimmer": "nmf/swimmer.mat",
    "usgs13": "correlation/usgs13.mat",
    "yaleb": "faces/YaleB_32x32.mat",
    "yaleb_random": "faces/YaleB_random504.npz",
}


def data_folder() -> Path:
    """Return $PALMRUN_DATA, or else palmrun's folder in the user's cache."""
    if chosen := os.environ.get("PALMRUN_DATA"):
        return Path(chosen).expanduser()
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    return Path(os.environ.get("XDG_CACHE_HOME") or usual).expanduser() / "palmrun"


def bundled_path(file: str) -> Path:
    """Return a file that ships inside scikit-image."""
    return Path(str(importlib.resources.files("skimage") / "data" / file))


def paper_path(name: str) -> Path:
    """Return the file of one of the papers' data sets, or say how to supply it."""
    file = (PAPER_IMAGES | PAPER_MATRICES)[name]
    if not (path := data_folder() / file).is_file():
        raise InputError(
            f"dataset={name} needs the file '{path}'. Set PALMRUN_DATA to the folder that holds "
            f"{file} (docs/data.md says where it comes from), or use a built-in data set."
        )
    return path


def image_path(name: str) -> Path:
    """Return the file of a named image."""
    if name in BUNDLED_IMAGES:
        return bundled_path(f"{name}.png")
    if name not in PAPER_IMAGES:
        raise unknown("image", name, [*BUNDLED_IMAGES, *PAPER_IMAGES])
    return paper_path(name)
