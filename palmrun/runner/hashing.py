"""Hashes of files, and of the code on which palmrun's numbers depend."""

import functools
import hashlib
import importlib.metadata
import json
import os
import time
from pathlib import Path
from typing import Any, TypeAlias

import palmrun
from palmrun import defaults
from palmrun.tasks.registry import ALGORITHMS, PROBLEMS, algorithms_of

PACKAGE = Path(palmrun.__file__).parent
NUMERICAL_LIBRARIES = ("numpy", "scipy", "numba", "scikit-image")
NOT_NUMERICAL = ("estimators", "plots", "report", "runner")  # folders; figures.py is excluded too
TIMESTAMP_RESOLUTION = 2.0  # seconds, on the coarsest file systems

FileSignature: TypeAlias = list[tuple[str, int, int, int, int]]


def digest(value: Any) -> str:
    """Return the hash of plain values."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()


def content_hash(path: Path) -> str | None:
    """Return the hash of a file or a folder, or None if it cannot be read."""
    try:
        if not path.is_dir():
            return _sha256(path) if path.is_file() else None
        return digest([(str(file.relative_to(path)), _sha256(file)) for file in _list_files(path)])
    except (OSError, ValueError):
        return None


def _sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _list_files(folder: Path) -> list[Path]:
    files = (path for path in folder.rglob("*") if "__pycache__" not in path.parts)
    return sorted(path for path in files if path.is_file())


def file_signature(path: Path) -> FileSignature:
    """Return the metadata that any write to a file or a folder changes, even one that is undone."""
    try:
        files = _list_files(path) if path.is_dir() else [path]
        stats = {file: file.stat() for file in files}
    except (OSError, ValueError):
        return []
    return [
        (str(file), stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        for file, stat in stats.items()
    ]


class CachedHashes:
    """Gives a path's `content_hash`, and reads the path again only if it may have changed."""

    def __init__(self) -> None:
        self._cache: dict[Path, tuple[FileSignature, str | None]] = {}

    def __call__(self, path: Path) -> str | None:
        current = file_signature(path)
        if path in self._cache and self._cache[path][0] == current:
            return self._cache[path][1]
        sha256 = content_hash(path)
        # A file that has just been written can change again within the same timestamp.
        newest = max((mtime_ns for _, _, _, mtime_ns, _ in current), default=0) / 1e9
        if abs(time.time() - newest) > TIMESTAMP_RESOLUTION:
            self._cache[path] = current, sha256
        return sha256


def numerical_sources() -> dict[str, str | None]:
    """Return the hash of each of palmrun's modules that can change a result, by its path."""
    hashes = {}
    for folder, subfolders, names in os.walk(PACKAGE):
        subfolders[:] = [name for name in subfolders if name not in (*NOT_NUMERICAL, "__pycache__")]
        for name in names:
            if name.endswith(".py") and name != "figures.py":
                file = Path(folder, name)
                hashes[str(file)] = content_hash(file)
    return hashes


def code_hash(sources: dict[str, str | None]) -> str:
    """Hash the `numerical_sources`, the defaults that they read, and the libraries' versions."""
    modules = {
        Path(file).relative_to(PACKAGE).as_posix(): sha256 for file, sha256 in sources.items()
    }
    return digest([modules, _built_in_defaults(), library_versions()])


def _built_in_defaults() -> dict[str, Any]:
    """Return the parsed defaults, so that editing a comment in conf/ does not change the hash."""
    names = [f"algo/{name}" for name in ALGORITHMS]
    for problem in PROBLEMS:
        names.append(f"problem/{problem}")
        names += [f"tuned/{problem}_{algo}" for algo in algorithms_of(problem)]
    return {name: defaults.read(name) for name in names} | defaults.read("config")["stop"]


@functools.cache
def library_versions() -> dict[str, str]:
    """Return the versions of the libraries that do palmrun's arithmetic."""
    return {name: importlib.metadata.version(name) for name in NUMERICAL_LIBRARIES}


@functools.cache
def loaded_sources() -> dict[str, str | None]:
    """Return the `numerical_sources` as they were at this process's first call."""
    return numerical_sources()


@functools.cache
def loaded_code_hash() -> str:
    """Return the `code_hash` of the `loaded_sources`."""
    return code_hash(loaded_sources())
