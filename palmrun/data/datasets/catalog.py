"""Where each named data set's file is. Nothing here touches the network."""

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
from palmrun.settings import unknown

BUNDLED_IMAGES = ("astronaut", "brick", "camera", "coins")
"""Shipped inside scikit-image."""


class Source(NamedTuple):
    """Where a public copy of a file is, whose work it is, and on what terms."""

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


LISTED_FILES = {each.name: each.file for each in sources().values() if each.name}
USERS_FILES = {name: f"recognition/{name}.mat" for name in ("ar", "caltech101", "scene15")}
"""Features that a user may have. No copy is known, and so no hash."""

PAPER_FILES = LISTED_FILES | USERS_FILES
PAPER_IMAGES = [name for name, file in PAPER_FILES.items() if file.startswith("images/")]


def sha256(path: Path) -> str:
    """Return a file's hash."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def data_folder() -> Path:
    """Return $PALMRUN_DATA, or else palmrun's folder in the user's cache."""
    if chosen := os.environ.get("PALMRUN_DATA"):
        return user_path(chosen)
    usual = {"darwin": "~/Library/Caches", "win32": "~/AppData/Local"}.get(sys.platform, "~/.cache")
    return user_path(os.environ.get("XDG_CACHE_HOME") or usual) / "palmrun"


def bundled_path(file: str) -> Path:
    """Return a file that ships inside scikit-image."""
    return Path(str(importlib.resources.files("skimage") / "data" / file))


def is_missing(name: str) -> bool:
    """Whether it names one of the papers' data sets whose file is not there."""
    return name in PAPER_FILES and not (data_folder() / PAPER_FILES[name]).is_file()


def require(names: Sequence[str]) -> None:
    """Refuse data sets whose files are missing, and say how to get them."""
    missing = [name for name in names if is_missing(name)]
    if not missing:
        return
    advice = f"`palmrun data` downloads {'it' if len(missing) == 1 else 'them'}"
    if missing == ["yaleb_random"]:
        advice = (
            "It has no public address: docs/data.md says how it is made. `palmrun data` downloads "
            "dataset=yaleb, the same faces as pixels"
        )
    if {*missing} <= USERS_FILES.keys():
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
        raise unknown("image", name, [*BUNDLED_IMAGES, *PAPER_IMAGES])
    return paper_path(name)
