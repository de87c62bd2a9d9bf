"""The locations of the named data sets' files. This module never uses the network."""

import csv
import hashlib
import importlib.resources
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from palmrun.errors import InputError
from palmrun.paths import user_path
from palmrun.settings import unknown_name_error

BUNDLED_IMAGES = ("astronaut", "brick", "camera", "coins")
"""Shipped inside scikit-image."""


class Source(NamedTuple):
    """A file's public copy, its authors and its terms of use."""

    file: str
    sha256: str
    github_repo: str
    commit: str
    path_in_repo: str
    credit: str
    terms: str

    name: str = ""
    """Its name as a data set, if it is one."""


def sources() -> dict[str, Source]:
    """Return the rows of sources.csv, by file."""
    text = (importlib.resources.files("palmrun.data.datasets") / "sources.csv").read_text("utf-8")
    return {row["file"]: Source(**row) for row in csv.DictReader(text.splitlines())}


LISTED_FILES = {source.name: source.file for source in sources().values() if source.name}
USER_SUPPLIED_FILES = {name: f"recognition/{name}.mat" for name in ("ar", "caltech101", "scene15")}
"""Features that the user must supply. No public copy is known, so they have no hash."""

PAPER_FILES = LISTED_FILES | USER_SUPPLIED_FILES
PAPER_IMAGES = [name for name, file in PAPER_FILES.items() if file.startswith("images/")]


def sha256(path: Path) -> str:
    """Return a file's hash."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def data_folder() -> Path:
    """Return $PALMRUN_DATA, or else palmrun's folder in the user's cache."""
    if folder := os.environ.get("PALMRUN_DATA"):
        return user_path(folder)
    platform_caches = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}
    default_cache = platform_caches.get(sys.platform, "~/.cache")
    return user_path(os.environ.get("XDG_CACHE_HOME") or default_cache) / "palmrun"


def bundled_path(file: str) -> Path:
    """Return a file that ships inside scikit-image."""
    return Path(str(importlib.resources.files("skimage") / "data" / file))


def is_missing(name: str) -> bool:
    """Whether `name` is one of the papers' data sets and its file is missing."""
    return name in PAPER_FILES and not (data_folder() / PAPER_FILES[name]).is_file()


def require(names: Sequence[str]) -> None:
    """Raise an InputError that says how to get the data sets whose files are missing."""
    missing = [name for name in names if is_missing(name)]
    if not missing:
        return
    advice = f"`palmrun data` downloads {'it' if len(missing) == 1 else 'them'}"
    if missing == ["yaleb_random"]:
        advice = (
            "It has no public address: docs/data.md says how it is made. `palmrun data` downloads "
            "dataset=yaleb, the same faces as pixels"
        )
    if set(missing) <= USER_SUPPLIED_FILES.keys():
        advice = "palmrun cannot download these features: docs/data.md says what the file holds"
    raise InputError(
        f"dataset={','.join(missing)} needs {', '.join(PAPER_FILES[name] for name in missing)} "
        f"under '{data_folder()}'. {advice}; PALMRUN_DATA names another folder."
    )


def paper_path(name: str) -> Path:
    """Return the file of one of the papers' data sets."""
    require([name])
    return data_folder() / PAPER_FILES[name]


def image_path(name: str) -> Path:
    """Return the file of a named image."""
    if name in BUNDLED_IMAGES:
        return bundled_path(f"{name}.png")
    if name not in PAPER_IMAGES:
        raise unknown_name_error("image", name, [*BUNDLED_IMAGES, *PAPER_IMAGES])
    return paper_path(name)
